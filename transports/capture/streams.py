"""The RTP streams of a capture, read as its own SIP describes them."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator

from transports.capture.tcp import SipOverTcp
from transports.capture.traffic import Traffic
from transports.packet import Address, BadPacket, Message
from transports.rtp import header
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import PayloadMap
from transports.rtp.senders import Reader, Senders
from transports.signalling import sip
from transports.signalling.observer import Session, SipObserver

MAX_STREAMS = 100_000
SRTP = "the capture's SDP says that the audio is encrypted (SRTP), so it is not played"
_HEADER_BYTES = 12
_STREAMS_AN_ADDRESS = 64


class CutPacket(header.RtpPacket):
    """The header of a packet whose payload the capture does not hold whole."""

    __slots__ = ()


class StreamReader:
    """One stream's reader. `refusal` says why some of its payloads could not be used."""

    def __init__(
        self, session: Session, dropped: Counter[str], refuse: Callable[[str], None]
    ) -> None:
        self.session, self._dropped, self._tell = session, dropped, refuse
        self._depacketizer = Depacketizer(session.payloads, dropped, self._note)
        self.refusal: str | None = None

    def read(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        if type(packet) is CutPacket:
            return []
        if self.session.is_encrypted:
            self._dropped["encrypted"] += 1
            self._note(SRTP)
            return []
        return self._depacketizer.read(packet, arrival_s)

    def _note(self, why: str) -> None:
        self.refusal = self.refusal or why
        self._tell(why)


Opener = Callable[[Session, Counter[str], Callable[[str], None]], StreamReader]


class RtpCapture:
    """Making one reads the file for its SIP, since RTP may come before the SDP that describes it.

    `named` has the user's payload types. `advance` hears of the bytes read, in every pass.
    """

    def __init__(
        self, path: str, named: PayloadMap, advance: Callable[[int], None] = lambda _: None
    ) -> None:
        self._path, self._advance = path, advance
        self.dialogs = SipObserver(named)
        self.refusals: list[str] = []  # of the latest pass over the RTP
        traffic, tcp = Traffic(path, Counter()), SipOverTcp()
        for payload in traffic.payloads(advance, wants_rtp=False):
            if payload.tcp_sequence is not None:
                for timed in tcp.read(payload):
                    self.dialogs.hear(*timed)
            elif payload.data[:1].isalpha() and (message := sip.parse(payload.data)):
                # A description that is cut could name half of a port or a rate.
                message = message._replace(sdp=()) if payload.is_cut else message
                self.dialogs.hear(payload.time_s, message)
        for timed in tcp.finish():
            self.dialogs.hear(*timed)
        self.start_s, self.troubles = traffic.file.start_s, traffic.troubles()

    def messages(
        self, dropped: Counter[str], opener: Opener = StreamReader, *, steady: bool = False
    ) -> Iterator[Message]:
        """One pass over the RTP. `opener` makes each stream's reader.

        With `steady`, times never run backwards, as they may where the capture's clock was set.
        """
        senders = _Senders(self.dialogs, opener, dropped)
        self.refusals = senders.refusals
        changes, latest_s = self.dialogs.changes(), -math.inf
        for payload in Traffic(self._path, dropped).payloads(self._advance):
            time_s, source, destination, data, is_cut, tcp_sequence, _ = payload
            if tcp_sequence is not None:
                continue
            if steady:
                time_s = latest_s = max(time_s, latest_s)
            while changes and changes[0][0] <= time_s:
                senders.review(changes.popleft()[1], time_s)
            if senders.is_deciding:
                yield from senders.poll(time_s)
            if not is_cut:
                yield from senders.read(data, source, time_s, destination)
            elif packet := _cut_packet(data):
                yield from senders.take(packet, source, time_s, destination)
        yield from senders.poll(math.inf)

    def why_nothing(self) -> str:
        """Why a pass gave no audio."""
        return (
            "; and ".join([*self.refusals[:1], *self.troubles]) or "it holds no whole RTP packets"
        )


class _Senders(Senders):
    def __init__(self, dialogs: SipObserver, opener: Opener, dropped: Counter[str]) -> None:
        super().__init__({})
        self.dropped, self._dialogs, self._opener = dropped, dialogs, opener
        self._streams: dict[Address, deque[StreamReader]] = {}

    def open(self, source: Address, destination: Address | None, first_s: float) -> Reader:
        assert destination is not None
        session = self._dialogs.session(source, destination, first_s)
        stream = self._opener(session, self.dropped, self._refuse)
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


def _cut_packet(data: bytes) -> CutPacket | None:
    if len(data) < _HEADER_BYTES:
        return None
    try:  # without the flags that point into the missing part
        return CutPacket(*header.parse(bytes([data[0] & 0xC0]) + data[1:_HEADER_BYTES]))
    except BadPacket:
        return None
