"""The RTP streams of a capture, read as its own SIP describes them."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator

from transports.capture.signalling import sip_messages
from transports.capture.traffic import Traffic
from transports.errors import TransportError
from transports.packet import Address, BadPacket, Message
from transports.rtp import header
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import PayloadMap
from transports.rtp.senders import Census, Delivery
from transports.signalling.observer import Session, SipObserver

MAX_STREAMS = 100_000
SRTP = "the capture's SDP says that the audio is encrypted (SRTP), so it is not played"
_HEADER_BYTES = 12
_STREAMS_AN_ADDRESS = 64


class CutPacket(header.RtpPacket):
    """The header of a packet whose payload the capture does not hold whole."""

    __slots__ = ()


class StreamReader(Depacketizer):
    """The reader of one captured stream, whose `session` says what its payloads mean."""

    def __init__(
        self, session: Session, dropped: Counter[str], refuse: Callable[[str], None]
    ) -> None:
        super().__init__(session.payloads, dropped, refuse)
        self.session = session

    def read(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        if type(packet) is CutPacket:
            return []
        if self.session.is_encrypted:
            self._dropped["encrypted"] += 1
            self._refuse(SRTP)
            return []
        return super().read(packet, arrival_s)


class RtpCapture:
    """A capture's RTP. Making one reads it for its SIP, as RTP may come before its SDP.

    `named` has the user's payload types. `advance` hears of the bytes read, in every pass.
    """

    def __init__(
        self, path: str, named: PayloadMap, advance: Callable[[int], None] = lambda _: None
    ) -> None:
        self.path, self._advance = path, advance
        self.dialogs = SipObserver(named)
        self.refusals: list[str] = []  # why audio cannot be used
        traffic = Traffic(path, Counter())
        for timed in sip_messages(traffic.payloads(advance, wants_rtp=False)):
            self.dialogs.hear(*timed)
        self.start_s, self.troubles = traffic.file.start_s, traffic.troubles()

    def packets(
        self, dropped: Counter[str], *, steady: bool = False
    ) -> Iterator[Delivery[StreamReader]]:
        """One pass over the RTP: each sender with its packets, which its `stream` can read.

        With `steady`, times never run backwards, as they may where the capture's clock was set.
        """
        census = _Census(self, dropped)
        changes, latest_s = self.dialogs.changes(), -math.inf
        for payload in Traffic(self.path, dropped).payloads(self._advance):
            time_s, source, destination, data, is_cut, tcp_sequence, _ = payload
            if tcp_sequence is not None:
                continue
            if steady:
                time_s = latest_s = max(time_s, latest_s)
            while changes and changes[0][0] <= time_s:
                census.review(changes.popleft()[1], time_s)
            if census.is_deciding:
                yield from census.decide(time_s)
            try:
                packet = _cut_packet(data) if is_cut else header.parse(data)
            except BadPacket as error:
                dropped[error.reason] += not is_cut  # which is counted already
                continue
            yield from census.take(packet, source, time_s, destination)
        yield from census.decide(math.inf)

    def refuse(self, why: str) -> None:
        if why not in self.refusals:
            self.refusals.append(why)

    def why_nothing(self) -> str:
        """Why a pass gave no audio."""
        return (
            "; and ".join([*self.refusals[:1], *self.troubles]) or "it holds no whole RTP packets"
        )


class _Census(Census[StreamReader]):
    def __init__(self, capture: RtpCapture, dropped: Counter[str]) -> None:
        super().__init__(dropped)
        self._capture, self._dialogs, self._opened = capture, capture.dialogs, 0
        self._streams: dict[Address, deque[StreamReader]] = {}

    def open(self, source: Address, destination: Address | None, first_s: float) -> StreamReader:
        assert destination is not None
        self._opened += 1
        if self._opened > MAX_STREAMS:
            raise TransportError(f"{self._capture.path} has over {MAX_STREAMS} streams; split it")
        session = self._dialogs.session(source, destination, first_s)
        stream = StreamReader(session, self.dropped, self._capture.refuse)
        for address in (source, destination):
            if self._dialogs.describes(address):
                self._streams.setdefault(address, deque(maxlen=_STREAMS_AN_ADDRESS)).append(stream)
        return stream

    def expects(self, source: Address, destination: Address | None) -> bool:
        return any(map(self._dialogs.describes, filter(None, (source, destination))))

    def review(self, address: Address, now_s: float) -> None:
        """End the streams at `address` whose call, encryption or types have changed."""
        streams = self._streams.get(address, deque())
        for stream in list(streams):
            old = stream.session
            new = self._dialogs.session(old.source, old.destination, now_s)
            if new.dialog and new != old:
                self.end(old.source, stream)
                streams.remove(stream)


def _cut_packet(data: bytes) -> CutPacket:
    """Its header is read without the flags that point into the missing part."""
    first = bytes(byte & 0xC0 for byte in data[:1])
    return CutPacket(*header.parse(first + data[1:_HEADER_BYTES]))
