"""The dropouts of one channel of a stretch of audio that fits in memory."""

from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from plc.model.ar import burg
from plc.offline.detect import evidence, suspects

SHORTEST_S = 0.001
_ANALYSIS_HZ = 16_000  # codecs keep the waveform best below 8 kHz, and fewer samples are quicker
_DITHER = 2.5 / 32768  # the span of triangular dither at 16 bits
_AUDIBLE = 1e-3  # of full scale: a dropout in quieter sound is left alone
_CLIPPED = 0.98  # of the nearby peak: a flat stretch up there is clipping or a square wave
_SMEAR_S = 0.0005  # around a dip: more takes in all of a codec's smear, and more good audio
_FARTHEST_COPY_S = 0.2  # longer than a driver's buffer, and shorter than a musical loop
_SEAM_ORDER, _SEAM_RATIO = 16, 3.0  # a copy's seam is this much less predictable than its source
_CERTAIN, _LEAST_EDGE_ODDS = 20.0, -2.5  # log-odds


class Find(NamedTuple):
    start: int
    stop: int
    log_odds: float
    kind: str  # "silence", "hold", "dip" or "repeat"


def find(x: np.ndarray, rate: int, longest: int, least_odds: float) -> list[Find]:
    """The likeliest readings of `x` that do not overlap, down to `least_odds`."""
    ranges, offsets, stillness, features = examine(x, rate, longest)
    odds, edge_odds = evidence.log_odds(features)
    likely = (odds >= least_odds) & (edge_odds >= _LEAST_EDGE_ODDS)
    doubt = np.logaddexp(0, -odds) + np.logaddexp(0, -edge_odds)
    # A still run with the right edges is exact to the sample, so it goes before any dip.
    order = np.lexsort((doubt, -stillness * (edge_odds > 0)))
    smear = round(_SMEAR_S * rate)
    finds = _repeats(x, rate, longest)
    for row in order[likely[order]]:
        start, stop = ranges[row].tolist()
        if stillness[row]:
            kind = "hold" if abs(offsets[row]) > _DITHER else "silence"
            finds.append(Find(start + (kind == "hold"), stop, odds[row], kind))
        else:
            finds.append(Find(max(0, start - smear), min(len(x), stop + smear), odds[row], "dip"))
    taken, kept = np.zeros(len(x), bool), []
    for found in finds:
        if not taken[found.start : found.stop].any():
            taken[found.start : found.stop] = True
            kept.append(found)
    return sorted(kept)


def examine(
    x: np.ndarray, rate: int, longest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Every suspect's range, offset, stillness and features, as `evidence.describe` has them."""
    step = max(1, round(rate / _ANALYSIS_HZ))
    slow = resample_poly(x, 1, step) if step > 1 else x
    exact, dithered = (_still(x, rate, tolerance, longest) for tolerance in (0.0, _DITHER))
    dips = suspects.dips(slow, rate / step, longest // step, _AUDIBLE**2)
    still = np.concatenate([exact, dithered])
    stillness = np.repeat([2, 1, 0], [len(exact), len(dithered), len(dips)])
    offsets = np.append(x[still.sum(axis=1) // 2], np.zeros(len(dips)))
    ranges = np.concatenate([-(-still // step), dips])
    ranges, features = evidence.describe(slow, rate / step, ranges, offsets, stillness)
    return np.concatenate([still, step * ranges[len(still) :]]), offsets, stillness, features


def _still(x: np.ndarray, rate: int, tolerance: float, longest: int) -> np.ndarray:
    """The still runs that have sound on both sides, and are not the flat top of that sound."""
    runs = suspects.still_runs(x, tolerance, int(SHORTEST_S * rate))
    runs = runs[(runs[:, 0] > 0) & (runs[:, 1] < len(x)) & (np.diff(runs)[:, 0] <= longest)]
    hop = round(evidence.FLANK_S * rate / 2)
    peaks = np.pad(np.maximum.reduceat(np.abs(x), np.arange(0, len(x), hop)), 2)
    nearby = peaks[(runs // hop)[:, :, None] + np.arange(5)].max(axis=(1, 2))
    return runs[(nearby > 3 * _AUDIBLE) & (np.abs(x[runs[:, 0]]) < _CLIPPED * nearby)]


def _repeats(x: np.ndarray, rate: int, longest: int) -> list[Find]:
    """Exact copies of earlier audio, but not the cycles of a synthesised tone."""
    shortest = int(SHORTEST_S * rate)
    finds, context = [], round(evidence.FLANK_S * rate)
    for start, stop, lag in suspects.copies(x, shortest, round(_FARTHEST_COPY_S * rate)).tolist():
        copy, past = x[start:stop], x[max(0, start - context) : start]
        if len(copy) > longest or len(past) < context or stop == len(x):
            continue
        if np.ptp(copy) < 2 * _AUDIBLE or np.count_nonzero(np.diff(copy)) < len(copy) / 2:
            continue
        a = burg(past, _SEAM_ORDER)
        errors = np.abs(np.convolve(x[start - context : start + 3], a, "valid"))
        # A tone's second cycle copies its first, but there the source is what starts abruptly.
        source = x[max(0, start - lag - _SEAM_ORDER) : start - lag + 3]
        usual = max(np.percentile(errors[:-3], 99), np.abs(np.convolve(source, a, "valid")).max())
        # In noise a seam does not show, but only a buffer comes again exactly once.
        once = 0 <= len(copy) - lag <= 3
        if once or errors[-3:].max() > _SEAM_RATIO * usual:
            finds.append(Find(start, stop, _CERTAIN, "repeat"))
    return finds
