"""Autoregressive models: sum_k a[k] x[t - k] = e[t], with a[0] = 1."""

import numpy as np
from scipy import fft

from plc.model.jit import kernel
from plc.model.vectors import add_correlation, copy

# White noise this far below the signal keeps the fit stable on DC and on empty bands.
_NOISE_FLOOR = 1e-9
_DIRECT_PRODUCTS = 1_000_000  # up to here, summing the lags is quicker than two calls of the FFT


def burg(x: np.ndarray, order: int) -> np.ndarray:
    """Burg's predictor a (order + 1,), in O(order^2) after one FFT.

    x is (samples,), or (signals, samples) for one predictor that serves them all. The order is
    capped at samples - 1.
    """
    x = np.ascontiguousarray(x if x.ndim == 2 else x[None], dtype=np.float64)
    order = max(0, min(order, x.shape[1] - 1))
    if order == 0:
        return np.ones(1)
    if x.size * order <= _DIRECT_PRODUCTS:
        return short_burg(x, order)
    size = fft.next_fast_len(x.shape[1] + order + 1, real=True)
    spectrum = fft.rfft(x, size)
    lags = fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), size)[: order + 2]
    return _burg_from_lags(x, lags, order)


@kernel("f8[::1](f8[:, ::1], f8[::1], i8)")
def _burg_from_lags(x: np.ndarray, lags: np.ndarray, order: int) -> np.ndarray:
    """Vos's form of Burg's recursion.

    With R the summed forward and backward covariance of x, it tracks g = R a, from which each
    reflection is -(Ja . g) / (a . g). R loses one outer product at each end of x per order.
    """
    signals, count = x.shape
    reverse = np.empty((signals, count))
    for s in range(signals):
        copy(x[s, ::-1], reverse[s])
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
        a_back, g_back, edge = a_mirror[last - m :], g_mirror[last - m :], row[last - m :]
        cross = energy = 0.0
        for i in range(m + 1):
            cross += a_back[i] * g[i]
            energy += a[i] * g[i]
        if not abs(cross) < energy:
            break
        reflection = -cross / energy
        for i in range(m + 1):
            ahead, behind = a[i], a_back[i]
            a[i] = ahead + reflection * behind
            a_back[i] = behind + reflection * ahead
        edge[0] = 2.0 * lags[m + 1]
        older = edge[1:]
        for s in range(signals):
            start, end = x[s], reverse[s]
            head, tail = end[count - 1 - m :], start[count - 1 - m :]
            forward = backward = 0.0
            for i in range(m + 1):
                forward += a[i] * head[i]
                backward += a[i] * tail[i]
            for i in range(m + 1):
                g[i] += reflection * g_back[i] - forward * head[i] - backward * tail[i]
            reflection = 0.0  # g takes it once
            first, final = start[m], end[m]
            for i in range(m):
                older[i] -= start[i] * first + end[i] * final
        for i in range(m + 1):
            g_back[i] = g[np.uint64(m - i)]
        corner = 0.0
        for i in range(m + 1):
            corner += edge[i] * a[i]
        g[m + 1] = g_mirror[last - m - 1] = corner
    return a[: order + 1].copy()


@kernel("f8[::1](f8[:, ::1], i8)")
def short_burg(x: np.ndarray, order: int) -> np.ndarray:
    """`burg` with no FFT, for x (signals, samples) with more samples than the order."""
    lags, padded = np.zeros(order + 2), np.zeros(x.shape[1] + order + 1)
    for signal in range(len(x)):
        copy(x[signal], padded)
        add_correlation(padded, x[signal], lags)
    return _burg_from_lags(x, lags, order)


@kernel("f8[::1](f8[::1], f8[::1], f8[::1])")
def synthesise(a: np.ndarray, past: np.ndarray, excitation: np.ndarray) -> np.ndarray:
    """Continue `past` by driving 1 / A(z) with `excitation`. Zeros stand before a short past."""
    count, held = len(excitation), min(len(a) - 1, len(past))
    span = max(min(len(a) - 1, held + count), 3)
    taps = np.zeros(span)
    for k in range(1, min(span + 1, len(a))):
        taps[span - k] = a[k]
    x = np.zeros(span + count + 3)
    for i in range(held):
        x[span - held + i] = past[len(past) - held + i]
    drive = np.zeros(count + 3)
    for t in range(count):
        drive[t] = excitation[t]
    # Four samples a pass share the loads of the taps. Each then takes in the ones before it,
    # which were still zero in its sum.
    for t in range(0, count, 4):
        x0, x1, x2, x3 = x[t:], x[t + 1 :], x[t + 2 :], x[t + 3 :]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(span):
            s0 += taps[i] * x0[i]
            s1 += taps[i] * x1[i]
            s2 += taps[i] * x2[i]
            s3 += taps[i] * x3[i]
        a1, a2, a3 = taps[span - 1], taps[span - 2], taps[span - 3]
        x0[span] = y0 = drive[t] - s0
        x1[span] = y1 = drive[t + 1] - s1 - a1 * y0
        x2[span] = y2 = drive[t + 2] - s2 - a1 * y1 - a2 * y0
        x3[span] = drive[t + 3] - s3 - a1 * y2 - a2 * y1 - a3 * y0
    return x[span : span + count]


def extrapolate(a: np.ndarray, past: np.ndarray, samples: int) -> np.ndarray:
    """The expected next `samples` after `past`."""
    return synthesise(a, np.ascontiguousarray(past, dtype=np.float64), np.zeros(samples))
