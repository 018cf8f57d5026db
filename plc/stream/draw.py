"""The random innovations that turn the posterior's mean into a draw from it.

They are short grains of the past's own residual, shuffled and with random signs. So they have its
level, and the channels keep their relation. The stream position seeds them, so runs repeat.
"""

import numpy as np

from plc.model import ar
from plc.stream.context import GapContext
from transports.kernels import kernel
from transports.kernels.types import Floats2

_RESIDUAL_S = 0.025  # of the past; more is steadier, and follows a decay later
_GRAIN_S = 0.003  # longer grains keep more of the stereo image, and sound more like an echo
_SHARE = 0.92  # of the residual's amplitude; 1 keeps the level, and adds the most error


class Innovations:
    """Those of one gap, under the predictor a."""

    def __init__(self, a: np.ndarray, past: np.ndarray, context: GapContext) -> None:
        count = min(round(_RESIDUAL_S * context.rate), past.shape[1] - len(a))
        self._residual = ar.residual(a, past, count)
        self._hop, self._position = round(_GRAIN_S * context.rate / 2), context.position

    def between(self, start: int, stop: int) -> np.ndarray:
        """(channels, samples) between these distances from the gap's start."""
        return _grains(self._residual, self._hop, self._position, start, stop, _SHARE)


def past_needed(order: int, rate: int) -> int:
    return order + 1 + round(_RESIDUAL_S * rate)


@kernel
def _grains(residual: Floats2, hop: int, seed: int, start: int, stop: int, gain: float) -> Floats2:
    out, window = np.zeros((len(residual), stop - start), np.float32), np.empty(2 * hop)
    for t in range(2 * hop):
        window[t] = gain * np.sin(np.pi * (t + 0.5) / (2 * hop))
    for grain in range(start // hop, stop // hop + 2):
        chance = (seed + 7919 * grain) % 2_147_483_647
        for _ in range(3):
            chance = (chance * chance + 1_013_904_223) % 2_147_483_647
        source, sign = chance // 2 % (residual.shape[1] - 2 * hop), 1 - 2 * (chance % 2)
        first = (grain - 1) * hop - start
        for channel in range(len(out)):
            for t in range(max(0, -first), min(2 * hop, stop - start - first)):
                out[channel, first + t] += sign * window[t] * residual[channel, source + t]
    return out
