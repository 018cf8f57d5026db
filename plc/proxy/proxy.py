"""A proxy: its calls, the way that they are made, and the clock that looks after them."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from plc.playout.repairer import Repairer
from plc.playout.warm_up import warm_up_service
from plc.proxy.call_table import CallTable, Record
from plc.proxy.config import ProxyConfig
from plc.proxy.control import Control
from plc.proxy.loop import Loop
from plc.proxy.ports import bind
from plc.proxy.static_route import StaticRoute
from plc.service.status import one_line
from transports.endpoint import cannot_listen

_TICK_S, _TICKS_PER_REPORT = 0.05, 20


class Proxy:
    """Making one opens its port, or fails. `run` then works until it is stopped or has drained.

    `notify` gets the lines that the user should see, and `on_end` each call's record.
    `drain` and `stop` may be called from a signal handler or from another thread.
    """

    def __init__(
        self,
        config: ProxyConfig,
        notify: Callable[[str], None] = lambda _: None,
        on_end: Callable[[Record], None] = lambda _: None,
    ) -> None:
        self._loop = Loop(notify)
        self._calls = CallTable(config, self._loop, on_end)
        self._stopped = False
        try:
            self.url = self._open(config)
        except BaseException:
            self._loop.close()
            raise

    def _open(self, config: ProxyConfig) -> str:
        for interface in config.interfaces:
            try:
                bind(interface.address, 0).close()
            except OSError as error:
                where = f"--interface {interface.address}"
                raise cannot_listen(where, error.errno, error.strerror) from None
        _raise_descriptor_limit()
        Repairer(longest_gap_ms=config.longest_gap_ms)  # refuses a bad limit now, and not in a call
        warm_up_service(config.settings)
        if config.listen and config.to:
            return StaticRoute(config.listen, config.to, self._calls).url
        assert config.control
        return Control(config.control, self._calls).url

    @property
    def draining(self) -> bool:
        return self._calls.draining

    def drain(self) -> None:
        """Take no more calls, and stop when those in progress have ended."""
        self._calls.draining = True

    def stop(self) -> None:
        self._stopped = True

    def run(self, progress: Callable[[], None] = lambda: None) -> None:
        """`progress` is called about once a second, from this thread."""
        calls, ticks = self._calls, 0
        while not self._stopped and (len(calls) or not calls.draining):
            self._loop.run_for(_TICK_S)
            calls.inspect(math.ceil(len(calls) / _TICKS_PER_REPORT), time.monotonic())
            if calls.draining and len(calls):
                message = f"draining: {len(calls)} in progress; a second signal ends them now"
                self._loop.notice("draining", message)
            ticks += 1
            if ticks % _TICKS_PER_REPORT == 0:
                progress()

    def report(self) -> Record:
        return self._calls.report()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._calls.end_all(time.monotonic())
        self._loop.close()


def describe(report: Record) -> str:
    """A proxy's report in one line."""
    totals = report["totals"]
    details = [f"{totals['packets_repaired']} repaired", f"{totals['repairs_skipped']} skipped"]
    return one_line(report, report["calls_active"] or report["calls_ended"], "call", details)


def describe_call(record: Record) -> str:
    return (
        f"call {record['call_id']} ended by {record['ended_by']} after "
        f"{record['duration_s']:.0f} s: {record['packets_received']} packets, "
        f"{record['packets_lost']} lost, {record['packets_repaired']} repaired"
    )


def _raise_descriptor_limit() -> None:
    """A call takes four sockets, and the usual soft limit is 1024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
