"""Pitch-period repetition, with a gliding period. Audio is float32 (channels, samples)."""

import numpy as np

from plc.model import ar
from plc.model.vectors import (
    add_correlation,
    at,
    copy,
    copy_reversed,
    exp,
    f32,
    padded,
    whole_lanes,
)
from transports.kernels import inner, kernel
from transports.kernels.types import Floats2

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
_REPEATED_S = 0.03  # the longest period, with room for its glide
_CYCLE_POINTS = 128
PAST_S = 0.056  # all that is read of the past
LEAST_FUTURE_S = 0.008

_TAPS, _PHASES = 8, 64
_OFFSETS = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
_FRACTIONAL_DELAYS = np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / (_TAPS + 1)) ** 2
_FRACTIONAL_DELAYS = (_FRACTIONAL_DELAYS / _FRACTIONAL_DELAYS.sum(axis=1)[:, None]).astype(f32)

# A period in samples, and the normalised correlation of its last cycle with the one before.
Period = tuple[float, float]


@kernel
def continue_pitch(past: Floats2, rate: int, life_s: float, fill: Floats2) -> Period:
    """Repeat the last period into `fill`, carrying on its trend. It falls e-fold in `life_s`."""
    now, similarity = _period(_backwards(past, 0, rate), rate, _COMPARED_S, True, 0.0, 1.0)
    change = 0.0
    for back_s, compared_s, whole, weight in _TREND:
        earlier = _backwards(past, round(back_s * rate), rate)
        then, alike = _period(earlier, rate, compared_s, whole, now, _TREND_RATIO)
        step = min(max(np.log(then / now), -_LARGEST_STEP), _LARGEST_STEP)
        change += weight * step * max(0.0, min(similarity, alike))
    lags, left, decay = np.empty(fill.shape[1]), 1.0, np.exp(-1 / (_TREND_LIFE_S * rate))
    for t in range(len(lags)):
        lags[t] = now * (1 + change * (_TREND_AT_ONCE + _TREND_LATER * (1 - left)))
        left *= decay
    repeated, fall = _repeat(past, rate, lags), f32(-1 / (life_s * rate))
    for channel in range(len(fill)):
        for t in range(len(lags)):
            fill[channel, t] = repeated[channel, t] * exp(fall * f32(np.int32(t)))
    return now, similarity


@kernel
def join_pitch(
    past: Floats2, future: Floats2, rate: int, compared_s: float, fill: Floats2
) -> tuple[Period, Period]:
    """Repeat periods into `fill` from both sides, along one glide that meets both in phase."""
    before = _backwards(past, 0, rate)
    left = _period(before, rate, compared_s, True, 0.0, 1.0)
    right = _period(future, rate, compared_s, True, 0.0, 1.0)
    if not 1 / _LARGEST_GLIDE < left[0] / right[0] < _LARGEST_GLIDE:
        like_left = _period(future, rate, compared_s, True, left[0], _LARGEST_GLIDE)
        like_right = _period(before, rate, compared_s, True, right[0], _LARGEST_GLIDE)
        if left[1] + like_left[1] > right[1] + like_right[1]:
            right = like_left
        else:
            left = like_right

    # Each period was measured some way outside the gap, so part of the glide lies outside too.
    outside = (left[0] + max(left[0], compared_s * rate)) / 2
    _glide(past, future, rate, left[0], right[0], outside, fill)
    return left, right


@inner
def _backwards(x: np.ndarray, skipped: int, rate: int) -> np.ndarray:
    """The end of x in reverse, without its last `skipped` samples."""
    held = min(x.shape[1], round(PAST_S * rate))
    out = np.empty((len(x), held - skipped), f32)
    for channel in range(len(x)):
        copy_reversed(x[channel, x.shape[1] - held : x.shape[1] - skipped], out[channel])
    return out


@inner
def _period(
    x: np.ndarray, rate: int, compared_s: float, whole: bool, near: float, ratio: float
) -> Period:
    """The period at the start of x; within `ratio` of `near`, unless that is 0.

    With `whole`, at least one period is compared, however short `compared_s` is.
    """
    compared = min(round(compared_s * rate), x.shape[1])
    longest = min(round(_LONGEST_S * rate), x.shape[1] - compared // 2 - 1)
    shortest = round(_SHORTEST_S * rate)
    if near:
        longest = min(longest, int(near * ratio) + 1)
        shortest = min(max(shortest, int(near / ratio)), longest)
    similarity = _similarities(x, shortest - 1, longest + 2, compared, whole)
    best, best_score, bias = longest, -np.inf, _SHORT_PERIOD_BIAS / rate
    for lag in range(shortest, longest + 1):
        score = similarity[lag] * (1.0 - bias * lag)
        if score > best_score and similarity[lag - 1] <= similarity[lag] >= similarity[lag + 1]:
            best, best_score = lag, score
    peak = np.float64(similarity[best])
    return best + _vertex(similarity[best - 1], peak, similarity[best + 1]), peak


@inner
def _similarities(x: np.ndarray, least: int, stop: int, compared: int, whole: bool) -> np.ndarray:
    """The normalised correlation of x's start with x, at each lag from `least` up to `stop`."""
    count = min(x.shape[1], stop + max(stop, compared))
    similarity, energy = np.zeros(stop + 8, f32), np.zeros(count + 1)
    signal = padded(count, x)
    for channel in range(len(x)):
        copy(x[channel, :count], signal)
        so_far = 0.0
        for t in range(count):
            so_far += np.float64(signal[t]) ** 2
            energy[t + 1] += so_far
        lags = similarity[least : least + whole_lanes(stop - least)]
        add_correlation(signal[least:], signal[:compared], lags)
        for t in range(compared, min(stop, count // 2) if whole else 0):
            first, sample = max(least, t + 1), signal[t]
            for i in range(min(stop, count - t) - first):
                similarity[at(first + i)] += sample * signal[at(t + first + i)]
    for lag in range(least, stop):
        span = min(max(lag if whole else 0, compared), count - lag)
        earlier = energy[lag + span] - energy[lag] + 1e-12 * energy[lag]
        similarity[lag] /= np.sqrt(f32(energy[span] * earlier)) + f32(1e-18)
    return similarity


@inner
def _vertex(below: float, peak: float, above: float) -> float:
    """Where the parabola through three neighbours tops, from the middle one."""
    curve = below - 2.0 * peak + above
    return min(0.5, max(-0.5, 0.5 * (below - above) / curve)) if curve < 0.0 else 0.0


@inner
def _repeat(past: np.ndarray, rate: int, lags: np.ndarray) -> np.ndarray:
    """Repeating the residual, not the waveform, leaves no step where the repetition starts."""
    fitted = np.empty((len(past), min(past.shape[1], round(_ENVELOPE_S * rate))))
    for channel in range(len(past)):
        copy(past[channel, -fitted.shape[1] :], fitted[channel])
    a = np.empty(_ENVELOPE_ORDER + 1, f32)
    copy(ar.short_burg(fitted, _ENVELOPE_ORDER), a)
    known = min(past.shape[1], round(_REPEATED_S * rate))
    last = ar.residual(a, past, known - _ENVELOPE_ORDER)
    drive, residual = np.empty((len(past), len(lags)), f32), np.zeros(known + len(lags), f32)
    for channel in range(len(past)):
        copy(last[channel], residual[_ENVELOPE_ORDER:])
        for t in range(len(lags)):
            source = known + t - max(min(lags[t], known - _TAPS), _TAPS)
            whole = int(source)
            phase, first = at((source - whole) * _PHASES + 0.5), whole - (_TAPS // 2 - 1)
            x = f32(0)
            for k in range(_TAPS):
                x += _FRACTIONAL_DELAYS[phase, k] * residual[at(first + k)]
            drive[channel, t] = residual[at(known + t)] = x
    return ar.driven(a, past, drive, len(lags))


@inner
def _arrival_phase(past: np.ndarray, future: np.ndarray, left: float, right: float) -> float:
    """The point of the past's last cycle, from 0 to 1, at which the future's first one starts."""
    points = _CYCLE_POINTS
    leaving, arriving = np.empty(2 * points, f32), np.empty(points, f32)
    match = np.zeros(points, f32)
    for channel in range(len(past)):
        for i in range(points):
            back = max(int((1 - i / points) * left + 0.5), 1)
            leaving[i] = leaving[points + i] = past[channel, -back]
            arriving[i] = future[channel, int(i / points * right + 0.5)]
        add_correlation(leaving, arriving, match)
    best = 0
    for i in range(points):
        best = i if match[i] > match[best] else best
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


@inner
def _glide(
    past: np.ndarray,
    future: np.ndarray,
    rate: int,
    left: float,
    right: float,
    outside: float,
    fill: np.ndarray,
) -> None:
    gap = fill.shape[1]
    slope = (1 / right - 1 / left) / (gap + 2 * outside)
    cycles = gap / left + slope * gap * (outside + gap / 2)
    slip = (_arrival_phase(past, future, left, right) - cycles + 0.5) % 1 - 0.5
    slip = min(max(slip, -0.3 * cycles), 0.3 * cycles)  # the phase must keep advancing
    phase, phase_back = np.empty(gap + 1), np.empty(gap + 1)
    for t in range(gap + 1):
        share = t / gap
        phase[t] = t / left + slope * t * (outside + t / 2) + slip * share**2 * (3 - 2 * share)
        phase_back[at(gap - t)] = cycles + slip - phase[t]
    mirrored = np.empty_like(future)
    for channel in range(len(future)):
        copy_reversed(future[channel], mirrored[channel])
    forwards = _repeat(past, rate, _lags(phase, left))
    backwards = _repeat(mirrored, rate, _lags(phase_back, right))
    for channel in range(len(fill)):
        for t in range(gap):
            one, other = forwards[channel, t], backwards[channel, at(gap - 1 - t)]
            fill[channel, t] = one + f32(np.int32(t)) / f32(gap) * (other - one)
