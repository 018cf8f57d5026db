"""The random innovations that turn the posterior's mean into a draw from it.

They are short grains of the past's own residual, shuffled and with random signs. So they have its
level, and the channels keep their relation. The stream position seeds them, so runs repeat.
"""

import numpy as np

from plc.model.jit import kernel
from plc.model.vectors import add_correlation

_RESIDUAL_S = 0.025  # of the past; more is steadier, and follows a decay later
_GRAIN_S = 0.003  # longer grains keep more of the stereo image, and sound more like an echo
_SHARE = 0.92  # of the residual's amplitude; 1 keeps the level, and adds the most error


class Innovations:
    def __init__(self, a: np.ndarray, past: np.ndarray, rate: int, position: int) -> None:
        self._residual = _residual(a, past, min(round(_RESIDUAL_S * rate), past.shape[1] - len(a)))
        self._hop, self._position = round(_GRAIN_S * rate / 2), position

    def between(self, start: int, stop: int) -> np.ndarray:
        """(channels, samples) between these distances from the gap's start."""
        return _grains(self._residual, self._hop, self._position, start, stop, _SHARE)


def past_needed(order: int, rate: int) -> int:
    return order + 1 + round(_RESIDUAL_S * rate)


@kernel("f8[:, ::1](f8[::1], f8[:, :], i8)")
def _residual(a: np.ndarray, past: np.ndarray, count: int) -> np.ndarray:
    residual, taps = np.zeros((len(past), count)), a[::-1].copy()
    for channel in range(len(past)):
        add_correlation(past[channel, 1 - count - len(a) :].copy(), taps, residual[channel])
    return residual


@kernel("f8[:, ::1](f8[:, ::1], i8, i8, i8, i8, f8)")
def _grains(
    residual: np.ndarray, hop: int, seed: int, start: int, stop: int, gain: float
) -> np.ndarray:
    out, window = np.zeros((len(residual), stop - start)), np.empty(2 * hop)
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
