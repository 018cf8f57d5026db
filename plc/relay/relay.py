"""A relay: one source, its calls, its outputs, and the clock that drives them."""

import threading
from collections.abc import Callable
from contextlib import ExitStack

from plc.playout.stats import ReceiverStats
from plc.playout.warm_up import warm_up_service
from plc.relay.calls.scheduler import Scheduler
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.output import open_output
from plc.relay.io.sources import open_source
from plc.relay.loops import Live, Replay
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


class Relay(Service):
    """One source, its calls and their outputs.

    `notify` gets the lines that the user should see. Files are whole after `close`.
    """

    def __init__(self, config: RelayConfig, notify: Callable[[str], None] = lambda _: None) -> None:
        super().__init__()
        self._config, self._ledger, self._notify = config, Ledger("streams", TOTALS), notify
        self._calls: Scheduler | Pool
        with ExitStack() as stack:
            self._source = source = open_source(config, stack, notify)
            self._outputs = [
                open_output(config, to, stack, notify, source.link) for to in config.sinks
            ]
            for output in self._outputs:
                output.announce_early()
            if config.workers > 1:
                self._calls = Pool(config, self._ledger.add, notify, source.link)
            else:
                sinks = [output.sink for output in self._outputs]
                self._calls = Scheduler(config, sinks, self._ledger.add, notify)
            stack.callback(self._calls.close)
            self.enter_context(stack.pop_all())
        self.source_url, self.sink_urls = source.url, [output.url for output in self._outputs]
        self._stop: threading.Event | None = None  # once it is prepared
        self._clock = (
            Replay(source, self._calls) if config.virtual else Live(source, self._calls, config)
        )

    @property
    def worker_pids(self) -> list[int | None]:
        return self._calls.pids if isinstance(self._calls, Pool) else []

    def prepare(self, stop: threading.Event) -> None:
        """Load the engine, then let the source flow. `run` does this if it has not been done."""
        if self._stop:
            return
        self._stop = stop
        for output in self._outputs:
            output.stopped = stop.is_set
        if isinstance(self._calls, Pool):
            self._calls.wait_until_ready(stop.is_set)
        elif not self._config.virtual:
            warm_up_service(self._config.settings)
            for output in self._outputs:
                output.wait_for_subscriber()
        self._source.start()

    def step(self) -> bool:
        has_more, calls = self._clock.step(), self._calls
        is_over = self._config.once and isinstance(calls, Scheduler) and calls.first_stream_is_over
        return has_more and not is_over

    def whereabouts(self) -> tuple[str, Record]:
        fields = {"from": self.source_url, "to": self.sink_urls[0], "workers": self.worker_pids}
        return f"relaying from {self.source_url} to {' and '.join(self.sink_urls)}", fields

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
        unsent = (output.dropped for output in self._outputs)
        dropped = (self._source.dropped, self._calls.dropped(), *unsent)
        return self._ledger.report(self._calls.active(), dropped)

    def give_verdict(self) -> None:
        report = self.report()
        totals, dropped = report["totals"], report["dropped"]
        for sink in self._config.sinks:
            if sink.kind == "file" and not totals["blocks_sent"]:
                self._notify(f"no audio came, so {sink} was not written")
        unread = {why: count for why, count in dropped.items() if why in _UNREADABLE}
        counts = ", ".join(f"{count} {why}" for why, count in unread.items())
        has_keys = any(stream["dtmf"] for stream in report["streams"])
        if "failed_calls" in dropped and (self._config.virtual or not totals["blocks_sent"]):
            raise TransportError(f"{dropped['failed_calls']} call(s) ended early; see the notices")
        if not (totals["blocks_sent"] or has_keys):
            if self._source.refusal:
                raise TransportError(self._source.refusal)
            # A listener who is stopped before its first block was due has lost nothing.
            if unread or (totals["packets_received"] and not (self._stop and self._stop.is_set())):
                cause = f"its packets could not be read ({counts})" if unread else "it had none"
                raise TransportError(f"no audio was written, as {cause}; check the sender")
        elif is_large_share(sum(unread.values()), totals["packets_received"]):
            self._notify(f"packets could not be read ({counts}); check the sender's format")
