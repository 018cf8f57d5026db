"""A proxy: its calls, the way that they are made, and the clock that looks after them."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from plc.playout.repairer import Repairer
from plc.playout.warm_up import warm_up_service
from plc.proxy.call_table import CallTable
from plc.proxy.config import ProxyConfig
from plc.proxy.control import Control
from plc.proxy.loop import Loop
from plc.proxy.ports import bind
from plc.proxy.static_route import StaticRoute
from plc.proxy.upstream.front import Front
from plc.service.ledger import Record
from plc.service.running import REPORT_EVERY_S, Service
from plc.service.status import one_line
from transports.endpoint import cannot_listen

_TICK_S = 0.05


class Proxy(Service):
    """The calls of one process, and the port through which they are made.

    `notify` gets the lines that the user should see, and `on_end` each call's record.
    """

    def __init__(
        self,
        config: ProxyConfig,
        notify: Callable[[str], None] = lambda _: None,
        on_end: Callable[[Record], None] = lambda _: None,
    ) -> None:
        super().__init__()
        self._config, self._loop = config, Loop(notify)
        self._calls = CallTable(config, self._loop, on_end)
        self._front: Front | None = None
        with ExitStack() as stack:
            stack.callback(self._loop.close)
            self.url = self._open(config)
            stack.callback(lambda: self._calls.end_all(time.monotonic()))
            stack.callback(self._leave_upstream)
            self.enter_context(stack.pop_all())

    def _open(self, config: ProxyConfig) -> str:
        for interface in config.interfaces:
            try:
                bind(interface.address, 0).close()
            except OSError as error:
                where = f"--interface {interface.address}"
                raise cannot_listen(where, error.errno, error.strerror) from None
        _raise_descriptor_limit()
        # This refuses a bad limit now, and not in a call.
        Repairer(longest_gap_ms=config.longest_gap_ms, deadline_ms=config.deadline_ms)
        if config.control and config.upstream:  # calls may be waiting to be given back
            self._front = Front(config.control, config.upstream, self._calls)
        warm_up_service(config.settings)
        if self._front:
            return self._front.url
        if config.listen and config.to:
            return StaticRoute(config.listen, config.to, self._calls).url
        assert config.control
        return Control(config.control, self._calls).url

    def _leave_upstream(self) -> None:
        if self._front:
            self._calls.draining = True
            self._front.give_all_back()

    def drain(self) -> bool:
        if self._front:  # rtpengine can carry its calls alone
            return False
        was_draining, self._calls.draining = self._calls.draining, True
        return not was_draining

    def health(self) -> str:
        if self._calls.draining:
            return "draining"
        return self._front.health() if self._front else "ok"

    def step(self) -> bool:
        calls = self._calls
        self._loop.run_for(_TICK_S)
        if self._front:
            self._front.tick(time.monotonic())
        calls.inspect(math.ceil(len(calls) * _TICK_S / REPORT_EVERY_S), time.monotonic())
        if calls.draining and len(calls):
            message = f"draining: {len(calls)} in progress; a second signal ends them now"
            self._loop.notice("draining", message)
        return bool(len(calls)) or not calls.draining

    def whereabouts(self) -> tuple[str, Record]:
        if to := self._config.to:
            return f"proxying from {self.url} to {to}", {"from": self.url, "to": str(to)}
        hosts = [interface.advertised for interface in self._config.interfaces]
        message = f"taking ng commands at {self.url}, for media at {' and '.join(hosts)}"
        fields = {"control": self.url, "interfaces": hosts}
        if upstream := self._config.upstream:
            return f"passing ng commands from {self.url} to {upstream}", fields | {
                "upstream": str(upstream)
            }
        return message, fields

    def cautions(self) -> list[str]:
        host = urlsplit(self.url).hostname or ""
        if self._config.control and not ip_address(host).is_loopback:
            return ["ng has no authentication; let only the SIP proxy reach --control"]
        return []

    def report(self) -> Record:
        return self._calls.report() | (self._front.report() if self._front else {})

    def describe(self, report: Record) -> str:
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
