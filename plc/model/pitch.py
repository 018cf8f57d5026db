"""Pitch-period repetition, with a gliding period. Audio is (channels, samples)."""

import math
from typing import NamedTuple

import numpy as np

from plc.model.ar import short_burg, synthesise
from plc.model.jit import inner, kernel
from plc.model.vectors import add_correlation, copy, dot

_SHORTEST_S, _LONGEST_S = 0.002, 0.019  # periods searched: 500 Hz down to 53 Hz
_COMPARED_S = 0.008  # the least audio compared; less follows a glide, more resists noise
_SHORT_PERIOD_BIAS = 8.0  # similarity given up a second of period, against picking a multiple
# How the period has been moving says how it will move. Each row measures it once more, as (seconds
# back, seconds compared, whether at least a period is compared, weight). The weights were fitted to
# the changes of period that best continued 15,000 voiced moments of the shaping's training speech.
_TREND = (
    (0.0, 0.002, True, 1.1),
    (0.0, 0.0035, False, 1.2),
    (0.01, 0.008, True, -0.65),
    (0.0175, 0.008, True, -0.4),
)
_TREND_RATIO, _LARGEST_STEP = 1.12, 0.06  # how far off each is looked for, and how far it counts
_TREND_LIFE_S = 0.02  # how long a trend goes on
_TREND_AT_ONCE, _TREND_LATER = 0.23, 1.22  # shares of the change; together they make 1 after a life
_LARGEST_GLIDE = 1.28  # a larger ratio of periods across a gap is taken as an octave error
_ENVELOPE_ORDER, _ENVELOPE_S = 16, 0.025  # the filter whose residual is repeated
_CYCLE_POINTS = 128
PAST_S = 0.056  # all that is read of the past
LEAST_FUTURE_S = 0.008

_TAPS, _PHASES = 8, 64
_OFFSETS = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
_FRACTIONAL_DELAYS = np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / (_TAPS + 1)) ** 2
_FRACTIONAL_DELAYS /= _FRACTIONAL_DELAYS.sum(axis=1, keepdims=True)


class Period(NamedTuple):
    samples: float
    similarity: float  # normalised correlation of the last period with the one before


def last_period(
    x: np.ndarray,
    rate: int,
    compared_s: float,
    near: float | None = None,
    ratio: float = 1.0,
    whole: bool = True,
) -> Period:
    """The period at the end of x; within `ratio` of `near`, if that is given.

    With `whole`, at least one period is compared, however short `compared_s` is.
    """
    compared = min(round(compared_s * rate), x.shape[1])
    longest = min(round(_LONGEST_S * rate), x.shape[1] - compared // 2 - 1)
    shortest = round(_SHORTEST_S * rate)
    if near is not None:
        longest = min(longest, int(near * ratio) + 1)
        shortest = min(max(shortest, int(near / ratio)), longest)
    return Period(*_best_lag(x, shortest, longest, compared, whole, _SHORT_PERIOD_BIAS / rate))


def continue_pitch(past: np.ndarray, rate: int, samples: int) -> tuple[np.ndarray, Period]:
    """Repeat the last period for `samples`, carrying on its recent trend."""
    past = past[:, -round(PAST_S * rate) :]
    now, change = last_period(past, rate, _COMPARED_S), 0.0
    for back_s, compared_s, whole, weight in _TREND:
        x = past[:, : past.shape[1] - round(back_s * rate)]
        then = last_period(x, rate, compared_s, now.samples, _TREND_RATIO, whole)
        step = min(max(math.log(then.samples / now.samples), -_LARGEST_STEP), _LARGEST_STEP)
        change += weight * step * max(0.0, min(now.similarity, then.similarity))
    progress = -np.expm1(np.arange(samples) / (-_TREND_LIFE_S * rate))
    return _repeat(
        past, rate, now.samples * (1 + change * (_TREND_AT_ONCE + _TREND_LATER * progress))
    ), now


def join_pitch(
    past: np.ndarray, gap: int, future: np.ndarray, rate: int, compared_s: float
) -> tuple[np.ndarray, Period, Period]:
    """Repeat periods inwards from both sides, along one glide that meets both in phase."""
    past, mirrored = past[:, -round(PAST_S * rate) :], future[:, ::-1]
    left, right = last_period(past, rate, compared_s), last_period(mirrored, rate, compared_s)
    if not 1 / _LARGEST_GLIDE < left.samples / right.samples < _LARGEST_GLIDE:
        like_left = last_period(mirrored, rate, compared_s, left.samples, _LARGEST_GLIDE)
        like_right = last_period(past, rate, compared_s, right.samples, _LARGEST_GLIDE)
        if left.similarity + like_left.similarity > right.similarity + like_right.similarity:
            right = like_left
        else:
            left = like_right

    # Each period was measured some way outside the gap, so part of the glide lies outside too.
    outside = (left.samples + max(left.samples, compared_s * rate)) / 2
    return _glide(past, gap, mirrored, rate, left.samples, right.samples, outside), left, right


@inner
def _vertex(below: float, peak: float, above: float) -> float:
    """Where the parabola through three neighbours tops, from the middle one."""
    curve = below - 2.0 * peak + above
    return min(0.5, max(-0.5, 0.5 * (below - above) / curve)) if curve < 0.0 else 0.0


@inner
def _repeat_residual(a: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    known = len(x)
    residual = np.zeros(known + len(lags))
    add_correlation(x, a[::-1].copy(), residual[len(a) - 1 : known])
    for t in range(len(lags)):
        source = known + t - max(min(lags[t], known - _TAPS), _TAPS)
        whole = int(source)
        taps = _FRACTIONAL_DELAYS[int((source - whole) * _PHASES + 0.5)]
        around = residual[whole - (_TAPS // 2 - 1) :]
        total = 0.0
        for k in range(_TAPS):
            total += taps[k] * around[k]
        residual[known + t] = total
    return residual[known:]


@kernel("f8[:, ::1](f8[:, :], i8, f8[::1])")
def _repeat(past: np.ndarray, rate: int, lags: np.ndarray) -> np.ndarray:
    """Repeating the residual, not the waveform, leaves no step where the repetition starts."""
    a = short_burg(past[:, -round(_ENVELOPE_S * rate) :].copy(), _ENVELOPE_ORDER)
    out = np.empty((len(past), len(lags)))
    for channel in range(len(past)):
        x = past[channel].copy()
        copy(synthesise(a, x, _repeat_residual(a, x, lags)), out[channel])
    return out


@inner
def _arrival_phase(past: np.ndarray, mirrored: np.ndarray, left: float, right: float) -> float:
    """The point of the past's last cycle, from 0 to 1, at which the future's first one starts."""
    points = _CYCLE_POINTS
    leaving, arriving, match = np.empty(2 * points), np.empty(points), np.zeros(points)
    for channel in range(len(past)):
        for i in range(points):
            leaving[i] = leaving[points + i] = past[
                channel, min(round((i / points - 1) * left), -1)
            ]
            arriving[i] = mirrored[channel, -1 - round(i / points * right)]
        add_correlation(leaving, arriving, match)
    best = int(match.argmax())
    return (best + _vertex(match[best - 1], match[best], match[(best + 1) % points])) / points


@inner
def _lags(phase: np.ndarray, period: float) -> np.ndarray:
    """How long ago the rising phase was one cycle less. Before its start, `period` holds."""
    lags, ago = np.empty(len(phase) - 1), 0
    for t in range(len(lags)):
        wanted = phase[t] - 1
        if wanted <= 0:
            lags[t] = t - wanted * period
            continue
        while phase[ago + 1] < wanted:
            ago += 1
        lags[t] = t - ago - (wanted - phase[ago]) / (phase[ago + 1] - phase[ago])
    return lags


@kernel("f8[:, ::1](f8[:, :], i8, f8[:, :], i8, f8, f8, f8)")
def _glide(
    past: np.ndarray,
    gap: int,
    mirrored: np.ndarray,
    rate: int,
    left: float,
    right: float,
    outside: float,
) -> np.ndarray:
    slope = (1 / right - 1 / left) / (gap + 2 * outside)
    cycles = gap / left + slope * gap * (outside + gap / 2)
    slip = (_arrival_phase(past, mirrored, left, right) - cycles + 0.5) % 1 - 0.5
    slip = min(max(slip, -0.3 * cycles), 0.3 * cycles)  # the phase must keep advancing
    phase, phase_back = np.empty(gap + 1), np.empty(gap + 1)
    for t in range(gap + 1):
        share = t / gap
        phase[t] = t / left + slope * t * (outside + t / 2) + slip * share**2 * (3 - 2 * share)
        phase_back[gap - t] = cycles + slip - phase[t]
    fill = _repeat(past, rate, _lags(phase, left))
    backwards = _repeat(mirrored, rate, _lags(phase_back, right))
    for channel in range(len(fill)):
        for t in range(gap):
            fill[channel, t] += t / gap * (backwards[channel, gap - 1 - t] - fill[channel, t])
    return fill


@kernel("UniTuple(f8, 2)(f8[:, :], i8, i8, i8, b1, f8)")
def _best_lag(
    x: np.ndarray, shortest: int, longest: int, compared: int, whole: bool, bias: float
) -> tuple[float, float]:
    count = min(x.shape[1], longest + 1 + max(longest + 1, compared))
    similarity, energy = np.zeros(longest + 2), np.zeros(count + 1)  # of the newest samples
    back = np.empty(count)
    for channel in range(len(x)):
        copy(x[channel, ::-1][:count], back)
        total = 0.0
        for t in range(count):
            total += back[t] * back[t]
            energy[t + 1] += total
        for lag in range(shortest - 1, longest + 2):
            similarity[lag] += dot(back[: min(max(lag * whole, compared), count - lag)], back[lag:])
    for lag in range(shortest - 1, longest + 2):
        span = min(max(lag * whole, compared), count - lag)
        earlier = energy[lag + span] - energy[lag] + 1e-12 * energy[lag]
        similarity[lag] /= np.sqrt(energy[span] * earlier) + 1e-30
    best, best_score = longest, -np.inf
    for lag in range(shortest, longest + 1):
        score = similarity[lag] * (1.0 - bias * lag)
        if score > best_score and similarity[lag - 1] <= similarity[lag] >= similarity[lag + 1]:
            best, best_score = lag, score
    peak = similarity[best]
    return best + _vertex(similarity[best - 1], peak, similarity[best + 1]), peak
