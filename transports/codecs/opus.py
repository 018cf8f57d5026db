"""Opus (RFC 6716) in RTP (RFC 7587). A payload's first byte says its mode and its length."""

from collections.abc import Sequence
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
_FIRST_HYBRID, _FIRST_CELT = 12, 16
_PACKET_TICKS = (120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760)
_SILK_TICKS = _PACKET_TICKS[2:]
_STEREO, _MAX_FRAME_BYTES = 4, 1275
_SILK_RATE_HZ = 16_000
_BITS_A_CHANNEL_S = {True: 32_000, False: 64_000}  # what we send, for speech and for wider audio
# A stand-in is coded so finely that the decoder ends up with our fill, and not a likeness of it.
_STAND_IN_BITS_A_CHANNEL_S, _STAND_IN_COMPLEXITY = 64_000, 1
_PRIMING_S, _SPOILT_S = 0.04, 0.005
# A guess fades, and SILK builds the next packet's pitch pulses on it, so both come out too quiet.
_GUESS_GAIN, _FUTURE_GAIN = 1.1, 1.1
_TREBLE_PACKETS = 4  # after which a new decoder has the levels of a hybrid stream's upper band


def _speech_flags(payload: bytes) -> int:
    """Each SILK channel starts with one of these for every 20 ms, and then its FEC flag (4.2.3)."""
    return max(_FRAME_TICKS[payload[0] >> 3] // 960, 1)


class Opus(StatefulCodec):
    """It decodes any stream to the rate and the channels of its own format."""

    future_gain, guesses = _FUTURE_GAIN, 2

    def __init__(self, form: AudioFormat) -> None:
        if form.sample_rate not in libopus.RATES_HZ or form.channels > 2:
            raise TransportError("Opus has 1 or 2 channels at 8, 12, 16, 24 or 48 kHz; convert it")
        super().__init__(form)
        self._library = libopus.system_libopus()
        self.clock_hz, self._ticks_a_sample = CLOCK_HZ, CLOCK_HZ // form.sample_rate
        self.delay_samples = 312 // self._ticks_a_sample
        self.spoilt_samples = round(_SPOILT_S * form.sample_rate)
        self._latest: tuple[bytes, ...] = (bytes([_FIRST_CELT << 3]),)  # that were decoded

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._library, *self.format[:2])

    @cached_property
    def _encoder(self) -> Encoder:
        rate, channels, _ = self.format
        speech = rate <= _SILK_RATE_HZ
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
        samples, self._latest = self.samples(payload), (*self._latest[-_TREBLE_PACKETS:], payload)
        try:
            return self._decoder.decode(payload, samples).astype(np.float64)
        except BadPacket:
            return self._decoder.decode(None, samples).astype(np.float64)

    def encode(self, audio: np.ndarray) -> bytes:
        lengths = (ticks // self._ticks_a_sample for ticks in _PACKET_TICKS)
        padding = next(length for length in lengths if length >= len(audio)) - len(audio)
        return self._encoder.encode(np.pad(audio, ((0, padding), (0, 0))) if padding else audio)

    def copy(self) -> Self:
        twin = type(self)(self.format)
        twin._decoder, twin._latest = self._decoder.copy(), self._latest
        return twin

    def go_back_to(self, earlier: Self) -> None:
        self._decoder, self._latest = earlier._decoder, earlier._latest

    def is_doubtful(self, payload: bytes) -> bool:
        if payload[0] >> 2 != self._latest[-1][0] >> 2:
            return True
        # Loud SILK has a speech flag set.
        frame = self._library.first_frame(payload) if payload[0] >> 3 < _FIRST_CELT else b""
        return bool(frame) and not frame[0] >> (8 - _speech_flags(payload))

    def mending_format(
        self, before: bytes, after: bytes, sizes: Sequence[int]
    ) -> AudioFormat | None:
        # CELT's own concealment beats any stand-in, and two bytes are a sender's pause.
        is_silk = max(before[0], after[0]) >> 3 < _FIRST_CELT and len(after) > 2
        if not (is_silk and all(size * self._ticks_a_sample in _SILK_TICKS for size in sizes)):
            return None
        return AudioFormat(_SILK_RATE_HZ, 2 if after[0] & _STEREO else 1, "opus")

    def after_hole(
        self, past: np.ndarray, guess: np.ndarray, sizes: Sequence[int], following: bytes
    ) -> Self:
        # At our rate only the SILK layer is heard, so a hybrid stream's guess needs no other.
        is_hybrid = following[0] >> 3 >= _FIRST_HYBRID
        like = bytes([_FIRST_HYBRID - 1 << 3]) if is_hybrid else following
        return super().after_hole(past, _GUESS_GAIN * guess, sizes, like)

    def stand_ins(
        self,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: Self | None = None,
    ) -> list[bytes]:
        rate, channels, _ = self.format
        # An encoder's state cannot be made from a decoder's, but the same audio brings it close.
        priming = round(_PRIMING_S * rate)
        before = np.concatenate([np.zeros((priming, channels)), past[-priming:]])[-priming:]
        audio, config = np.concatenate([before, audio]), like[0] >> 3
        # On another mode, bandwidth or channel count, the decoder would start a part of it afresh.
        mode, bandwidth, scale = libopus.SILK, config // 4, 1
        if config >= _FIRST_HYBRID:
            mode, bandwidth, scale = libopus.HYBRID, config // 2 - 3, self._ticks_a_sample
            audio = self._with_treble(audio, priming)
        wishes = {
            Ctl.BITRATE: _STAND_IN_BITS_A_CHANNEL_S * channels,
            Ctl.COMPLEXITY: _STAND_IN_COMPLEXITY,
            Ctl.MODE: mode,
            Ctl.BANDWIDTH: libopus.NARROWBAND + bandwidth,
            Ctl.CHANNELS: channels,
        }
        encoder = Encoder(self._library, scale * rate, channels, libopus.AUDIO, wishes)
        stops = scale * np.cumsum([priming // 2, priming // 2, *sizes])
        pieces = np.split(audio[encoder.delay_samples :], stops)
        return [encoder.encode(piece) for piece in pieces[:-1]][2:]

    def _with_treble(self, audio: np.ndarray, past_samples: int) -> np.ndarray:
        """`audio` at 48 kHz. Above its own band, which is mostly noise, libopus's fill will do."""
        scale, decoder = (
            self._ticks_a_sample,
            Decoder(self._library, CLOCK_HZ, self.format.channels),
        )
        past = [np.zeros((scale * past_samples, self.format.channels))]
        past += [decoder.decode(each, scale * self.samples(each)) for each in self._latest]
        frames = -(-scale * (len(audio) - past_samples) // _SILK_TICKS[0])
        fill = [decoder.decode(None, _SILK_TICKS[0]) for _ in range(frames)]
        wide = np.concatenate([np.concatenate(past)[-scale * past_samples :], *fill])
        size = 1 << len(audio).bit_length()
        spectrum = np.fft.rfft(wide[: scale * len(audio)], scale * size, axis=0)
        spectrum[: size // 2] = scale * np.fft.rfft(audio, size, axis=0)[:-1]
        return np.fft.irfft(spectrum, axis=0)[: scale * len(audio)]

    def lost_payload(self, samples: int, like: bytes | None = None) -> bytes:
        """A first byte with no frame after it (RFC 6716, 3.2.1), in the last mode if that fits."""
        last = (like or self._latest[-1])[0]
        ticks, config = self.fit(samples) * self._ticks_a_sample, last >> 3
        if ticks % _FRAME_TICKS[config]:
            config = _FRAME_TICKS.index(min(ticks, 960), _FIRST_CELT)
        first, count = config << 3 | last & _STEREO, ticks // _FRAME_TICKS[config]
        return bytes([first] if count == 1 else [first | 3, count])

    def repeated_samples(self, payload: bytes) -> int:
        config = payload[0] >> 3
        frame = self._library.first_frame(payload) if config < _FIRST_CELT else b""
        if len(frame) < 2:
            return 0
        flags = _speech_flags(payload) + 1
        channels = (1, 2) if payload[0] & _STEREO else (1,)
        repeats = any(frame[0] >> (8 - flags * channel) & 1 for channel in channels)
        return _FRAME_TICKS[config] // self._ticks_a_sample * repeats

    def decode_repeated(self, payload: bytes) -> np.ndarray:
        return self._decoder.decode(payload, self.repeated_samples(payload), True).astype(
            np.float64
        )
