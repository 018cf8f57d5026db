"""Mending G.722, whose decoder adapts to whatever codes it is given."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from plc.playout.fill import g722_state, g722_steering
from plc.playout.fill.method import Hole, Method
from transports.codecs import g722, g722_kernels
from transports.codecs.g722 import G722
from transports.packet import AudioFormat

# How hard a stand-in steers each band's predictor and scale. Harder makes the stand-in noisier.
_PULLS, _NO_PULLS = np.array([[3e-9, 3e-9], [4e-8, 4e-8]]), np.zeros((2, 2))
_OCTAVE = 3000  # what halves a packet's level; the scale halves by 2048, but then recovers


class G722Method(Method[G722]):
    """A stand-in's codes are chosen to lead the decoder to the state that the sender had."""

    delay_samples, spoilt_samples = g722_steering.DELAY_SAMPLES, 24  # the filter banks' 24 taps

    def is_doubtful(self, decoder: G722, payload: bytes) -> bool:
        """No encoder writes the four lowest codes of the low band."""
        return any(not code & 0b111100 for code in payload)

    def format_for(self, before: bytes, after: bytes, sizes_s: Sequence[float]) -> AudioFormat:
        return g722.FORMAT

    def after_hole(
        self, hole: Hole[G722], later: Sequence[bytes], guess: Callable[[int], np.ndarray]
    ) -> tuple[G722, float]:
        """The decoder forgets the hole's audio within the spoilt samples, so it needs no guess."""
        aim, layers, codes = G722(g722.FORMAT), g722_state.shipped_layers(), b"".join(later)
        aim.state = g722_state.inferred(layers, hole.last_true.state, hole.lost_samples // 2, codes)
        return aim, 1.0

    def stand_ins(self, hole: Hole[G722], audio: np.ndarray, aim: G722 | None) -> list[bytes]:
        steering = (hole.decoder.state, _NO_PULLS) if aim is None else (aim.state, _PULLS)
        data = g722_steering.encode(hole.decoder.state, audio.ravel(), *steering).tobytes()
        ends = zip(hole.sizes, accumulate(hole.sizes), strict=True)
        return [data[(stop - size) // 2 : stop // 2] for size, stop in ends]

    def turn_down(self, aim: G722, gain: float) -> None:
        aim.state[: g722_kernels.FILTER, g722_kernels.LOG_SCALE] += int(_OCTAVE * np.log2(gain))
        g722_kernels.set_adapted(aim.state, aim.state)

    def adopt(self, decoder: G722, aim: G722) -> bool:
        g722_kernels.set_adapted(decoder.state, aim.state)
        return True
