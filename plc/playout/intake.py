"""What a program gives a `Receiver`, an `Assembler` or a `Repairer`: checked, and made messages."""

import logging
import math
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from plc.errors import InputError
from plc.model import samples as arrays
from plc.playout.stats import ReceiverStats
from plc.playout.timeline import JOIN_S
from transports.codecs import ENCODINGS, open_codec
from transports.errors import TransportError
from transports.packet import (
    MAX_PACKET_S,
    AudioFormat,
    BadPacket,
    Message,
    Packet,
    wrapped_difference,
)
from transports.recent import Recent
from transports.rtp import header
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import PayloadMap, parse_mapping, with_defaults

_ARRAY_ENCODINGS = {np.int16: "s16le", np.float32: "f32le", np.float64: "f64le"}
# The plain types come first, as a look at an abstract class takes ten times as long.
_INTEGER, _REAL = (int, numbers.Integral), (float, numbers.Real)
_BYTES = bytes | bytearray | memoryview
_REMEMBERED_SENDERS = 16
# A timestamp further back than this is a sender that has begun anew.
_MAX_LATE_S = 2.0


def check_time(now_s: float) -> float:
    if not (isinstance(now_s, _REAL) and math.isfinite(now_s)):
        raise InputError(f"now_s is {now_s!r}; give seconds, such as time.monotonic()")
    return float(now_s)


def check_payload_types(payload_types: Mapping[int, str] | None) -> PayloadMap:
    """The whole map, with the static types."""
    example = 'give numbers and names, as in {96: "L16/48000/2"}'
    if not isinstance(payload_types, Mapping | None):
        raise InputError(f"payload_types is {payload_types!r}; {example}")
    try:
        named = [parse_mapping(f"{key}={name}") for key, name in (payload_types or {}).items()]
    except TransportError as error:
        raise InputError(f"payload_types: {str(error).partition(';')[0]}; {example}") from None
    return with_defaults(dict(named))


def _warn(why: str) -> None:
    logging.getLogger("plc").warning(why.replace("--payload-type ", "payload_types: "))


class Intake:
    """A caller's mistake raises. What a peer got wrong is counted in `dropped`."""

    def __init__(
        self, sample_rate: int, channels: int, payload_types: Mapping[int, str] | None
    ) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._payloads = check_payload_types(payload_types)
        self._dtype, self._ndim = np.dtype(np.float32), 1 if channels == 1 else 2
        self.dropped: Counter[str] = Counter()
        self._warn = cache(_warn)  # once for each reason
        self._senders = Recent[int, Depacketizer](_REMEMBERED_SENDERS)
        self._format = AudioFormat(sample_rate, channels, "s16le")  # of the latest audio
        self._newest: Message | None = None  # of those that we have numbered

    def with_dropped(self, stats: ReceiverStats) -> ReceiverStats:
        """A copy of `stats` that counts the dropped packets as discarded."""
        dropped = self.dropped.total() - self.dropped["rtcp"]
        return replace(stats, packets_discarded=stats.packets_discarded + dropped)

    def as_given(self, audio: np.ndarray) -> np.ndarray:
        """`audio` in the type and shape of the latest array."""
        return arrays.from_float(audio, self._dtype, self._ndim)

    def read(self, packet: Packet | bytes, arrival_s: float) -> list[Message]:
        try:
            if isinstance(packet, _BYTES):
                return self._read_datagram(bytes(packet), arrival_s)
            if not isinstance(packet, Packet):
                raise InputError(
                    f"packet has type {type(packet).__name__}; give a plc.Packet, or the bytes "
                    "of an RTP datagram"
                )
            return [self._read_packet(packet, arrival_s)]
        except BadPacket as error:
            self.dropped[error.reason] += 1
            return []

    def _read_datagram(self, data: bytes, arrival_s: float) -> list[Message]:
        packet = header.parse(data)
        sender = self._senders.use(
            packet.ssrc, lambda: Depacketizer(self._payloads, self.dropped, self._warn)
        )
        messages = sender.read(packet, arrival_s)
        for message in messages:
            if message.format.encoding == "opus" and self.channels == 1:  # it decodes to either
                message.format = message.format._replace(channels=1)
            if message.format[:2] == (self.sample_rate, self.channels):
                continue
            if message.samples:
                self._warn(
                    f"a stream in {message.format} is discarded; it needs a receiver made with "
                    f"its sample rate and channels, not {self.sample_rate} and {self.channels}"
                )
                raise BadPacket("another format", "unsupported")
            message.format = self._format
        return messages

    def _read_packet(self, packet: Packet, arrival_s: float) -> Message:
        for name in ("sequence", "timestamp", "stream_id"):
            value = getattr(packet, name)
            if not isinstance(value, _INTEGER) and (name, value) != ("sequence", None):
                raise InputError(f"{name} is {value!r}; give an integer")
        level = packet.noise_dbov
        if level is not None and not (isinstance(level, _REAL) and -127 <= level <= 0):
            raise InputError(f"noise_dbov is {level!r}; give -127 to 0, or None")
        form, payload, samples = self._coded(packet) if packet.encoding else self._array(packet)
        self._format = form = form if samples else self._format
        if payload is None and (packet.silence or packet.end):
            payload = b""
        lost: bool | np.ndarray
        if packet.lost is False or np.ndim(packet.lost) == 0:
            lost = bool(packet.lost)
        else:
            lost = arrays.check_flags(packet.lost, samples, "lost", "sample").copy()
            lost = bool(lost.any()) if form.has_state else lost  # no part of it decodes alone
        message = Message(
            int(packet.sequence or 0),
            int(packet.timestamp),
            int(packet.stream_id),
            form,
            payload,
            samples,
            arrival_s,
            lost=lost,
            concealed=bool(packet.concealed),
            silence=bool(packet.silence),
            noise_dbov=level,
            end=bool(packet.end),
        )
        if packet.sequence is None:
            self._number(message)
        return message

    def _array(self, packet: Packet) -> tuple[AudioFormat, bytes | None, int]:
        rate, channels = self.sample_rate, self.channels
        if packet.audio is None:
            return self._format, None, 0
        if isinstance(packet.audio, bytes):
            raise InputError('audio is bytes; say what they hold, as in encoding="pcmu"')
        audio = arrays.check_audio(packet.audio)
        shaped = not len(audio) or (audio.shape[1:] or (1,)) == (channels,)
        if not shaped or len(audio) > MAX_PACKET_S * rate:
            raise InputError(
                f"audio has shape {audio.shape}; give up to {MAX_PACKET_S * rate:.0f} samples of "
                f"{channels} channel(s) a packet"
            )
        if len(audio) and packet.lost is not True:
            self._dtype, self._ndim = audio.dtype, audio.ndim
        form = AudioFormat(rate, channels, _ARRAY_ENCODINGS[audio.dtype.type])
        return form, audio.astype(audio.dtype.newbyteorder("<"), copy=False).tobytes(), len(audio)

    def _coded(self, packet: Packet) -> tuple[AudioFormat, bytes, int]:
        encoding = str(packet.encoding).lower()
        if encoding not in ENCODINGS:
            raise InputError(f"encoding is {packet.encoding!r}; choose from {', '.join(ENCODINGS)}")
        if not isinstance(packet.audio, _BYTES):
            raise InputError("with an encoding, audio must be bytes; leave it out for an array")
        form, payload = AudioFormat(self.sample_rate, self.channels, encoding), bytes(packet.audio)
        try:
            samples = open_codec(form).samples(payload) if payload else 0
        except TransportError as error:
            raise InputError(str(error)) from None
        if samples > MAX_PACKET_S * self.sample_rate:
            raise InputError(f"audio lasts over {MAX_PACKET_S:g} s; cut it into shorter packets")
        return form, payload, samples

    def _number(self, message: Message) -> None:
        """Give a number that leaves room for the packets that the timestamps show to be missing."""
        newest = self._newest
        if newest is None or newest.stream_id != message.stream_id:
            self._newest = message
            return
        step = wrapped_difference(message.timestamp, newest.timestamp, 32)
        size = newest.samples or message.samples or 1
        if step < 0 or (step == 0 and newest.samples):
            message.sequence = newest.sequence + min(
                round(step / (message.samples or size)), -(step < 0)
            )
            is_late = -step < _MAX_LATE_S * self.sample_rate
            self._newest = newest if is_late else message
            return
        gap = step - newest.samples
        is_hole = gap > JOIN_S * self.sample_rate and not newest.silence
        message.sequence = newest.sequence + 1 + is_hole * round(gap / size)
        self._newest = message
