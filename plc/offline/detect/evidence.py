"""What tells a dropout from a natural dip, a fade or a gate, and the small network that weighs it.

Natural sound does not stop dead: a predictor that is fitted before a dropout expects the sound to
go on, and one fitted after it, backwards, expects the same.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plc.model.ar import short_burg
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Flags, Ints2

WEIGHTS = Path(__file__).with_name("weights.npz")
FLANK_S = 0.04  # the sound that is examined on each side
_ZONES_MS = (0.0, 0.25, 0.75, 2.0, 5.0, 15.0, 38.0)  # away from an edge; each zone gives a level
_ORDER_MS, _FIT_MS = 1.5, 20.0  # of the predictor
_SEARCH_MS = 0.75  # how far an edge may lie from where the envelope put it
_INSIDE_MS = 4.0  # of the suspect is examined with each edge
_HISS = 0.005  # added before the fit, so that an empty band does not decide
_NOISE = np.random.default_rng(0).standard_normal(1024)
_FRAME_S, _FRAMES = 0.01, 40  # the wider surroundings, whose quiet frames show the background
_TINY = 1e-12
_SIDE = 2 * len(_ZONES_MS) + 7  # powers measured at each edge
_RANGE = 7.0  # decades below the flanks' power at which a level counts as nothing


@kernel
def _measure_edge(
    z: Doubles, noise: Doubles, length: int, search: int, ms: float, out: Doubles
) -> float:
    """Fill `out` with powers for a flank that runs into a suspect. Returns the edge's shift.

    With e the prediction error, and v_t the error had all before t been silent, the edge is the t
    at which the sum of e^2 - v_t^2 is largest.
    """
    edge, order, fit = len(z) - round(_INSIDE_MS * ms), round(_ORDER_MS * ms), round(_FIT_MS * ms)
    first, end = edge - search, edge + min(length, search + order)
    sums, slopes = np.zeros(len(z) + 1), np.zeros(len(z) + 1)
    for t in range(1, len(z)):
        sums[t + 1], slopes[t + 1] = sums[t] + z[t] ** 2, slopes[t] + (z[t] - z[t - 1]) ** 2
    hiss = _HISS * np.sqrt((sums[first] - sums[first - fit]) / fit)
    past = np.empty((1, fit))
    for t in range(fit):
        past[0, t] = z[first - fit + t] + hiss * noise[t]
    a = short_burg(past, order)
    e = np.zeros(len(z))
    for k in range(order + 1):
        errors, earlier, tap = e[first - fit : end], z[first - fit - k :], a[k]
        for t in range(len(errors)):
            errors[t] += tap * earlier[t]
    usual = peak = 0.0
    for t in range(first - fit, first):
        usual, peak = usual + e[t] ** 2 / fit, max(peak, e[t] ** 2)

    v, best, cut = np.zeros(len(z)), -np.inf, edge
    for t in range(end - 1, first - 1, -1):
        natural = silenced = 0.0
        for k in range(end - t):
            v[t + k] += a[k] * z[t] if k <= order else 0.0
            natural, silenced = natural + e[t + k] ** 2, silenced + v[t + k] ** 2
        if t <= edge + min(search, length // 4) and natural - silenced > best:
            best, cut = natural - silenced, t
            out[0], out[1] = natural / order, silenced / order
    out[2], out[3], out[4] = usual, peak, 0.0
    for t in range(cut - order // 2, cut - 2):
        out[4] += e[t] ** 2 / (order // 2)

    width = min(length, round(_ORDER_MS * ms * 4))
    out[5] = out[6] = np.inf  # the flank's own deepest dip, as between the pulses of a voice
    for t in range(first - fit, first - width, 2):
        out[5] = min(out[5], (sums[t + width] - sums[t]) / width)
        out[6] = min(out[6], (slopes[t + width] - slopes[t]) / width)
    near = min(cut + min(length // 2, order), len(z))
    for zone in range(len(_ZONES_MS)):
        far = cut - round(_ZONES_MS[zone] * ms) + (zone == 0)
        out[7 + 2 * zone] = (sums[near] - sums[far]) / max(1, near - far)
        out[8 + 2 * zone] = (slopes[near] - slopes[far]) / max(1, near - far)
        near = far - (zone == 0)
    return cut - edge


@kernel
def _measure(
    x: Doubles,
    noise: Doubles,
    ranges: Ints2,
    offsets: Doubles,
    still: Flags,
    ms: float,
) -> Doubles2:
    powers = np.zeros((len(ranges), 2 * _SIDE + 4))
    flank = round(1000 * FLANK_S * ms)
    z = np.empty(flank + round(_INSIDE_MS * ms))
    for row in range(len(ranges)):
        start, stop = ranges[row, 0], ranges[row, 1]
        search = 1 if still[row] else round(_SEARCH_MS * ms)
        for side, (origin, step) in enumerate(((start - flank, 1), (stop - 1 + flank, -1))):
            for t in range(len(z)):
                z[t] = x[origin + step * t] - offsets[row]
            out = powers[row, side * _SIDE :]
            ranges[row, side] += step * int(_measure_edge(z, noise, stop - start, search, ms, out))
        for column, rim in ((-4, 2), (-2, (ranges[row, 1] - ranges[row, 0]) // 3)):
            start, stop = ranges[row, 0] + rim, ranges[row, 1] - rim
            for t in range(start, stop):
                powers[row, column] += (x[t] - offsets[row]) ** 2 / (stop - start)
                powers[row, column + 1] += (x[t] - x[t - 1]) ** 2 / (stop - start)
    return powers


def describe(
    x: np.ndarray, rate: float, ranges: np.ndarray, offsets: np.ndarray, stillness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (suspects, 2) ranges with their edges refined, and (suspects, features).

    `offsets` are the values that the suspects rest at. `stillness` is 2 for a constant, 1 for a
    constant under dither, and 0 for a dip. `rate` is 24 kHz at most.
    """
    margin = round(2 * FLANK_S * rate)
    ranges = ranges + margin
    x = np.pad(x, margin, "reflect")
    powers = _measure(x, _NOISE, ranges, offsets, stillness > 0, rate / 1000) + _TINY
    level = powers[:, [_SIDE - 4, 2 * _SIDE - 4]].mean(axis=1)  # 5 to 15 ms from the edges
    around = _surroundings(x, rate, ranges)
    relative = np.column_stack([powers, around + _TINY, offsets**2 + _TINY]) / level[:, None]
    length_s = (np.diff(ranges)[:, 0] / rate).clip(0.0005, 0.25)
    features = [np.log10(relative).clip(-_RANGE, 3), np.log10(length_s), stillness > 0, stillness]
    return ranges - margin, np.column_stack(features)


def _surroundings(x: np.ndarray, rate: float, ranges: np.ndarray) -> np.ndarray:
    """The usual and the background power on each side, of `x` and of its slope."""
    hop = round(_FRAME_S * rate)
    frames = x[: len(x) // hop * hop].reshape(-1, hop)
    columns = []
    for part in (frames, np.diff(frames)):
        power = np.pad(np.einsum("ij,ij->i", part, part) / hop, _FRAMES + 1, "reflect")
        sides = sliding_window_view(power, _FRAMES)[ranges // hop + np.array([0, _FRAMES + 2])]
        columns += [sides.mean(axis=2), np.sort(sides)[:, :, _FRAMES // 8]]
    return np.hstack(columns)


def log_odds(features: np.ndarray) -> np.ndarray:
    """(2, suspects): the log-odds that a dropout is there, and that the edges are its edges."""
    weights = _weights()
    first = np.maximum(features @ weights["w0"] + weights["b0"], 0)
    second = np.maximum(first @ weights["w1"] + weights["b1"], 0)
    return (second @ weights["w2"] + weights["b2"]).T


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as stored:
        return dict(stored)
