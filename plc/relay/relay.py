"""A relay: one source, its calls, its outputs, and the clock that drives them."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from plc.playout.stats import ReceiverStats
from plc.relay.calls.scheduler import Scheduler
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.output import open_output
from plc.relay.io.sources import open_source
from plc.relay.shared import Shared
from plc.service.ledger import Ledger, Record, is_large_share
from plc.service.running import Service
from plc.service.status import one_line
from transports.errors import TransportError

_LEVELS = ("jitter", "delay_ms", "target_delay_ms")
TOTALS = (
    *(name for name in vars(ReceiverStats()) if name not in _LEVELS),
    "blocks_sent",
    "missed_deadlines",
)
_UNREADABLE = ("malformed", "oversized", "unsupported", "encrypted", "truncated")
_POLL_S = 0.05
# Paced calls need a packet only when their next block is due. If that is this soon, packets are
# left to wait for it, which saves a waking for each.
_SLEEP_THROUGH_S = 0.0105


class Relay(Service):
    """One source, its calls and their outputs.

    `notify` gets the lines that the user should see. Files are whole after `close`.
    """

    def __init__(self, config: RelayConfig, notify: Callable[[str], None] = lambda _: None) -> None:
        super().__init__()
        self._config, self._ledger = config, Ledger("streams", TOTALS)
        with ExitStack() as stack:
            self._shared = shared = stack.enter_context(Shared(config, notify, self._ledger.add))
            self._source = open_source(shared)
            outputs = [open_output(shared, to) for to in config.sinks]
            self._calls = Pool(shared) if config.workers > 1 else Scheduler(shared, outputs)
            stack.callback(self._calls.close)
            self.enter_context(stack.pop_all())
        self.source_url, self._sink_urls = self._source.url, [output.url for output in outputs]
        self._steps = self._replay() if config.virtual else self._live()

    def prepare(self, stop: threading.Event) -> None:
        """Load the engine, then let the source flow."""
        self._shared.stopped = stop.is_set
        self._calls.prepare()
        self._source.start()

    def step(self) -> bool:
        has_more, calls = next(self._steps, False), self._calls
        is_over = self._config.once and isinstance(calls, Scheduler) and calls.first_stream_is_over
        return has_more and not is_over

    def _live(self) -> Iterator[bool]:
        """Run on the real clock, and wait for nothing past the time that a call is due."""
        source, calls, config = self._source, self._calls, self._config
        are_paced = config.workers == 1 and all(map(config.is_paced, config.sinks))
        idle_at_s = math.inf
        while not source.exhausted and time.monotonic() < idle_at_s:
            wait_s = min(min(calls.due_s, idle_at_s) - time.monotonic(), _POLL_S)
            if are_paced and source.notes_arrivals and 0 < wait_s < _SLEEP_THROUGH_S:
                time.sleep(wait_s)
                wait_s = 0.0
            if messages := source.receive(wait_s):
                for message in messages:
                    calls.push(message)
                idle_at_s = time.monotonic() + (config.idle_exit_s or math.inf)
            calls.service(time.monotonic)
            yield True
        calls.finish()
        while calls.is_playing:
            time.sleep(min(max(calls.due_s - time.monotonic(), 0), _POLL_S))
            calls.service(time.monotonic)
            yield True

    def _replay(self) -> Iterator[bool]:
        """Run on the messages' own times. No call is late, so the result is always the same."""
        source, calls, now_s = self._source, self._calls, 0.0

        def serve_next() -> None:
            nonlocal now_s
            now_s = max(now_s, calls.due_s)
            calls.service(lambda: now_s)

        while not source.exhausted:
            for message in source.receive(_POLL_S):
                while calls.due_s < message.arrival_s:
                    serve_next()
                now_s = max(now_s, message.arrival_s)
                calls.push(message)
            yield True
        calls.finish()
        while calls.is_playing:
            serve_next()

    def whereabouts(self) -> tuple[str, Record]:
        pids = self._calls.pids if isinstance(self._calls, Pool) else []
        fields = {"from": self.source_url, "to": self._sink_urls[0], "workers": pids}
        return f"relaying from {self.source_url} to {' and '.join(self._sink_urls)}", fields

    def describe(self, report: Record) -> str:
        totals, streams = report["totals"], report["streams"]
        concealed = totals["concealed_samples"] / max(totals["total_samples_received"], 1)
        count = report["streams_active"] or report["streams_ended"]
        parts = [f"{totals['packets_discarded']} discarded", f"{concealed:.1%} concealed"]
        if streams:
            parts.append(f"delay {max(each['delay_ms'] for each in streams[-count:]):.0f} ms")
        parts.append(f"{totals['missed_deadlines']} missed deadlines")
        parts.append(f"{totals['fallback_fills']} cheap fills")
        if keys := " ".join(each["dtmf"] for each in streams[-4:] if each["dtmf"]):
            parts.append(f"DTMF {keys}")
        return one_line(report, count, "stream", parts)

    def report(self) -> Record:
        return self._ledger.report(self._calls.active(), self._shared.dropped)

    def give_verdict(self) -> None:
        report = self.report()
        totals, dropped = report["totals"], report["dropped"]
        for sink in self._config.sinks:
            if sink.kind == "file" and not totals["blocks_sent"]:
                self._shared.notify(f"no audio came, so {sink} was not written")
        unread = {why: count for why, count in dropped.items() if why in _UNREADABLE}
        counts = ", ".join(f"{count} {why}" for why, count in unread.items())
        has_keys = any(stream["dtmf"] for stream in report["streams"])
        if "failed_calls" in dropped and (self._config.virtual or not totals["blocks_sent"]):
            raise TransportError(f"{dropped['failed_calls']} call(s) ended early; see the notices")
        if not (totals["blocks_sent"] or has_keys):
            if self._source.refusals:
                raise TransportError(self._source.refusals[0])
            # A listener who is stopped before its first block was due has lost nothing.
            if unread or (totals["packets_received"] and not self._shared.stopped()):
                cause = f"its packets could not be read ({counts})" if unread else "it had none"
                raise TransportError(f"no audio was written, as {cause}; check the sender")
        elif is_large_share(sum(unread.values()), totals["packets_received"]):
            self._shared.notify(f"packets could not be read ({counts}); check the sender's format")
