"""A relay: one source, its calls, one output, and the clock that drives them."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from plc.playout.receiver import warm_up
from plc.relay.calls.hub import Hub
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.output import Output
from plc.relay.io.sources import open_source
from plc.relay.loops import Live, Replay
from plc.relay.report.ledger import Ledger, Record
from transports.errors import TransportError

REPORT_EVERY_S = 1.0


class Relay(ExitStack):
    """Making one opens both ends, or fails. `run` then works until it is stopped or done.

    `notify` gets the lines that the user should see. Files are whole after `close`.
    """

    def __init__(self, config: RelayConfig, notify: Callable[[str], None] = lambda _: None) -> None:
        super().__init__()
        self._config, self._ledger = config, Ledger()
        self._hub: Hub | Pool
        with ExitStack() as stack:
            self._source = source = open_source(config, stack, notify)
            self._output = output = Output(config, stack, notify, source.link)
            output.announce_early()
            if config.workers > 1:
                self._hub = Pool(config, self._ledger.add, notify, source.link, output.started_s)
            else:
                self._hub = Hub(config, output.sink, self._ledger.add)
            stack.callback(self._hub.close)
            self.enter_context(stack.pop_all())
        self.source_url, self.sink_url = source.url, output.url
        self._prepared = False

    @property
    def worker_pids(self) -> list[int | None]:
        return self._hub.pids if isinstance(self._hub, Pool) else []

    def prepare(self, stop: threading.Event) -> None:
        """Load the engine, then let the source flow. `run` does this if it has not been done."""
        if self._prepared:
            return
        self._prepared = True
        if isinstance(self._hub, Pool):
            self._hub.wait_until_ready(stop.is_set)
        elif not self._config.virtual:
            warm_up(8000, 1, self._config.settings)
            self._output.wait_for_subscriber(stop.is_set)
        self._source.start()

    def run(
        self, stop: threading.Event | None = None, progress: Callable[[], None] = lambda: None
    ) -> None:
        """`progress` is called about once a second, from this thread."""
        stop = stop or threading.Event()
        self.prepare(stop)
        step = Live(self._source, self._hub, self._config.idle_exit_s).step
        if self._config.virtual:
            step = Replay(self._source, self._hub).step
        report_s = time.monotonic() + REPORT_EVERY_S
        while not stop.is_set() and step():
            if self._config.once and self._ledger.streams_ended:
                break
            if time.monotonic() >= report_s:
                report_s = time.monotonic() + REPORT_EVERY_S
                progress()

    def report(self) -> Record:
        """What `--stats` writes."""
        dropped = (self._source.dropped, self._hub.dropped(), self._output.dropped)
        return self._ledger.report(self._hub.active(), dropped)

    def check_something_played(self) -> None:
        """Raise if all that ever came was in a codec that had to be refused."""
        if self._source.refusal and not self._ledger.streams_ended:
            raise TransportError(self._source.refusal)
