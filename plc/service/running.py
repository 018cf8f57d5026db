"""The life of a relay or a proxy: opened, announced, run, and reported on however it ends."""

import gc
import json
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from plc.service.ledger import Record
from plc.service.metrics import Metrics
from plc.service.notices import Notices
from plc.service.signals import stop_on_signal
from plc.service.status import Status, overview
from transports.files.atomic import check_writable, write_text

REPORT_EVERY_S = 1.0
_REPEAT_WARNING_S = 60.0


class Service(ExitStack):
    """What runs until it is stopped or done. Making one opens its ports, or fails."""

    def prepare(self, stop: threading.Event) -> None:
        """Do what is slow, before the service is said to be ready."""

    def step(self) -> bool:
        """Work for a moment, and say whether there is more to do."""
        raise NotImplementedError

    def drain(self) -> bool:
        """Take no more calls, and stop when the present ones end. False if this starts nothing."""
        return False

    def health(self) -> str:
        """The word "ok", or else why it should be sent no new calls. Another thread asks."""
        return "ok"

    def whereabouts(self) -> tuple[str, Record]:
        """The message and the fields of the `ready` line."""
        raise NotImplementedError

    def report(self) -> Record:
        """What `--stats` writes."""
        raise NotImplementedError

    def describe(self, report: Record) -> str:
        """`report` in one line."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """Notices about how it has been set up."""
        return []

    def give_verdict(self) -> None:
        """After the end: say what was not used, and raise if the run was for nothing."""

    def run(
        self, stop: threading.Event | None = None, progress: Callable[[], None] = lambda: None
    ) -> None:
        """After `prepare`. `progress` is called about once a second, from this thread."""
        stop = stop or threading.Event()
        report_s = time.monotonic() + REPORT_EVERY_S
        while not stop.is_set() and self.step():
            if time.monotonic() >= report_s:
                report_s = time.monotonic() + REPORT_EVERY_S
                progress()


def serve(
    open_service: Callable[[Status], Service],
    status: Status,
    *,
    stats_path: str | None,
    metrics_at: str | None,
) -> None:
    """Run a service as a command. Its calls do not depend on the terminal that started it."""
    service = Service()  # until the real one is open, there is nothing to drain
    with ExitStack() as at_end:
        stop = at_end.enter_context(
            stop_on_signal(drain=lambda: service.drain(), outlives_terminal=True)
        )
        at_end.enter_context(closing(status))
        at_end.enter_context(_logging_to(status))
        if stats_path:  # fail now, and not after the calls
            check_writable(stats_path)
        with open_service(status) as service:
            metrics = None
            if metrics_at:
                metrics = at_end.enter_context(
                    Metrics(metrics_at, service.report(), service.health)
                )
            service.prepare(stop)
            if stats_path:
                at_end.callback(
                    lambda: write_text(stats_path, json.dumps(service.report(), indent=2) + "\n")
                )
            gc.freeze()  # a full collection of the imported modules would outlast a packet
            message, fields = service.whereabouts()
            status.say("ready", message, **fields, metrics=metrics and metrics.url)
            for caution in service.cautions():
                status.notice(caution)

            def progress() -> None:
                report = service.report()
                status.show(service.describe(report), **overview(report))
                if metrics:
                    metrics.report = report

            service.run(stop, progress)
        try:
            service.give_verdict()
        finally:
            report = service.report()
            status.say("summary", service.describe(report), **overview(report))


@contextmanager
def _logging_to(status: Status) -> Iterator[None]:
    """The library's own warnings become notices, so that a log holds nothing but JSON."""
    logger, notices = logging.getLogger("plc"), Notices(status.notice, _REPEAT_WARNING_S)

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notices.tell(record.getMessage(), record.getMessage(), time.monotonic())

    before, logger.handlers = logger.handlers, [Handler()]
    try:
        yield
    finally:
        logger.handlers = before
