"""Finds how long ago the audio around a gap was heard before, to the sample."""

import numpy as np

from plc.model.vectors import add_correlation, copy, dot, f32, thinned
from plc.stream import ring as rings
from plc.stream.context import GapContext
from transports.kernels import inner, kernel
from transports.kernels.types import Floats2, Ints

_SEARCHED, _USED = 12, 4  # frames and lags; more gain little, and cost in proportion
_HOPS_AROUND = 5 / 9  # to each side of a frame, so that the searches of neighbours overlap
_MATCHED_S = 0.05  # of the audio before the gap, on which a lag is judged
_COARSE_HZ = 2750  # the rate at which lags are first searched


@inner
def _coarse(x: np.ndarray, step: int) -> np.ndarray:
    """The channels' sum at a lower rate, as differences so that bass does not drown the rest."""
    low, out = thinned(x, step), np.zeros(max(0, x.shape[1] // step - 1), f32)
    for channel in range(len(x)):
        for i in range(len(out)):
            out[i] += low[channel, i + 1] - low[channel, i]
    return out


@kernel
def best_lags(
    context: GapContext, held: Floats2, rough: Ints, hop: int, bounds: tuple[int, int], after: int
) -> Ints:
    """The best lag within `bounds` near each of the first `rough` ones, and the best few of those.

    `held` is the ring's audio, whose frames lie `hop` apart. `after` samples of the future count.
    """
    position, gap, past, future = context.position, context.gap, context.past, context.future
    near, within, (shortest, longest) = rough[:_SEARCHED], int(_HOPS_AROUND * hop), bounds
    step = round(context.rate / _COARSE_HZ)
    before, skipped = round(_MATCHED_S * context.rate) // step * step, -gap % step
    recent = rings.read(past, past.shape[1], before)
    following = np.empty((len(future), max(0, after - skipped)), f32)
    for channel in range(len(future)):
        copy(future[channel, skipped:after], following[channel])
    left, right = _coarse(recent, step), _coarse(following, step)
    to_right = (before + gap + skipped) // step
    lags, scores = np.zeros(len(near), np.int64), np.zeros(len(near))
    for n in range(len(near)):
        most, least = min(near[n] + within, longest - step), max(near[n] - within, shortest + step)
        count = (most - least) // step
        if count < 1:
            continue
        size = (count + to_right + len(right) + 1) * step
        x = _coarse(rings.read(held, position - most - before + size, size), step)
        match = np.zeros(count, f32)
        add_correlation(x, left, match)
        add_correlation(x[to_right:], right, match)
        energy = np.zeros(len(x) + 1)
        for i in range(len(x)):
            energy[i + 1] = energy[i] + np.float64(x[i]) ** 2
        for i in range(count):
            power = energy[i + len(left)] - energy[i] + 1e-9 * energy[-1] + 1e-300
            power += energy[i + to_right + len(right)] - energy[i + to_right]
            if match[i] > scores[n] * np.sqrt(power):
                lags[n], scores[n] = most - i * step, match[i] / np.sqrt(power)
    best, found = np.empty(_USED, np.int64), 0
    while found < _USED and len(near) and scores.max() > 0:
        lag, match = lags[scores.argmax()], np.zeros(2 * step)
        for n in range(len(near)):
            if abs(lags[n] - lag) <= step:
                scores[n] = 0
        x = rings.read(held, position - lag + step, before + 2 * step)
        for channel in range(len(x)):
            for i in range(len(match)):
                match[i] += dot(recent[channel], x[channel, i:])
        best[found], found = lag + step - match.argmax(), found + 1
    return best[:found]
