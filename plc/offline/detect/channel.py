"""The dropouts of one channel of a stretch of audio that fits in memory."""

from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from plc.offline.detect import evidence, suspects
from plc.offline.detect.repeats import repeats
from plc.offline.detect.suspects import AUDIBLE, DITHER, SHORTEST_S, STEPS

_ANALYSIS_HZ = 16_000  # codecs keep the waveform best below 8 kHz, and fewer samples are quicker
_BESIDE_S = 0.005
_CLIPPED = 0.98  # of the nearby peak: a flat stretch up there is clipping or a square wave
_SMEAR_S = 0.0005  # around a dip: more takes in all of a codec's smear, and more good audio
_FEWEST_ZEROS = 16  # samples; quiet audio has shorter runs of its own
_MOST_ZEROS_BESIDE = 0.2  # a higher share finds denser crackle, and takes pulses for it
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
    odds += _STILL_ODDS * (stillness > 0) * (suspects.grain(x) < DITHER)
    # A dip that is little more than a silence which was plainly meant is that silence's fades.
    for start, stop in ranges[(stillness == 2) & (odds < _MEANT_ODDS)]:
        around = (ranges[:, 0] <= start) & (stop <= ranges[:, 1])
        odds[around & (_MOSTLY * np.diff(ranges)[:, 0] < stop - start)] += _MEANT_ODDS
    likely = (odds >= least_odds) & (edge_odds >= _LEAST_EDGE_ODDS)
    doubt = np.logaddexp(0, -odds) + np.logaddexp(0, -edge_odds)
    # A still run with the right edges is exact to the sample, so it goes before any dip.
    order = np.lexsort((doubt, -stillness * (edge_odds > 0)))
    smear = round(_SMEAR_S * rate)
    finds = [Find(*span, _CERTAIN, "repeat") for span in repeats(x, rate, longest)]
    finds += [Find(start, stop, _CERTAIN, "silence") for start, stop in _brief_zeros(x, rate)]
    for row in order[likely[order]]:
        start, stop = ranges[row].tolist()
        if stillness[row]:
            kind = "hold" if abs(offsets[row]) > DITHER else "silence"
            finds.append(Find(start + (kind == "hold"), stop, odds[row], kind))
        else:
            finds.append(Find(max(0, start - smear), min(len(x), stop + smear), odds[row], "dip"))
    # Where a steady tone resumes after a dropout, it copies itself from before the dropout.
    stops = np.array([found.stop for found in finds if found.log_odds > 0])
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
    grain = suspects.grain(x)
    lengths = range(int(SHORTEST_S * rate), longest + 1)
    exact, dithered = (_still(x, rate, tolerance, lengths, grain) for tolerance in (0.0, DITHER))
    dips = suspects.dips(slow, rate / step, longest // step, max(AUDIBLE, STEPS * grain) ** 2)
    still = np.concatenate([exact, dithered])
    stillness = np.repeat([2, 1, 0], [len(exact), len(dithered), len(dips)])
    offsets = np.append(x[still.sum(axis=1) // 2], np.zeros(len(dips)))
    ranges = np.concatenate([-(-still // step), dips])
    ranges, features = evidence.describe(slow, rate / step, ranges, offsets, stillness)
    return np.concatenate([still, step * ranges[len(still) :]]), offsets, stillness, features


def _still(x: np.ndarray, rate: int, tolerance: float, lengths: range, grain: float) -> np.ndarray:
    """The still runs that have sound on both sides, and are not the flat top of that sound."""
    runs = suspects.still_runs(x, tolerance, lengths.start)
    runs = runs[(runs[:, 0] > 0) & (runs[:, 1] < len(x)) & (np.diff(runs)[:, 0] < lengths.stop)]
    hop = round(evidence.FLANK_S * rate / 2)
    peaks = np.pad(np.maximum.reduceat(np.abs(x), np.arange(0, len(x), hop)), 2)
    nearby = peaks[(runs // hop)[:, :, None] + np.arange(5)].max(axis=(1, 2))
    runs = runs[(nearby > 3 * AUDIBLE) & (np.abs(x[runs[:, 0]]) < _CLIPPED * nearby)]
    # Sound that moves by only a step or two beside a run may have come to rest by itself.
    beside = np.arange(round(_BESIDE_S * rate))
    sides = x.take([runs[:, :1] - 1 - beside, runs[:, 1:] + beside], mode="clip")
    moves = np.abs(sides - x[runs[:, :1]]).max(axis=2).min(axis=0)
    return runs[moves > STEPS * grain]


def _brief_zeros(x: np.ndarray, rate: int) -> list[list[int]]:
    """Runs too short for the network. Sound that is rough on both sides never rests so long."""
    grain, side = max(suspects.grain(x), 1 / 32768), np.arange(-1, _FEWEST_ZEROS)
    runs = _still(x, rate, 0.0, range(_FEWEST_ZEROS, int(SHORTEST_S * rate)), grain)
    runs = runs[x[runs[:, 0]] == 0]
    sides = x.take([runs[:, :1] - 1 - side, runs[:, 1:] + side], mode="clip")
    is_rough = np.abs(np.diff(sides, 2)).max(axis=2).min(axis=0) > STEPS * grain
    # Pulses and rectified tones rest in every cycle.
    side = np.arange(round(_BESIDE_S * rate))
    sides = x.take([runs[:, :1] - 1 - side, runs[:, 1:] + side], mode="clip")
    return runs[is_rough & (np.mean(sides == 0, axis=(0, 2)) < _MOST_ZEROS_BESIDE)].tolist()


def roughness(x: np.ndarray, rate: int, start: int, stop: int) -> float:
    """The usual curvature in a range, as a share of that on its smoother side, or NaN.

    A filter rings on into a dropout and may keep it loud, but only with a smooth curve.
    """
    flank, rim = round(_BESIDE_S * rate), min(round(_SMEAR_S * rate), (stop - start) // 4)
    parts = x[start + rim : stop - rim], x[max(0, start - flank) : start], x[stop : stop + flank]
    if min(map(len, parts)) < 3:
        return np.nan
    inside, *sides = (np.median(np.abs(np.diff(part, 2))) for part in parts)
    return float(inside / min(sides)) if min(sides) > 0 else np.nan
