"""The form without signalling: whoever sends to one port gets a two-way path to one destination."""

import errno
from contextlib import suppress

from plc.errors import InputError
from plc.proxy.call_table import Call, CallTable
from plc.proxy.latch import GONE_S, Rules, is_rtp, sender_of
from plc.proxy.leg import Leg
from plc.proxy.ports import Full, PortPair, bind, bind_pair
from transports import udp
from transports.endpoint import Endpoint, cannot_listen, join_host_port, resolve
from transports.packet import Address
from transports.recent import Recent

_EARLY_REPORTS = 64
_SHORTEST_BYTES = 6  # of T.38, whose datagrams are the shortest that a call could begin with
_PROVING_PACKETS = 10  # until it has sent so many, a sender may be a scanner


class StaticRoute:
    """The port whose senders each get a call to `to`. `url` is where it is."""

    def __init__(self, listen: Endpoint, to: Endpoint, calls: CallTable) -> None:
        self._calls = calls
        self._by_source: dict[Address, Leg] = {}
        self._by_ssrc: dict[tuple[str, bytes], Leg] = {}
        self._unproven: dict[Call, Leg] = {}
        self._early = Recent[tuple[str, bytes], tuple[bytes, Address]](_EARLY_REPORTS)
        probe, self._to = udp.dial(to)
        with probe:
            probe.connect(self._to)
            self._outward_host = probe.getsockname()[0]
        host = resolve(listen.host, listen.port)[1][0]
        if self._to[1] == 65535:
            raise InputError("--to needs the port above its own for RTCP; choose a lower one")
        is_local = host in ("0.0.0.0", "::") and self._to[0] == self._outward_host
        if abs(self._to[1] - listen.port) < 2 and (is_local or self._to[0] == host):
            raise InputError(
                "--to would send RTP or RTCP back to --listen; choose ports at least 2 apart"
            )
        self._pair = _listen(host, listen)
        calls.loop.watch(self._pair.rtp, self._on_rtp)
        calls.loop.watch(self._pair.rtcp, self._on_rtcp)
        self.url = f"rtp://{join_host_port(host, self._pair.port)}"

    def _on_rtp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        if leg := self._by_source.get(source):
            leg.on_rtp(data, source, now_s, behind)
            return
        if len(data) < _SHORTEST_BYTES or self._calls.ports.is_taken(source):
            self._calls.loop.dropped["stranger"] += 1
            return
        if is_rtp(data) and len(self._calls) >= self._calls.config.max_calls:
            self._end_a_stray(now_s)
        try:
            leg = self._open(source, (source[0], sender_of(data)), now_s)
        except Full:
            self._calls.loop.dropped["refused"] += 1
            return
        if early := self._early.pop((source[0], sender_of(data)), None):
            leg.on_rtcp(*early, now_s, behind)
        leg.on_rtp(data, source, now_s, behind)

    def _on_rtcp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        """A sender's RTCP comes from the port above its RTP, or else is known by its SSRC."""
        sender = (source[0], sender_of(data))
        if leg := self._by_source.get((source[0], source[1] - 1)) or self._by_ssrc.get(sender):
            leg.on_rtcp(data, source, now_s, behind)
            return
        # ffmpeg sends its first report before its first packet.
        replaced = self._early.get(sender)
        if self._early.put(sender, (data, source)) or replaced:
            self._calls.loop.dropped["stranger"] += 1

    def _end_a_stray(self, now_s: float) -> None:
        """A few stray datagrams keep no stream out."""
        for call, leg in list(self._unproven.items()):
            if leg.packets >= _PROVING_PACKETS:
                del self._unproven[call]
            elif not is_rtp(leg.rtp.latest) or now_s - leg.rtp.heard_s > GONE_S:
                self._calls.end(call, "timeout", now_s)
                return

    def _open(self, source: Address, sender: tuple[str, bytes], now_s: float) -> Leg:
        calls = self._calls
        pairs = calls.take_ports([self._outward_host], now_s, for_new_call=True)
        call = Call(join_host_port(*source), calls.config.expire_s, now_s)
        near, far = calls.connect(call, *pairs, shared=self._pair)
        for leg, (host, port) in ((near, source), (far, self._to)):
            rtcp = host, min(port + 1, 65535)
            leg.rtp.expect((host, port), (host, port), now_s, Rules(follows=False))
            leg.rtcp.expect(rtcp, rtcp, now_s, Rules(follows=leg is near))
            leg.repair(calls.config.payloads)
        self._by_source[source] = self._by_ssrc[sender] = self._unproven[call] = near

        def forget() -> None:
            del self._by_source[source]
            self._unproven.pop(call, None)
            if self._by_ssrc.get(sender) is near:
                del self._by_ssrc[sender]

        call.forget = forget
        calls.add(call)
        return near


def _listen(host: str, listen: Endpoint) -> PortPair:
    if listen.port == 65535:
        raise InputError("--listen needs the port above its own for RTCP; choose a lower one")
    try:
        for _ in range(0 if listen.port else 20):
            with bind(host, 0) as link:
                port = link.getsockname()[1] & ~1
            with suppress(OSError):
                return bind_pair(host, port)
        return bind_pair(host, listen.port)
    except OSError as error:
        in_use = error.errno == errno.EADDRINUSE
        where = f"{listen}, or the RTCP port above it," if in_use else listen
        raise cannot_listen(where, error.errno, error.strerror) from None
