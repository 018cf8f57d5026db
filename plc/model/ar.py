"""Autoregressive models: sum_k a[k] x[t - k] = e[t], with a[0] = 1.

Fits need float64. Filtering with their result is sound in float32, and twice as fast.
"""

import numpy as np

from plc.model.fourier import size_for
from plc.model.vectors import (
    LANES,
    add_correlation,
    at,
    copy,
    copy_reversed,
    four_taps,
    padded,
    whole_lanes,
)
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Floats, Floats2

# White noise this far below the signal keeps the fit stable on DC and on empty bands.
_NOISE_FLOOR = 1e-9
_DIRECT_PRODUCTS = 1_000_000  # up to here, summing the lags is quicker than two calls of the FFT


def burg(x: np.ndarray, order: int) -> np.ndarray:
    """Burg's predictor a (order + 1,), in O(order^2) after one FFT.

    x is (samples,), or (signals, samples) for one predictor that serves them all. The order is
    capped at samples - 1.
    """
    x = np.array(x, np.float64, order="C", ndmin=2)
    order = max(0, min(order, x.shape[1] - 1))
    if order == 0:
        return np.ones(1)
    if x.size * order <= _DIRECT_PRODUCTS:
        return short_burg(x, order)
    needed = x.shape[1] + order + 1
    size = min(size_for(needed), 3 * size_for(-(-needed // 3)), 5 * size_for(-(-needed // 5)))
    spectrum = np.fft.rfft(x, size)
    lags = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), size)[: order + 2]
    return _burg_from_lags(x, lags, order)


@kernel
def _burg_from_lags(x: Doubles2, lags: Doubles, order: int) -> Doubles:
    """Vos's form of Burg's recursion.

    With R the summed forward and backward covariance of x, it tracks g = R a, from which each
    reflection is -(Ja . g) / (a . g). R loses one outer product at each end of x per order.
    """
    signals, count = x.shape
    reverse = np.empty((signals, count))
    for s in range(signals):
        copy_reversed(x[s], reverse[s])
    a = np.zeros(order + 2)
    a_mirror = np.zeros(order + 2)  # mirrors are right-aligned, so that loops run forwards
    g = np.zeros(order + 2)
    g_mirror = np.zeros(order + 2)
    row = np.zeros(order + 2)  # R's last row without its diagonal, right-aligned
    last = order + 1
    a[0] = a_mirror[last] = 1.0
    ends = 0.0
    for s in range(signals):
        ends += x[s, 0] ** 2 + reverse[s, 0] ** 2
    g[0] = g_mirror[last] = 2.0 * (1.0 + _NOISE_FLOOR) * lags[0] - ends
    g[1] = g_mirror[last - 1] = row[last] = 2.0 * lags[1]
    for m in range(1, order + 1):
        back, inside = last - m, count - 1 - m  # where the mirrors start, and x's last m + 1
        cross = energy = 0.0
        for i in range(m + 1):
            cross += a_mirror[at(back + i)] * g[i]
            energy += a[i] * g[i]
        if not abs(cross) < energy:
            break
        reflection = -cross / energy
        for i in range(m + 1):
            ahead, behind = a[i], a_mirror[at(back + i)]
            a[i] = ahead + reflection * behind
            a_mirror[at(back + i)] = behind + reflection * ahead
        row[back] = 2.0 * lags[m + 1]
        for s in range(signals):
            forward = backward = 0.0
            for i in range(m + 1):
                forward += a[i] * reverse[s, at(inside + i)]
                backward += a[i] * x[s, at(inside + i)]
            for i in range(m + 1):
                lost = forward * reverse[s, at(inside + i)] + backward * x[s, at(inside + i)]
                g[i] += reflection * g_mirror[at(back + i)] - lost
            reflection = 0.0  # g takes it once
            first, final = x[s, m], reverse[s, m]
            for i in range(m):
                row[at(back + 1 + i)] -= x[s, i] * first + reverse[s, i] * final
        corner = 0.0
        for i in range(m + 1):
            g_mirror[at(back + i)] = g[at(m - i)]
            corner += row[at(back + i)] * a[i]
        g[m + 1] = g_mirror[back - 1] = corner
    return a[: order + 1].copy()


@kernel
def short_burg(x: Doubles2, order: int) -> Doubles:
    """`burg` with no FFT, for x (signals, samples) with more samples than the order."""
    lags, signal = np.zeros(whole_lanes(order + 2)), padded(x.shape[1], x)
    for s in range(len(x)):
        copy(x[s], signal)
        add_correlation(signal, x[s], lags)
    return _burg_from_lags(x, lags, order)


@kernel
def levinson(column: Doubles, errors: Doubles) -> Doubles:
    """The predictor a with toeplitz(column) @ a = (e, 0, ..., 0). `errors` gets each order's e.

    The recursion stops early, leaving zeros, if rounding makes the matrix indefinite.
    """
    size = len(column)
    reverse = np.empty(size)
    copy_reversed(column, reverse)
    # a is held as its first half and its second half reversed, so that one forward loop over
    # half the order updates it and sums the next residue. The second half grows leftwards.
    front = np.zeros(size // 2 + 1)
    back = np.zeros(size)
    front[0] = back[size - 1] = 1.0
    error = errors[0] = column[0]
    residue = column[min(1, size - 1)]
    reached = 0
    for order in range(1, size):
        reflection = -residue / error
        if not abs(reflection) < 1.0:
            break
        error *= 1.0 - reflection * reflection
        reached, errors[order] = order, error
        half = order // 2 + 1
        tail, far = size - 1 - order, max(0, size - 2 - order)
        if order % 2 == 0:
            front[half - 1] = back[tail + half - 1]
        residue = 0.0
        for i in range(half):
            ahead = front[i] + reflection * back[at(tail + i)]
            behind = back[at(tail + i)] + reflection * front[i]
            front[i], back[at(tail + i)] = ahead, behind
            residue += ahead * reverse[at(far + i)] + behind * column[i + 1]
        if order % 2 == 0:  # the middle coefficient stands in both halves
            residue -= front[half - 1] * column[half]
    a, errors[reached:] = np.zeros(size), error
    for i in range(reached // 2 + 1):
        a[reached - i] = back[size - 1 - reached + i]
        a[i] = front[i]
    return a


@kernel
def synthesise(a: Doubles, past: Doubles, y: Doubles) -> None:
    """Continue `past` with 1 / A(z). y holds the excitation, which the output replaces.

    Each sample adds its part to those that follow, eight samples a pass. Zeros precede the past.
    """
    held, zero = min(len(a) - 1, len(past)), y.dtype.type(0)
    taps, recent = padded(len(a) - 1, y), np.zeros(whole_lanes(held), y.dtype)
    for k in range(len(a) - 1):
        taps[k] = -a[k + 1]
    copy_reversed(past[len(past) - held :], recent)
    out = np.zeros(whole_lanes(len(y)), y.dtype)
    copy(y, out)
    add_correlation(taps, recent, out)
    negligible = np.sqrt(np.finfo(y.dtype).tiny)  # a decay into subnormal numbers would be slow
    for start in range(0, len(out), LANES):
        stop = start + LANES
        for t in range(LANES):
            x = out[at(start + t)]
            for k in range(t):
                x += taps[at(t - 1 - k)] * out[at(start + k)]
            out[at(start + t)] = x
        for t in range(LANES):
            x = out[at(start + t)]
            out[at(start + t)] = x if abs(x) > negligible else zero
        c = out[at(stop - 1)], out[at(stop - 2)], out[at(stop - 3)], out[at(stop - 4)]
        d = out[at(stop - 5)], out[at(stop - 6)], out[at(stop - 7)], out[at(stop - 8)]
        for t in range(min(len(out) - stop, len(taps) - 7)):
            out[at(stop + t)] += four_taps(c, taps, t) + four_taps(d, taps, t + 4)
    copy(out[: len(y)], y)


@kernel
def residual(a: Floats, x: Floats2, count: int) -> Floats2:
    """The last `count` innovations of x (channels, samples)."""
    out, taps = np.zeros((len(x), count), x.dtype), np.zeros(len(a), x.dtype)
    copy_reversed(a, taps)
    for channel in range(len(x)):
        add_correlation(x[channel, 1 - count - len(a) :], taps, out[channel])
    return out


@kernel
def driven(a: Floats, past: Floats2, drive: Floats2, samples: int) -> Floats2:
    """The (channels, samples) after past (channels, any), with `drive` as their innovations.

    A drive with no rows stands for zeros.
    """
    out = np.zeros((len(past), samples), a.dtype)
    for channel in range(len(past)):
        if len(drive):
            copy(drive[channel, :samples], out[channel])
        synthesise(a, past[channel], out[channel])
    return out


def extrapolate(a: np.ndarray, past: np.ndarray, samples: int) -> np.ndarray:
    """The expected next `samples` after `past`, in float64."""
    out = np.zeros(samples)
    synthesise(a, np.array(past[-len(a) :], np.float64), out)
    return out
