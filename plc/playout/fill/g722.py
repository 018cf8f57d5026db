"""Mending G.722, whose decoder adapts to whatever codes it is given."""

from collections.abc import Sequence

import numpy as np

from plc.playout.fill.method import Method
from transports.codecs import g722
from transports.codecs.g722 import G722
from transports.packet import AudioFormat

# The state after a hole is taken from the state before it, from the state after a first guess,
# and from where the next packet steers it, in these shares. A guess is too smooth to set the scale.
_SCALE_SHARES, _WEIGHT_SHARES = (0.3, 0.0, 0.7), (0.25, 0.35, 0.4)
# How hard a stand-in's codes steer the predictor to that state. Harder makes the stand-in noisier.
_PULL = 1.2e-9
# A tone drives the low band's second pole to its limit of -12288. Less strict catches vowels too.
_SECOND_POLE, _TONAL_POLE = (0, 5), -11_500


class G722Method(Method[G722]):
    """A stand-in's codes are chosen to lead the decoder to the state that the sender had."""

    delay_samples, spoilt_samples = 22, 24  # the filter banks' 24 taps

    def is_doubtful(self, decoder: G722, payload: bytes) -> bool:
        """No encoder writes the four lowest codes of the low band."""
        return any(not code & 0b111100 for code in payload)

    def rings(self, decoder: G722) -> bool:
        return bool(decoder.decoder_state()[_SECOND_POLE] < _TONAL_POLE)

    def format_for(self, before: bytes, after: bytes, sizes_s: Sequence[float]) -> AudioFormat:
        return g722.FORMAT

    def after_hole(
        self,
        decoder: G722,
        past: np.ndarray,
        guess: np.ndarray,
        sizes: Sequence[int],
        following: bytes,
    ) -> G722:
        """The codes after the hole steer any decoder towards the true state, so they hint at it."""
        kernels, before = g722.kernels(), decoder.decoder_state()
        state = super().after_hole(decoder, past, guess, sizes, following).decoder_state()
        steered = kernels.mean_adaptation(
            kernels.adapted_like(state, before), g722.codes(following)
        )
        sources = np.array([before, state, steered])
        blend = np.tensordot(_WEIGHT_SHARES, sources, 1)
        blend[:, kernels.LOG_SCALE] = np.dot(_SCALE_SHARES, sources[:, :, kernels.LOG_SCALE])
        return decoder.copy(kernels.adapted_like(state, blend))

    def stand_ins(
        self,
        decoder: G722,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: G722 | None = None,
    ) -> list[bytes]:
        # Both ends adapt alike, so the decoder's bands are those that the sender's encoder had.
        kernels, values = g722.kernels(), g722.whole_samples(audio)
        encoder = decoder.decoder_state().copy()
        encoder[kernels.FILTER, 2:] = values[: self.delay_samples]
        steering = (encoder, 0.0) if aim is None else (aim.decoder_state(), _PULL)
        data = kernels.encode(encoder, values[self.delay_samples :], *steering).tobytes()
        stops = np.cumsum(sizes) // 2
        return [data[stop - size // 2 : stop] for size, stop in zip(sizes, stops, strict=True)]
