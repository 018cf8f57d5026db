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
_STEPS, _COARSEST = 3, 1 / 128  # so is one in sound that spans only a few steps of 8-bit audio
_BESIDE_S = 0.005
_CLIPPED = 0.98  # of the nearby peak: a flat stretch up there is clipping or a square wave
_SMEAR_S = 0.0005  # around a dip: more takes in all of a codec's smear, and more good audio
_FARTHEST_COPY_S = 0.2  # longer than a driver's buffer, and shorter than a musical loop
_SHORTEST_BUFFER = 32  # samples; fewer can agree by chance
_SEAM_ORDER, _SEAM_RATIO = 16, 3.0  # a copy's seam is this much less predictable than its source
_STILL_ODDS = 1.5  # the network also knows 8-bit audio; finer audio is seldom still by itself
_MEANT_ODDS, _MOSTLY = -4.0, 0.75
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
    odds += _STILL_ODDS * (stillness > 0) * (_grain(x) < _DITHER)
    # A dip that is little more than a silence which was plainly meant is that silence's fades.
    for start, stop in ranges[(stillness == 2) & (odds < _MEANT_ODDS)]:
        around = (ranges[:, 0] <= start) & (stop <= ranges[:, 1])
        odds[around & (_MOSTLY * np.diff(ranges)[:, 0] < stop - start)] += _MEANT_ODDS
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
    # Where a steady tone resumes after a dropout, it copies itself from before the dropout.
    stops = np.array([found.stop for found in finds])
    finds = [
        found
        for found in finds
        if found.kind != "repeat" or not (np.abs(stops - found.start) < SHORTEST_S * rate).any()
    ]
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
    grain = _grain(x)
    exact, dithered = (_still(x, rate, tolerance, longest, grain) for tolerance in (0.0, _DITHER))
    dips = suspects.dips(slow, rate / step, longest // step, max(_AUDIBLE, _STEPS * grain) ** 2)
    still = np.concatenate([exact, dithered])
    stillness = np.repeat([2, 1, 0], [len(exact), len(dithered), len(dips)])
    offsets = np.append(x[still.sum(axis=1) // 2], np.zeros(len(dips)))
    ranges = np.concatenate([-(-still // step), dips])
    ranges, features = evidence.describe(slow, rate / step, ranges, offsets, stillness)
    return np.concatenate([still, step * ranges[len(still) :]]), offsets, stillness, features


def _grain(x: np.ndarray) -> float:
    """The smallest step between the values of `x`."""
    changes = np.abs(np.diff(x[:: len(x) // 20_000 + 1]))
    return changes.min(where=changes > 0, initial=_COARSEST)


def _still(x: np.ndarray, rate: int, tolerance: float, longest: int, grain: float) -> np.ndarray:
    """The still runs that have sound on both sides, and are not the flat top of that sound."""
    runs = suspects.still_runs(x, tolerance, int(SHORTEST_S * rate))
    runs = runs[(runs[:, 0] > 0) & (runs[:, 1] < len(x)) & (np.diff(runs)[:, 0] <= longest)]
    hop = round(evidence.FLANK_S * rate / 2)
    peaks = np.pad(np.maximum.reduceat(np.abs(x), np.arange(0, len(x), hop)), 2)
    nearby = peaks[(runs // hop)[:, :, None] + np.arange(5)].max(axis=(1, 2))
    runs = runs[(nearby > 3 * _AUDIBLE) & (np.abs(x[runs[:, 0]]) < _CLIPPED * nearby)]
    # Sound that moves by only a step or two beside a run may have come to rest by itself.
    beside = np.arange(round(_BESIDE_S * rate))
    sides = x.take([runs[:, :1] - 1 - beside, runs[:, 1:] + beside], mode="clip")
    moves = np.abs(sides - x[runs[:, :1]]).max(axis=2).min(axis=0)
    return runs[moves > _STEPS * grain]


def _repeats(x: np.ndarray, rate: int, longest: int) -> list[Find]:
    """Exact copies of earlier audio, but not the cycles of a synthesised tone."""
    shortest = int(SHORTEST_S * rate)
    finds, context = [], round(evidence.FLANK_S * rate)
    for start, stop, lag in suspects.copies(x, shortest, round(_FARTHEST_COPY_S * rate)).tolist():
        copy, past = x[start:stop], x[max(0, start - context) : start]
        if len(copy) > longest or len(past) < context or stop == len(x):
            continue
        if (
            np.ptp(copy) < 2 * max(_AUDIBLE, _STEPS * _grain(past))
            or np.count_nonzero(np.diff(copy)) < len(copy) / 2
        ):
            continue
        a = burg(past, _SEAM_ORDER)
        errors = np.abs(np.convolve(x[start - context : start + 3], a, "valid"))
        # A tone's second cycle copies its first, but there the source is what starts abruptly.
        source = x[max(0, start - lag - _SEAM_ORDER) : start - lag + 3]
        usual = max(np.percentile(errors[:-3], 99), np.abs(np.convolve(source, a, "valid")).max())
        # In noise a seam does not show, but only a buffer comes again exactly once.
        once = lag >= _SHORTEST_BUFFER and 0 <= len(copy) - lag <= 3
        if once or errors[-3:].max() > _SEAM_RATIO * usual:
            finds.append(Find(start, stop, _CERTAIN, "repeat"))
    return finds
