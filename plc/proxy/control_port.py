"""The socket at which ng commands come in, whoever carries them out."""

from abc import ABC, abstractmethod
from collections import OrderedDict

from plc.proxy.call_table import CallTable
from transports import udp
from transports.endpoint import Endpoint, join_host_port
from transports.packet import Address, BadPacket
from transports.signalling import ng

# Replies are kept for retransmissions, which Kamailio sends for 5 s.
_KEPT_REPLIES_S, _KEPT_REPLIES_BYTES, _BYTES_PER_ENTRY = 30.0, 4 << 20, 400


class ControlPort(ABC):
    """A port that gives a repeated command its first reply again. `url` is where it is."""

    def __init__(self, where: Endpoint, calls: CallTable) -> None:
        self._calls = calls
        self._replies: OrderedDict[tuple[str, bytes], tuple[float, bytes]] = OrderedDict()
        self._replies_bytes = 0
        self._socket = udp.listen(where)
        calls.loop.watch(self._socket, self._on_datagram, urgent=True)
        self.address: Address = self._socket.getsockname()[:2]
        self.url = f"udp://{join_host_port(*self.address)}"

    @abstractmethod
    def handle(self, cookie: bytes, datagram: bytes, source: Address, now_s: float) -> None:
        """See that a new command gets its `reply`, now or later."""

    def reply(self, cookie: bytes, datagram: bytes, to: Address, now_s: float) -> None:
        self.send(datagram, to)
        if (to[0], cookie) not in self._replies:
            self._replies[to[0], cookie] = now_s, datagram
            self._replies_bytes += len(datagram) + _BYTES_PER_ENTRY

    def send(self, datagram: bytes, to: Address) -> None:
        udp.send(self._socket, datagram, to)

    def _on_datagram(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        try:
            if self._calls.ports.is_taken(source):
                raise BadPacket("a phone's SDP has aimed its media at this port", "stranger")
            cookie, _ = ng.split_cookie(data)
        except BadPacket as error:
            self._calls.loop.dropped[error.reason] += 1
            return
        self._forget_old_replies(now_s)
        if kept := self._replies.get((source[0], cookie)):
            self.send(kept[1], source)
        else:
            self.handle(cookie, data, source, now_s)

    def _forget_old_replies(self, now_s: float) -> None:
        while self._replies:
            sent_s, reply = next(iter(self._replies.values()))
            if now_s - sent_s < _KEPT_REPLIES_S and self._replies_bytes < _KEPT_REPLIES_BYTES:
                return
            self._replies.popitem(last=False)
            self._replies_bytes -= len(reply) + _BYTES_PER_ENTRY
