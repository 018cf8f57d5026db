"""Between one stream's RTP packets and messages: what the payloads mean."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache

from transports.codecs import open_codec, pcm
from transports.codecs.codec import Codec
from transports.packet import (
    MAX_PACKET_S,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    AudioFormat,
    BadPacket,
    Message,
)
from transports.rtp import header
from transports.rtp.encryption import EncryptionWatch
from transports.rtp.events import EVENT_BYTES
from transports.rtp.payloads import (
    ENCODINGS,
    EVENT,
    NOISE,
    USUAL_EVENTS,
    PayloadMap,
    PayloadType,
    payload_type_for,
    refusal,
)

# What fits a 1500-byte link under IPv6, UDP and RTP headers.
MAX_PAYLOAD_BYTES = 1440
ENCRYPTED = "the RTP payloads look encrypted (SRTP), and are not played; have the sender use RTP"
_MAX_EARLY_PACKETS = 64
_CODEC_NAMES = {encoding: name for name, encoding in ENCODINGS.items()}


class Depacketizer:
    """Reads the packets of one sender.

    `dropped` counts those that gave no message, by reason. `refuse` hears why a payload that is
    whole cannot be used.
    """

    def __init__(
        self, payloads: PayloadMap, dropped: Counter[str], refuse: Callable[[str], None]
    ) -> None:
        self._payloads, self._dropped, self._refuse = payloads, dropped, refuse
        self._audio_type = -1
        self._codec: Codec | None = None  # of that type; it only measures payloads
        self._watch = EncryptionWatch()
        # Comfort noise has no format of its own, so before any audio it waits for one.
        self._early: list[tuple[header.RtpPacket, float]] = []

    def read(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        number, sequence, timestamp, ssrc, payload, starts = packet
        try:
            codec = self._codec
            if number != self._audio_type or not payload or codec is None:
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
        timestamp *= codec.samples_a_tick
        message = Message(sequence, timestamp, ssrc, form, payload, samples, arrival_s)
        message.starts = starts
        return [message]

    def takes_as_plain(self, payload_bytes: int) -> bool:
        """Whether audio of this size is known not to be encrypted, and needs no look."""
        return payload_bytes == self._watch.plain_bytes

    def _read_other(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]:
        """Anything but more audio of the type that came last."""
        kind = self._payloads.get(packet.payload_type)
        form = kind and kind.format
        if kind is None or not (form or kind.name in (EVENT, NOISE)):
            raise self._refusal(refusal(packet.payload_type, kind), "unsupported")
        if form and packet.payload:
            self._audio_type, self._codec = packet.payload_type, open_codec(form)
            self._watch.plain_bytes = -1
            audio = self.read(packet, arrival_s)
            return self._release_early() + audio
        if self._watch.encrypted:
            raise self._refusal(ENCRYPTED, "encrypted")
        if kind.name == EVENT and 0 < len(packet.payload) < EVENT_BYTES:
            raise BadPacket("a short telephone event")
        if self._codec is None and kind.name == NOISE and len(self._early) < _MAX_EARLY_PACKETS:
            self._early.append((packet, arrival_s))
            return []
        return [*self._release_early(), self._without_audio(packet, arrival_s)]

    def _release_early(self) -> list[Message]:
        early, self._early = self._early, []
        return [] if self._watch.encrypted else [self._without_audio(*each) for each in early]

    def _without_audio(self, packet: header.RtpPacket, arrival_s: float) -> Message:
        number, sequence, timestamp, ssrc, payload, starts = packet
        kind = self._payloads[number]
        if self._codec is not None:
            form, timestamp = self._codec.format, timestamp * self._codec.samples_a_tick
        else:
            clock_hz = min(max(kind.sample_rate, MIN_RATE_HZ), MAX_RATE_HZ)
            form = kind.format or AudioFormat(clock_hz, 1, "pcmu" if clock_hz == 8000 else "s16be")
        message = Message(sequence, timestamp, ssrc, form, arrival_s=arrival_s, starts=starts)
        if payload and kind.name == NOISE:
            message.payload, message.silence = b"", True
            message.noise_dbov = -float(payload[0] & 0x7F)
        elif payload:
            ticks_hz = form.sample_rate // (self._codec.samples_a_tick if self._codec else 1)
            message.event = payload
            message.event_hz = ticks_hz if kind is USUAL_EVENTS else kind.sample_rate
        return message

    def _refusal(self, why: str, reason: str) -> BadPacket:
        self._refuse(why)
        return BadPacket(why, reason)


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


class Packetizer:
    """Writes messages whose formats came from `rtp_format`."""

    def __init__(self, payloads: PayloadMap) -> None:
        self._payloads = dict(payloads)
        self._layout = lru_cache(maxsize=64)(self._new_layout)

    def offer(self, form: AudioFormat) -> PayloadMap:
        """The payload types of a stream in `form`: its audio, then its telephone events."""
        clock_hz = form.sample_rate // open_codec(form).samples_a_tick
        audio = PayloadType(_CODEC_NAMES[form.encoding], clock_hz, form.channels)
        event = PayloadType(EVENT, clock_hz)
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
        audio_type, event_type, samples_a_tick = self._layout(message.format)
        if message.payload is not None:
            number, payload = audio_type, message.payload
        else:
            number, payload = event_type, message.event or b""
        timestamp = message.timestamp // samples_a_tick
        return header.serialise(
            (number, message.sequence, timestamp, message.stream_id, payload, message.starts)
        )

    def _new_layout(self, form: AudioFormat) -> tuple[int, int, int]:
        audio_type, event_type = self.offer(form)
        return audio_type, event_type, open_codec(form).samples_a_tick
