"""Mending Opus in its SILK and hybrid modes."""

from collections.abc import Sequence

import numpy as np

from plc.playout.fill.method import Method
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
_PRIMING_S = 0.04
# A guess fades, and SILK builds the next packet's pitch pulses on it, so both come out too quiet.
_GUESS_GAIN, _FUTURE_GAIN = 1.1, 1.1


class OpusMethod(Method[Opus]):
    """A stand-in is a real SILK or hybrid packet, from an encoder that has heard the past."""

    delay_samples, spoilt_samples = 104, 80
    future_gain, guesses = _FUTURE_GAIN, 2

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
        self,
        decoder: Opus,
        past: np.ndarray,
        guess: np.ndarray,
        sizes: Sequence[int],
        following: bytes,
    ) -> Opus:
        # At our rate only the SILK layer is heard, so a hybrid stream's guess needs no other.
        is_hybrid = following[0] >> 3 >= FIRST_HYBRID
        like = bytes([FIRST_HYBRID - 1 << 3]) if is_hybrid else following
        return super().after_hole(decoder, past, _GUESS_GAIN * guess, sizes, like)

    def stand_ins(
        self,
        decoder: Opus,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: Opus | None = None,
    ) -> list[bytes]:
        rate, channels, _ = decoder.format
        # An encoder's state cannot be made from a decoder's, but the same audio brings it close.
        priming = round(_PRIMING_S * rate)
        before = np.concatenate([np.zeros((priming, channels)), past[-priming:]])[-priming:]
        audio, config = np.concatenate([before, audio]), like[0] >> 3
        # On another mode, bandwidth or channel count, the decoder would start a part of it afresh.
        mode, bandwidth, scale = libopus.SILK, config // 4, 1
        if config >= FIRST_HYBRID:
            mode, bandwidth, scale = libopus.HYBRID, config // 2 - 3, _TICKS_A_SAMPLE
            audio = _with_treble(decoder, audio, priming)
        wishes = {
            Ctl.BITRATE: _STAND_IN_BITS_A_CHANNEL_S * channels,
            Ctl.COMPLEXITY: _STAND_IN_COMPLEXITY,
            Ctl.MODE: mode,
            Ctl.BANDWIDTH: libopus.NARROWBAND + bandwidth,
            Ctl.CHANNELS: channels,
        }
        encoder = Encoder(system_libopus(), scale * rate, channels, libopus.AUDIO, wishes)
        stops = scale * np.cumsum([priming // 2, priming // 2, *sizes])
        pieces = np.split(audio[encoder.delay_samples :], stops)
        return [encoder.encode(piece) for piece in pieces[:-1]][2:]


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
