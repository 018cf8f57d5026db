"""Mending Opus in its SILK and hybrid modes."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from plc.playout.fill.method import Hole, Method
from transports.codecs import libopus
from transports.codecs.libopus import Ctl, Decoder, Encoder, system_libopus
from transports.codecs.opus import (
    CLOCK_HZ,
    FIRST_CELT,
    FIRST_HYBRID,
    SILK_RATE_HZ,
    STEREO,
    Opus,
    speech_flags,
)
from transports.packet import AudioFormat

_TICKS_A_SAMPLE = CLOCK_HZ // SILK_RATE_HZ
_SILK_TICKS = (480, 960, 1920, 2880, 3840, 4800, 5760)
# A stand-in is coded so finely that the decoder ends up with our fill, and not a likeness of it.
_STAND_IN_BITS_A_CHANNEL_S, _STAND_IN_COMPLEXITY = 64_000, 1
# An encoder's state cannot be made from a decoder's, but these frames of the past bring it close.
_PRIMING, _GUESS_PRIMING = (320, 320), (320,)
# The gains of a guess and of the audio after it, where that is voiced and where it is not. Less of
# the guess leaves more of the next packet's own pitch pulses, which lie in their true places.
_VOICED_GAINS, _UNVOICED_GAINS = (0.8, 1.2), (0.3, 1.0)
_FILL_GAIN = 1.1  # a fill fades where it is unsure, and the next packet's pulses are built on it
_MOST_GLIDE = (
    0.2  # a larger change of the period across a hole is a jump to another voice or octave
)


class OpusMethod(Method[Opus]):
    """A stand-in is a real SILK or hybrid packet, from an encoder that has heard the past."""

    delay_samples, spoilt_samples = 104, 32

    def is_doubtful(self, decoder: Opus, payload: bytes) -> bool:
        if payload[0] >> 2 != decoder.latest[-1][0] >> 2:
            return True
        # Loud SILK has a speech flag set.
        frame = system_libopus().first_frame(payload) if payload[0] >> 3 < FIRST_CELT else b""
        return bool(frame) and not frame[0] >> (8 - speech_flags(payload))

    def format_for(
        self, before: bytes, after: bytes, sizes_s: Sequence[float]
    ) -> AudioFormat | None:
        # CELT's own concealment beats any stand-in, and two bytes are a sender's pause.
        is_silk = max(before[0], after[0]) >> 3 < FIRST_CELT and len(after) > 2
        if not (is_silk and all(round(each * CLOCK_HZ) in _SILK_TICKS for each in sizes_s)):
            return None
        return AudioFormat(SILK_RATE_HZ, 2 if after[0] & STEREO else 1, "opus")

    def after_hole(
        self, hole: Hole[Opus], later: Sequence[bytes], guess: Callable[[int], np.ndarray]
    ) -> tuple[Opus, float]:
        """The next packet's pitch says how far to trust the guess, and how to bend it."""
        probe, twin = hole.decoder.copy(), hole.decoder.copy()
        probe.decode(later[0])
        before, after = twin.period(), probe.period()
        audio = guess(sum(hole.sizes) + self.delay_samples)
        if before and abs(after - before) < _MOST_GLIDE * after:
            audio = _gliding(audio, before / after, sum(hole.sizes) + probe.samples(later[0]))
        guess_gain, gain = _VOICED_GAINS if after else _UNVOICED_GAINS
        # At our rate only the SILK layer is heard, so a hybrid stream's guess needs no other.
        config = min(hole.like[0] >> 3, FIRST_HYBRID - 1)
        for payload in _encoded(hole, guess_gain * audio, config, _GUESS_PRIMING):
            twin.decode(payload)
        return twin, gain

    def stand_ins(self, hole: Hole[Opus], audio: np.ndarray, aim: Opus | None) -> list[bytes]:
        gain = 1.0 if aim is None else _FILL_GAIN
        return _encoded(hole, gain * audio, hole.like[0] >> 3, _PRIMING)


def _gliding(audio: np.ndarray, speed: float, samples: int) -> np.ndarray:
    """`audio` at a speed that goes evenly from 1 to `speed` in so many `samples`."""
    times = np.arange(len(audio))
    bent = times + (speed - 1) / (2 * samples) * times**2
    return np.column_stack([np.interp(bent, times, channel) for channel in audio.T])


def _encoded(
    hole: Hole[Opus], audio: np.ndarray, config: int, priming: tuple[int, ...]
) -> list[bytes]:
    rate, channels, _ = hole.decoder.format
    past = hole.past[-sum(priming) :]
    audio = np.concatenate([np.zeros((sum(priming) - len(past), channels)), past, audio])
    # On another mode, bandwidth or channel count, the decoder would start a part of it afresh.
    mode, bandwidth, scale = libopus.SILK, config // 4, 1
    if config >= FIRST_HYBRID:
        mode, bandwidth, scale = libopus.HYBRID, config // 2 - 3, _TICKS_A_SAMPLE
        audio = _with_treble(hole.decoder, audio, sum(priming))
    wishes = {
        Ctl.BITRATE: _STAND_IN_BITS_A_CHANNEL_S * channels,
        Ctl.COMPLEXITY: _STAND_IN_COMPLEXITY,
        Ctl.MODE: mode,
        Ctl.BANDWIDTH: libopus.NARROWBAND + bandwidth,
        Ctl.CHANNELS: channels,
    }
    encoder = Encoder(system_libopus(), scale * rate, channels, libopus.AUDIO, wishes)
    audio = audio[encoder.delay_samples :].astype(np.float32)
    frames = pairwise(accumulate((0, *priming, *hole.sizes)))
    payloads = [encoder.encode(audio[scale * start : scale * stop]) for start, stop in frames]
    return payloads[len(priming) :]


def _with_treble(codec: Opus, audio: np.ndarray, past_samples: int) -> np.ndarray:
    """`audio` at 48 kHz. Above its own band, which is mostly noise, libopus's fill will do."""
    scale, channels = _TICKS_A_SAMPLE, codec.format.channels
    decoder = Decoder(system_libopus(), CLOCK_HZ, channels)
    past = [np.zeros((scale * past_samples, channels))]
    past += [decoder.decode(each, scale * codec.samples(each)) for each in codec.latest]
    frames = -(-scale * (len(audio) - past_samples) // _SILK_TICKS[0])
    fill = [decoder.decode(None, _SILK_TICKS[0]) for _ in range(frames)]
    wide = np.concatenate([np.concatenate(past)[-scale * past_samples :], *fill])
    size = 1 << len(audio).bit_length()
    spectrum = np.fft.rfft(wide[: scale * len(audio)], scale * size, axis=0)
    spectrum[: size // 2] = scale * np.fft.rfft(audio, size, axis=0)[:-1]
    return np.fft.irfft(spectrum, axis=0)[: scale * len(audio)]
