"""Buffers that were played again, told from synthesised tones, which also repeat exactly."""

from collections.abc import Iterator

import numpy as np

from plc.model.ar import burg
from plc.offline.detect import suspects
from plc.offline.detect.evidence import FLANK_S

_FARTHEST_S = 0.2  # longer than a driver's buffer, and shorter than a musical loop
_SHORTEST_BUFFER = 32  # samples; fewer can agree by chance
_MOST_LOOPS = 16  # more cycles with no seam are a beep
_ORDER, _SEAM_RATIO = 16, 3.0  # a copy's seam is this much less predictable than its source
_LINES, _PURE = 3, 0.999  # a cycle with this share of its power in so few lines is a tone's
_SEAM_SAMPLES, _SLIP_RATIO = 5, 30.0  # a slip stands out so far from all but so many samples
_CROWD = 2  # so many copies nearby at other lags show a synthesiser: a driver has one buffer size


def repeats(x: np.ndarray, rate: int, longest: int) -> Iterator[tuple[int, int]]:
    """The ranges of `x` that are copies of earlier audio by a fault."""
    reach, context = round(_FARTHEST_S * rate), round(FLANK_S * rate)
    copies = suspects.copies(x, int(suspects.SHORTEST_S * rate), reach)
    least = 2 * max(suspects.AUDIBLE, suspects.STEPS * suspects.grain(x))
    copies = copies[[_is_sound(x[start:stop], least) for start, stop, _ in copies]]
    starts, stops, lags = np.ascontiguousarray(copies.T)
    for start, stop, lag in copies.tolist():
        if stop - start > longest or start < context or stop == len(x):
            continue
        nearby = lags[np.searchsorted(stops, start - reach) : np.searchsorted(starts, stop + reach)]
        if np.count_nonzero(nearby != lag) >= _CROWD:
            is_fault = _is_slip(x, start, reach)
        else:
            is_fault = _is_buffer(x[start:stop], lag) or _has_seam(x, start, lag, context)
        if is_fault:
            yield start, stop


def _is_sound(copy: np.ndarray, least: float) -> bool:
    return bool(np.ptp(copy) >= least and np.count_nonzero(np.diff(copy)) >= len(copy) / 2)


def _is_buffer(copy: np.ndarray, lag: int) -> bool:
    """In noise a seam does not show, but only a buffer comes again a whole number of times."""
    loops, by_chance = divmod(len(copy), lag)
    if lag < _SHORTEST_BUFFER or not 1 <= loops <= _MOST_LOOPS or by_chance > 3:
        return False
    lines = np.sort(np.abs(np.fft.rfft(copy[:lag])[1:]) ** 2)
    return bool(lines[-_LINES:].sum() < _PURE * lines.sum())


def _has_seam(x: np.ndarray, start: int, lag: int, context: int) -> bool:
    a = burg(x[start - context : start], _ORDER)
    errors = np.abs(np.convolve(x[start - context : start + 3], a, "valid"))
    # A tone's second cycle copies its first, but there the source is what starts abruptly.
    source = x[max(0, start - lag - _ORDER) : start - lag + 3]
    usual = max(np.percentile(errors[:-3], 99), np.abs(np.convolve(source, a, "valid")).max())
    return bool(errors[-3:].max() > _SEAM_RATIO * usual)


def _is_slip(x: np.ndarray, start: int, reach: int) -> bool:
    """Whether one steady tone jumps in phase. A modem changes its tone often, or reverses it."""
    around = x[max(0, start - reach) : start + reach]
    # In a sine, the sum of a sample's two neighbours is a fixed multiple of it.
    sums, middles = around[2:] + around[:-2], around[1:-1]
    loud = np.abs(middles) >= np.abs(middles).max() / 2
    multiple = np.median(sums[loud] / middles[loud])
    usual = np.sort(np.abs(sums - multiple * middles))[-_SEAM_SAMPLES]
    first = multiple * x[start - 1] - x[start - 2]
    expected = np.array([first, multiple * first - x[start - 1]])
    jump, from_reversed = (np.abs(expected + sign * x[start : start + 2]).max() for sign in (-1, 1))
    return bool(min(jump, from_reversed) > _SLIP_RATIO * usual)
