"""Between one stream's RTP packets and messages: what the payloads mean."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from transports.codecs import open_codec
from transports.codecs.codec import Codec
from transports.native import MissingLibrary
from transports.packet import (
    MAX_PACKET_S,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    AudioFormat,
    BadPacket,
    Message,
)
from transports.rtp import header, redundancy
from transports.rtp.encryption import EncryptionWatch
from transports.rtp.events import EVENT_BYTES
from transports.rtp.payloads import (
    ENCODINGS,
    EVENT,
    NOISE,
    REDUNDANT,
    USUAL_EVENTS,
    PayloadMap,
    PayloadType,
    payload_type_for,
    payload_type_of,
    refusal,
)

# What fits a 1500-byte link under IPv6, UDP and RTP headers.
MAX_PAYLOAD_BYTES = 1440
ENCRYPTED = "the RTP payloads look encrypted (SRTP), and are not played; have the sender use RTP"
_MAX_EARLY_PACKETS = 64


class Depacketizer:
    """Reads the packets of one sender.

    `dropped` counts those that gave no message, by reason. `refuse` hears why a payload that is
    whole cannot be used.
    """

    def __init__(
        self, payloads: PayloadMap, dropped: Counter[str], refuse: Callable[[str], None]
    ) -> None:
        self._payloads, self._dropped, self._refuse = payloads, dropped, refuse
        self.audio_type = -1
        self._codec: Codec | None = None  # of that type; it only measures payloads
        self._watch = EncryptionWatch()
        self.recovery: redundancy.Recovery | None = None  # once the sender has used redundancy
        # Comfort noise has no format of its own, so before any audio it waits for one.
        self._early: list[tuple[header.RtpPacket, float]] = []

    def read(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        number, sequence, timestamp, ssrc, payload, starts = packet
        if self.recovery is not None:
            self.recovery.note(sequence)
        try:
            codec = self._codec
            if number != self.audio_type or not payload or codec is None:
                return self._read_other(packet, arrival_s)
            watch = self._watch
            if len(payload) != watch.plain_bytes:
                watch.look(packet, codec)
                if watch.encrypted:
                    raise self._refusal(ENCRYPTED, "encrypted")
            samples, form = codec.samples(payload), codec.format
            if samples > MAX_PACKET_S * form.sample_rate:
                raise BadPacket(f"{samples} samples", "oversized")
        except BadPacket as error:
            self._dropped[error.reason] += 1
            # A foreign payload in a good stream is no loss; damaged audio is.
            if error.reason != "unsupported" or self._codec is None:
                return []
            return [Message(sequence, timestamp, ssrc, self._codec.format, arrival_s=arrival_s)]
        timestamp *= form.sample_rate // codec.clock_hz
        message = Message(sequence, timestamp, ssrc, form, payload, samples, arrival_s)
        message.starts = starts
        return [message]

    @property
    def is_encrypted(self) -> bool:
        return self._watch.encrypted

    def takes_as_plain(self, payload_bytes: int) -> bool:
        """Whether audio of this size is known not to be encrypted, and needs no look."""
        return payload_bytes == self._watch.plain_bytes

    def _read_other(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        """Anything but more audio of the type that came last."""
        kind = self._payloads.get(packet.payload_type)
        form = kind and kind.format
        if kind and kind.name == REDUNDANT:
            return self._read_redundant(packet, arrival_s)
        if kind is None or not (form or kind.name in (EVENT, NOISE)):
            raise self._refusal(refusal(packet.payload_type, kind), "unsupported")
        if form and packet.payload:
            try:
                self._codec, self.audio_type = open_codec(form), packet.payload_type
            except MissingLibrary as error:
                raise self._refusal(f"{kind.name} is not decoded: {error}", "unsupported") from None
            self._watch.change_codec()
            audio = self.read(packet, arrival_s)
            return self._release_early() + audio
        if self.is_encrypted:
            raise self._refusal(ENCRYPTED, "encrypted")
        if kind.name == EVENT and 0 < len(packet.payload) < EVENT_BYTES:
            raise BadPacket("a short telephone event")
        if self._codec is None and kind.name == NOISE and len(self._early) < _MAX_EARLY_PACKETS:
            self._early.append((packet, arrival_s))
            return []
        return [*self._release_early(), self._without_audio(packet, arrival_s)]

    def _read_redundant(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        inner = redundancy.split(packet)
        kind = self._payloads.get(inner[-1].payload_type)
        if kind is None or kind.name == REDUNDANT:
            raise BadPacket("redundant audio of no known type")
        self.recovery = self.recovery or redundancy.Recovery()
        primary, codec, found = self.read(inner[-1], arrival_s), self._codec, []
        if codec is None or not primary:
            return primary
        for lost in self.recovery.lost_among(inner, self._ticks):
            timestamp = lost.timestamp * codec.format.sample_rate // codec.clock_hz
            fields = (lost.sequence, timestamp, lost.ssrc, codec.format, lost.payload)
            found.append(Message(*fields, codec.samples(lost.payload), arrival_s, recovered=True))
        return found + primary

    def _ticks(self, packet: header.RtpPacket) -> int:
        """The length of a repeat in the stream's own codec, and else 0."""
        codec = self._codec
        with suppress(BadPacket):
            if codec and packet.payload and packet.payload_type == self.audio_type:
                return codec.samples(packet.payload) * codec.clock_hz // codec.format.sample_rate
        return 0

    def _release_early(self) -> list[Message]:
        early, self._early = self._early, []
        return [] if self._watch.encrypted else [self._without_audio(*each) for each in early]

    def _without_audio(self, packet: header.RtpPacket, arrival_s: float) -> Message:
        number, sequence, timestamp, ssrc, payload, starts = packet
        kind = self._payloads[number]
        if self._codec is not None:
            form = self._codec.format
            timestamp *= form.sample_rate // self._codec.clock_hz
        else:
            clock_hz = min(max(kind.sample_rate, MIN_RATE_HZ), MAX_RATE_HZ)
            form = kind.format or AudioFormat(clock_hz, 1, "pcmu" if clock_hz == 8000 else "s16be")
        message = Message(sequence, timestamp, ssrc, form, arrival_s=arrival_s, starts=starts)
        if payload and kind.name == NOISE:
            message.payload, message.silence = b"", True
            message.noise_dbov = -float(payload[0] & 0x7F)
        elif payload:
            ticks_hz = self._codec.clock_hz if self._codec else form.sample_rate
            message.event = payload
            message.event_hz = ticks_hz if kind is USUAL_EVENTS else kind.sample_rate
        return message

    def _refusal(self, why: str, reason: str) -> BadPacket:
        self._refuse(why)
        return BadPacket(why, reason)


def rtp_format(form: AudioFormat) -> AudioFormat:
    """The nearest format that RTP carries. Telephone audio goes as PCMU, as its peers expect."""
    if form.encoding in ENCODINGS.values():
        return form
    if (form.sample_rate, form.channels) == (8000, 1):
        return form._replace(encoding="pcmu")
    return form._replace(encoding="s16be" if form.encoding == "s16le" else "s24be")


def samples_that_fit(samples: int, form: AudioFormat) -> int:
    """`samples`, or the largest even share of it that fits one datagram."""
    codec = open_codec(form)
    most = int(MAX_PAYLOAD_BYTES / codec.sample_bytes) if codec.sample_bytes else samples
    return codec.fit(samples // -(-samples // most))


class Packetizer:
    """Writes messages whose formats came from `rtp_format`."""

    def __init__(self, payloads: PayloadMap) -> None:
        self._payloads = dict(payloads)
        self._layout = lru_cache(maxsize=64)(self._new_layout)

    def offer(self, form: AudioFormat) -> PayloadMap:
        """The payload types of a stream in `form`: its audio, then its telephone events."""
        audio = payload_type_of(form)
        event = PayloadType(EVENT, audio.sample_rate)
        events = {number: kind for number, kind in self._payloads.items() if kind.name == EVENT}
        # A type with the audio's clock comes first. Else peers keep the one that they have.
        named = {number: kind for number, kind in events.items() if kind is not USUAL_EVENTS}
        matching = [number for number, kind in named.items() if kind == event]
        number = next(iter([*matching, *events]), None)
        number = payload_type_for(event, self._payloads) if number is None else number
        return {payload_type_for(audio, self._payloads): audio, number: named.get(number, event)}

    def event_hz(self, form: AudioFormat) -> int:
        """The clock that the durations of outgoing events count in."""
        return list(self.offer(form).values())[-1].sample_rate

    def write(self, message: Message) -> bytes:
        audio_type, event_type, clock_hz = self._layout(message.format)
        if message.payload is not None:
            number, payload = audio_type, message.payload
        else:
            number, payload = event_type, message.event or b""
        timestamp = message.timestamp * clock_hz // message.format.sample_rate
        return header.serialise(
            (number, message.sequence, timestamp, message.stream_id, payload, message.starts)
        )

    def _new_layout(self, form: AudioFormat) -> tuple[int, int, int]:
        audio_type, event_type = self.offer(form)
        return audio_type, event_type, payload_type_of(form).sample_rate
