"""Opus (RFC 6716) in RTP (RFC 7587). A payload's first byte says its mode and its length."""

from functools import cached_property
from typing import Self

import numpy as np

from transports.codecs import libopus
from transports.codecs.codec import StatefulCodec
from transports.codecs.libopus import Ctl, Decoder, Encoder
from transports.errors import TransportError
from transports.packet import AudioFormat, BadPacket

CLOCK_HZ = 48_000
# By the first byte's top five bits (RFC 6716, 3.1), in ticks of that clock.
_FRAME_TICKS = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
FIRST_HYBRID, FIRST_CELT = 12, 16
_PACKET_TICKS = (120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760)
STEREO, _MAX_FRAME_BYTES = 4, 1275
SILK_RATE_HZ = 16_000
_BITS_A_CHANNEL_S = {True: 32_000, False: 64_000}  # what we send, for speech and for wider audio
_KEPT_PACKETS = 4  # after which a new decoder has the levels of a hybrid stream's upper band


def speech_flags(payload: bytes) -> int:
    """Each SILK channel starts with one of these for every 20 ms, and then its FEC flag (4.2.3)."""
    return max(_FRAME_TICKS[payload[0] >> 3] // 960, 1)


class Opus(StatefulCodec):
    """An encoder, and a decoder of any stream to the rate and the channels of its own format."""

    def __init__(self, form: AudioFormat) -> None:
        if form.sample_rate not in libopus.RATES_HZ or form.channels > 2:
            raise TransportError("Opus has 1 or 2 channels at 8, 12, 16, 24 or 48 kHz; convert it")
        super().__init__(form)
        self._library = libopus.system_libopus()
        self.clock_hz, self._ticks_a_sample = CLOCK_HZ, CLOCK_HZ // form.sample_rate
        self.latest: tuple[bytes, ...] = (bytes([FIRST_CELT << 3]),)  # that were decoded

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._library, *self.format[:2])

    @cached_property
    def _encoder(self) -> Encoder:
        rate, channels, _ = self.format
        speech = rate <= SILK_RATE_HZ
        wishes = {Ctl.BITRATE: _BITS_A_CHANNEL_S[speech] * channels}
        return Encoder(
            self._library, rate, channels, libopus.VOIP if speech else libopus.AUDIO, wishes
        )

    def samples(self, payload: bytes) -> int:
        frames = payload[0] & 3
        if frames or len(payload) > 1 + _MAX_FRAME_BYTES:
            self._library.first_frame(payload)
        count = payload[1] & 63 if frames == 3 else 2 if frames else 1
        return count * _FRAME_TICKS[payload[0] >> 3] // self._ticks_a_sample

    def fit(self, samples: int) -> int:
        fitting = [ticks for ticks in _PACKET_TICKS if ticks <= samples * self._ticks_a_sample]
        return max(fitting, default=_PACKET_TICKS[0]) // self._ticks_a_sample

    def decode(self, payload: bytes) -> np.ndarray:
        samples, self.latest = self.samples(payload), (*self.latest[-_KEPT_PACKETS:], payload)
        try:
            return self._decoder.decode(payload, samples).astype(np.float64)
        except BadPacket:
            return self._decoder.decode(None, samples).astype(np.float64)

    def encode(self, audio: np.ndarray) -> bytes:
        lengths = (ticks // self._ticks_a_sample for ticks in _PACKET_TICKS)
        padding = next(length for length in lengths if length >= len(audio)) - len(audio)
        return self._encoder.encode(np.pad(audio, ((0, padding), (0, 0))) if padding else audio)

    def period(self) -> int:
        return self._decoder.period()

    def copy(self) -> Self:
        twin = type(self)(self.format)
        twin._decoder, twin.latest = self._decoder.copy(), self.latest
        return twin

    def lost_payload(self, samples: int, like: bytes | None = None) -> bytes:
        """A first byte with no frame after it (RFC 6716, 3.2.1), in the last mode if that fits."""
        last = (like or self.latest[-1])[0]
        ticks, config = self.fit(samples) * self._ticks_a_sample, last >> 3
        if ticks % _FRAME_TICKS[config]:
            config = _FRAME_TICKS.index(min(ticks, 960), FIRST_CELT)
        first, count = config << 3 | last & STEREO, ticks // _FRAME_TICKS[config]
        return bytes([first] if count == 1 else [first | 3, count])

    def repeated_samples(self, payload: bytes) -> int:
        config = payload[0] >> 3
        frame = self._library.first_frame(payload) if config < FIRST_CELT else b""
        if len(frame) < 2:
            return 0
        flags = speech_flags(payload) + 1
        channels = (1, 2) if payload[0] & STEREO else (1,)
        repeats = any(frame[0] >> (8 - flags * channel) & 1 for channel in channels)
        return _FRAME_TICKS[config] // self._ticks_a_sample * repeats

    def decode_repeated(self, payload: bytes) -> np.ndarray:
        return self._decoder.decode(payload, self.repeated_samples(payload), True).astype(
            np.float64
        )
