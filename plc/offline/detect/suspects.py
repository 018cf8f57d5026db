"""Stretches of one channel that could be dropouts: still ones, quiet ones and repeated ones."""

import numpy as np

from transports.kernels import kernel
from transports.kernels.types import Doubles, Ints2

SHORTEST_S = 0.001
DITHER = 2.5 / 32768  # the span of triangular dither at 16 bits
AUDIBLE = 1e-3  # of full scale: a dropout in quieter sound is left alone
STEPS, _COARSEST = 3, 1 / 128  # so is one in sound that spans only a few steps of 8-bit audio
_HOP_S = 0.00025  # of the envelope in which dips are sought
_FLANK_HOPS, _RIM_HOPS = 24, 4  # beside a dip: the sound that it interrupts, and its very edge
# Power ratios to a dip's inside. Lower ones pass more dropouts under a codec, and take more time.
_FLANK_RATIO, _RIM_RATIO, _SLOPE_RATIO = 3.0, 2.5, 1.5
_DEEP = 64.0  # the ratio times the hops, on the louder side: a short dip must be deep
_KEY_SAMPLES, _TABLE_BITS = 8, 18


def grain(x: np.ndarray) -> float:
    """The smallest step between the values of `x`."""
    changes = np.abs(np.diff(x[:: len(x) // 20_000 + 1]))
    return changes.min(where=changes > 0, initial=_COARSEST)


@kernel
def still_runs(x: Doubles, tolerance: float, shortest: int) -> Ints2:
    """(runs, 2) ranges of at least `shortest` samples that span no more than `tolerance`."""
    found = np.empty((len(x) // shortest + 1, 2), np.int64)
    count = start = 0
    while start < len(x):
        stop, low, high = start + 1, x[start], x[start]
        while stop < len(x) and max(high, x[stop]) - min(low, x[stop]) <= tolerance:
            low, high = min(low, x[stop]), max(high, x[stop])
            stop += 1
        if stop - start >= shortest:
            found[count, 0], found[count, 1] = start, stop
            count += 1
            start = stop
        else:
            start += max(1, (stop - start) // 4)
    return found[:count]


def dips(x: np.ndarray, rate: float, longest: int, floor: float) -> np.ndarray:
    """(dips, 2) ranges, often nested, that are quieter than both sides. `floor` is a power."""
    hop = round(_HOP_S * rate)
    hops = x[: len(x) // hop * hop].reshape(-1, hop)
    slopes = np.diff(hops.ravel(), prepend=0.0).reshape(-1, hop)
    power, slope = (np.einsum("ij,ij->i", part, part) / hop for part in (hops, slopes))
    return hop * _dips(power, np.cumsum(power), np.cumsum(slope), longest // hop + 1, floor)


@kernel
def _dips(power: Doubles, sums: Doubles, slopes: Doubles, longest: int, floor: float) -> Ints2:
    """Try each range whose two neighbours are louder than any hop in it; a stack yields them."""
    found = np.empty((len(power), 2), np.int64)
    stack = np.empty(len(power), np.int64)
    count = depth = 0
    for right in range(_FLANK_HOPS, len(power) - _FLANK_HOPS):
        while depth and power[stack[depth - 1]] <= power[right]:
            depth -= 1
            if depth == 0 or power[stack[depth]] == power[right]:
                continue
            left, last = stack[depth - 1], right - 1
            hops = last - left
            if not 3 <= hops <= longest:
                continue
            inside = (sums[last] - sums[left]) / hops
            before = (sums[left] - sums[left - _FLANK_HOPS]) / _FLANK_HOPS
            after = (sums[last + _FLANK_HOPS] - sums[last]) / _FLANK_HOPS
            rim = min(sums[left] - sums[left - _RIM_HOPS], sums[last + _RIM_HOPS] - sums[last])
            # A low note is quiet where it crosses zero, but there it is steepest.
            steep = slopes[last + _FLANK_HOPS] - slopes[last]
            steep += slopes[left] - slopes[left - _FLANK_HOPS]
            if (
                max(before, after) > max(floor, inside * _DEEP / hops)
                and min(before, after) > _FLANK_RATIO * inside
                and rim / _RIM_HOPS > _RIM_RATIO * inside
                and steep / (2 * _FLANK_HOPS) > _SLOPE_RATIO * (slopes[last] - slopes[left]) / hops
            ):
                found[count, 0], found[count, 1] = left + 1, right
                count += 1
        stack[depth] = right
        depth += 1
    return found[:count]


@kernel
def copies(x: Doubles, shortest: int, farthest: int) -> Ints2:
    """(copies, 3): the start, stop and lag of each stretch that equals an earlier one exactly."""
    found = np.empty((len(x) // shortest + 1, 3), np.int64)
    seen = np.zeros(1 << _TABLE_BITS, np.int32)  # by a hash of the samples that end there
    bits = x.view(np.int64)
    count = done = key = 0
    for at in range(len(x)):
        # Shifting drops a sample from the key after `_KEY_SAMPLES` steps.
        key = (key << (64 // _KEY_SAMPLES)) + (bits[at] ^ (bits[at] >> 32)) * 0x2545F4914F6CDD1D
        slot = (key >> (64 - _TABLE_BITS)) & ((1 << _TABLE_BITS) - 1)
        lag, seen[slot] = at - seen[slot], at
        if at < done or not shortest <= lag <= farthest or x[at] != x[at - lag]:
            continue
        start = stop = at
        while start > max(lag, done) and x[start - 1] == x[start - 1 - lag]:
            start -= 1
        while stop < len(x) and x[stop] == x[stop - lag]:
            stop += 1
        if stop - start >= shortest:
            found[count, 0], found[count, 1], found[count, 2] = start, stop, lag
            count += 1
            done = stop
    return found[:count]
