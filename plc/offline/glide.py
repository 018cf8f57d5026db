"""A first guess for sounds whose pitch moves, such as speech.

Each side of a gap is continued by its pitch period, then bent in time so that it arrives in phase
with the other side. Left unbent, the two continuations would cancel in the cross-fade.
"""

import numpy as np
from scipy import ndimage

from plc.model.ar import burg, extrapolate, synthesise
from plc.model.frames import runs

_PERIODS_S = (1 / 400, 1 / 55)
_MATCH_S = 0.005  # of the latest audio picks the period: shorter follows faster, and errs more
_ENVELOPE_S = 0.001  # the order of the filter that is excited by the repeated period
_PREDICTOR_S, _CONTEXT_S = 0.008, 0.020  # order and span of the AR predictor that is blended in
_PERIOD_SHARE = 0.7  # of the repeated period in that blend
_DECAY = 0.25  # each repeat is scaled by this power of the period's correlation
_MAX_BEND_S = 0.0025  # about half a period
_BEND_COST = 0.2  # correlation that the largest bend must gain over none
_MIN_LANDING = 0.3  # correlation with the far side, below which a bend would be chance
_LANDING_S = 0.008  # of the far side that the continuation is matched to
_BEND_SHAPE = 1.5  # 1 is a jump in pitch at the gap's start, 2 a steady glide


def glided(signal: np.ndarray, missing: np.ndarray, sample_rate: int) -> np.ndarray:
    """`signal` with each gap filled by the cross-fade of its two bent continuations."""
    forward = _continued(signal, missing, sample_rate)
    backward = _continued(signal[::-1], missing[::-1], sample_rate)[::-1]
    for start, stop in runs(missing):
        rise = (np.arange(stop - start) + 0.5) / (stop - start)
        rise = 1.0 if start == 0 else 0.0 if stop == len(signal) else rise
        forward[start:stop] += rise * (backward[start:stop] - forward[start:stop])
    return forward


def _continued(signal: np.ndarray, missing: np.ndarray, rate: int) -> np.ndarray:
    plain, bent = signal.copy(), signal.copy()
    landing, reach = round(_LANDING_S * rate), round(_MAX_BEND_S * rate)
    memory = round(2 * _CONTEXT_S * rate)
    gaps = runs(missing)
    for (start, stop), limit in zip(gaps, np.append(gaps[:, 0], len(signal))[1:], strict=True):
        past, gap = plain[max(0, start - memory) : start], stop - start
        ahead = _continuation(past, gap + reach + landing, rate)
        plain[start:stop] = ahead[:gap]
        future = signal[stop : min(stop + landing, limit)]
        bent[start:stop] = _bend(ahead, gap, future, min(reach, gap // 4))
    return bent


def _continuation(past: np.ndarray, samples: int, rate: int) -> np.ndarray:
    recent = past[-round(_CONTEXT_S * rate) :]
    order = min(round(_PREDICTOR_S * rate), len(recent) // 2)
    predicted = extrapolate(burg(recent, order), past, samples)
    shortest, longest = (round(period * rate) for period in _PERIODS_S)
    match = round(_MATCH_S * rate)
    if len(past) < longest + match:
        return predicted
    likeness, energies = _likeness(past[-longest - match :], past[-match:], np.ones(match))
    likeness, energies = likeness[::-1], energies[::-1]
    period = shortest + int(np.argmax(likeness[shortest:]))
    gain = min(1.0, np.sqrt(energies[0] / energies[period])) * max(likeness[period], 0.0) ** _DECAY
    a = burg(recent, round(_ENVELOPE_S * rate))
    residual = np.convolve(past[1 - period - len(a) :], a, "valid")
    excitation = np.resize(residual, samples) * gain ** (1 + np.arange(samples) // period)
    return predicted + _PERIOD_SHARE * (synthesise(a, past, excitation) - predicted)


def _bend(ahead: np.ndarray, gap: int, future: np.ndarray, reach: int) -> np.ndarray:
    """The first `gap` samples of `ahead`, resampled so that what follows them matches `future`."""
    if reach == 0 or len(future) < reach:
        return ahead[:gap]
    taper = np.cos(0.5 * np.pi * np.arange(len(future)) / len(future)) ** 2
    likeness, _ = _likeness(ahead[gap - reach : gap + reach + len(future)], future, taper)
    shifts = np.arange(-reach, reach + 1)
    best = np.argmax(likeness - _BEND_COST * (shifts / reach) ** 2)
    if likeness[best] < _MIN_LANDING:
        return ahead[:gap]
    times = np.arange(gap)
    bent = times + shifts[best] * (times / gap) ** _BEND_SHAPE
    return ndimage.map_coordinates(ahead, bent[None], mode="mirror")


def _likeness(
    signal: np.ndarray, pattern: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The normalised correlation of `pattern` with each place in `signal`, and each's energy."""
    energies = np.correlate(signal**2, taper) + 1e-30
    scale = np.sqrt(energies * (pattern**2 @ taper + 1e-30))
    return np.correlate(signal, pattern * taper) / scale, energies
