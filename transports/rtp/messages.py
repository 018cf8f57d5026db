"""Between RTP datagrams and messages: who is a real sender, and what the payloads mean."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from transports.codecs import pcm
from transports.packet import (
    MAX_PACKET_S,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    Address,
    AudioFormat,
    BadPacket,
    Message,
    Packet,
    wrapped_difference,
)
from transports.rtp import header
from transports.rtp.payloads import (
    ENCODINGS,
    EVENT,
    NOISE,
    PayloadMap,
    PayloadType,
    payload_type_for,
    refusal,
)
from transports.zeromq.wire import EVENT_BYTES

MAX_SENDERS = 4096
# What fits a 1500-byte link under IPv6, UDP and RTP headers.
MAX_PAYLOAD_BYTES = 1440
_NEAR_PACKETS = 32
_CODEC_NAMES = {encoding: name for name, encoding in ENCODINGS.items()}


@dataclass(slots=True)
class _Sender:
    format: AudioFormat | None = None


class RtpDecoder:
    """Believes a sender from its second packet (RFC 3550, A.1), and then delivers both.

    `dropped` counts the datagrams that gave no message, by reason. `refused` hears once of each
    payload type that a real sender uses and that we cannot decode.
    """

    def __init__(self, payloads: PayloadMap, refused: Callable[[str], None] = lambda _: None):
        self.dropped: Counter[str] = Counter()
        self.refusals: dict[int, str] = {}
        self._payloads, self._refused = payloads, refused
        # Two tables, so that a flood of strangers cannot push out a known sender.
        self._senders: OrderedDict[tuple[Address, int], _Sender] = OrderedDict()
        self._strangers: OrderedDict[tuple[Address, int], tuple[header.RtpPacket, float]]
        self._strangers = OrderedDict()

    def decode(self, data: bytes, address: Address, arrival_s: float) -> list[Message]:
        try:
            packet = header.parse(data)
        except BadPacket as error:
            self.dropped[error.reason] += 1
            return []
        key = (address, packet.ssrc)
        believed = [(packet, arrival_s)]
        if key in self._senders:
            self._senders.move_to_end(key)
        elif first := self._confirm(key, packet, arrival_s):
            believed.insert(0, first)
        else:
            return []
        messages = (self._interpret(self._senders[key], *each, address) for each in believed)
        return [message for message in messages if message is not None]

    def _confirm(
        self, key: tuple[Address, int], packet: header.RtpPacket, arrival_s: float
    ) -> tuple[header.RtpPacket, float] | None:
        first = self._strangers.pop(key, None)
        if first is not None:
            if 0 < abs(wrapped_difference(packet.sequence, first[0].sequence, 16)) <= _NEAR_PACKETS:
                self._senders[key] = _Sender()
                if len(self._senders) > MAX_SENDERS:
                    self._senders.popitem(last=False)
                return first
            self.dropped["stray"] += 1
        self._strangers[key] = (packet, arrival_s)
        if len(self._strangers) > MAX_SENDERS:
            self._strangers.popitem(last=False)
            self.dropped["stray"] += 1
        return None

    def _interpret(
        self, sender: _Sender, packet: header.RtpPacket, arrival_s: float, address: Address
    ) -> Message | None:
        try:
            message = self._read_payload(sender.format, packet)
        except BadPacket as error:
            self.dropped[error.reason] += 1
            # A foreign payload in a good stream is no loss; damaged audio is.
            if error.reason != "unsupported" or sender.format is None:
                return None
            spent = Packet(packet.sequence, packet.timestamp, stream_id=packet.ssrc)
            message = Message(spent, sender.format)
        sender.format = message.format
        message.address, message.arrival_s = address, arrival_s
        return message

    def _read_payload(self, known: AudioFormat | None, packet: header.RtpPacket) -> Message:
        number, sequence, timestamp, ssrc, payload, _ = packet
        codec = self._payloads.get(number)
        form = codec and codec.format
        if codec is None or not (form or codec.name in (EVENT, NOISE)):
            if number not in self.refusals:
                self.refusals[number] = refusal(number, codec)
                self._refused(self.refusals[number])
            raise BadPacket(self.refusals[number], "unsupported")
        if form and payload:
            return Message(Packet(sequence, timestamp, _audio(payload, form), stream_id=ssrc), form)
        clock_hz = min(max(codec.sample_rate, MIN_RATE_HZ), MAX_RATE_HZ)
        form = known or form or AudioFormat(clock_hz, 1, "pcmu" if clock_hz == 8000 else "s16be")
        if codec.name == NOISE and payload:
            level, nothing = -float(payload[0] & 0x7F), np.zeros((0, form.channels))
            quiet = Packet(
                sequence, timestamp, nothing, stream_id=ssrc, silence=True, noise_dbov=level
            )
            return Message(quiet, form)
        if 0 < len(payload) < EVENT_BYTES:
            raise BadPacket("a short telephone event")
        event = payload[:EVENT_BYTES] or None
        return Message(Packet(sequence, timestamp, stream_id=ssrc), form, event)


def _audio(payload: bytes, form: AudioFormat) -> np.ndarray:
    samples, rest = divmod(len(payload), form.channels * pcm.SAMPLE_BYTES[form.encoding])
    if rest:
        raise BadPacket("a part of a sample")
    if samples > MAX_PACKET_S * form.sample_rate:
        raise BadPacket(f"{samples} samples", "oversized")
    return pcm.decode(payload, form.encoding, form.channels)


def rtp_format(form: AudioFormat) -> AudioFormat:
    """The nearest format that RTP carries. Telephone audio goes as PCMU, as its peers expect."""
    if form.encoding in _CODEC_NAMES:
        return form
    if (form.sample_rate, form.channels) == (8000, 1):
        return form._replace(encoding="pcmu")
    return form._replace(encoding="s16be" if form.encoding == "s16le" else "s24be")


def samples_that_fit(samples: int, form: AudioFormat) -> int:
    """`samples`, or the largest even share of it that fits one datagram."""
    most = MAX_PAYLOAD_BYTES // (form.channels * pcm.SAMPLE_BYTES[form.encoding])
    return samples // -(-samples // most)


class RtpEncoder:
    """Writes messages whose formats came from `rtp_format`."""

    def __init__(self, payloads: PayloadMap) -> None:
        self._payloads = dict(payloads)
        self._offered = lru_cache(maxsize=64)(self.offer)

    def offer(self, form: AudioFormat) -> PayloadMap:
        """The payload types of a stream in `form`: its audio, then its telephone events."""
        audio = PayloadType(_CODEC_NAMES[form.encoding], form.sample_rate, form.channels)
        event = PayloadType(EVENT, form.sample_rate)
        # Peers keep their one event type whatever the audio's clock rate.
        events = [number for number, codec in self._payloads.items() if codec.name == EVENT]
        if events and event not in self._payloads.values():
            self._payloads[events[0]] = event
        return {payload_type_for(codec, self._payloads): codec for codec in (audio, event)}

    def encode(self, message: Message, marker: bool = False) -> bytes:
        packet = message.packet
        audio_type, event_type = self._offered(message.format)
        if message.event is None and packet.audio is not None:
            number, payload = audio_type, pcm.encode(packet.audio, message.format.encoding)
        else:
            number, payload = event_type, message.event or b""
        numbers = (packet.sequence, packet.timestamp, packet.stream_id)
        return header.serialise(header.RtpPacket(number, *numbers, payload, marker))
