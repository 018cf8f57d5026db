"""A relay: one source, its calls, its outputs, and the clock that drives them."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from plc.playout.warm_up import warm_up_service
from plc.relay.calls.scheduler import Scheduler
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.output import Output
from plc.relay.io.sources import open_source
from plc.relay.loops import Live, Replay
from plc.service.ledger import Ledger, Record, is_large_share
from transports.errors import TransportError

REPORT_EVERY_S = 1.0
_UNREADABLE = ("malformed", "oversized", "unsupported", "encrypted", "truncated")


class Relay(ExitStack):
    """Making one opens both ends, or fails. `run` then works until it is stopped or done.

    `notify` gets the lines that the user should see. Files are whole after `close`.
    """

    def __init__(self, config: RelayConfig, notify: Callable[[str], None] = lambda _: None) -> None:
        super().__init__()
        self._config, self._ledger, self._notify = config, Ledger(), notify
        self._calls: Scheduler | Pool
        with ExitStack() as stack:
            self._source = source = open_source(config, stack, notify)
            self._outputs = [Output(config, to, stack, notify, source.link) for to in config.sinks]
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
        self._prepared = self._stopped_early = False

    @property
    def worker_pids(self) -> list[int | None]:
        return self._calls.pids if isinstance(self._calls, Pool) else []

    def prepare(self, stop: threading.Event) -> None:
        """Load the engine, then let the source flow. `run` does this if it has not been done."""
        if self._prepared:
            return
        self._prepared = True
        for output in self._outputs:
            output.stopped = stop.is_set
        if isinstance(self._calls, Pool):
            self._calls.wait_until_ready(stop.is_set)
        elif not self._config.virtual:
            warm_up_service(self._config.settings)
            for output in self._outputs:
                output.wait_for_subscriber()
        self._source.start()

    def run(
        self, stop: threading.Event | None = None, progress: Callable[[], None] = lambda: None
    ) -> None:
        """`progress` is called about once a second, from this thread."""
        stop = stop or threading.Event()
        self.prepare(stop)
        step = Live(self._source, self._calls, self._config).step
        if self._config.virtual:
            step = Replay(self._source, self._calls).step
        calls, report_s = self._calls, time.monotonic() + REPORT_EVERY_S
        while not stop.is_set() and step():
            if isinstance(calls, Scheduler) and self._config.once and calls.first_stream_is_over:
                break
            if time.monotonic() >= report_s:
                report_s = time.monotonic() + REPORT_EVERY_S
                progress()
        self._stopped_early = stop.is_set()

    def report(self) -> Record:
        """What `--stats` writes."""
        unsent = (output.dropped for output in self._outputs)
        dropped = (self._source.dropped, self._calls.dropped(), *unsent)
        return self._ledger.report(self._calls.active(), dropped)

    def give_verdict(self) -> None:
        """Say what became of input that was not played, and raise if the run was for nothing."""
        report = self.report()
        totals, dropped = report["totals"], report["dropped"]
        unread = {why: count for why, count in dropped.items() if why in _UNREADABLE}
        counts = ", ".join(f"{count} {why}" for why, count in unread.items())
        has_keys = any(stream["dtmf"] for stream in report["streams"])
        if "failed_calls" in dropped and (self._config.virtual or not totals["blocks_sent"]):
            raise TransportError(f"{dropped['failed_calls']} call(s) ended early; see the notices")
        if not (totals["blocks_sent"] or has_keys):
            if self._source.refusal:
                raise TransportError(self._source.refusal)
            # A listener who is stopped before its first block was due has lost nothing.
            if unread or (totals["packets_received"] and not self._stopped_early):
                cause = f"its packets could not be read ({counts})" if unread else "it had none"
                raise TransportError(f"no audio was written, as {cause}; check the sender")
        elif is_large_share(sum(unread.values()), totals["packets_received"]):
            self._notify(f"packets could not be read ({counts}); check the sender's format")
