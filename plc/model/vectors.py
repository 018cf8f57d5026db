"""Loops that many kernels share, in forms that the compiler turns into vector code."""

import numpy as np

from plc.model.jit import inner, kernel

_ALL_BUT_SIGN = 2**63 - 1


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Write `source` into the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of x and the start of y."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@inner
def peak(x: np.ndarray) -> float:
    """max |x| of contiguous float64. Their bits sort as they do, and integers compare faster."""
    bits, top = x.view(np.int64), 0
    for i in range(len(bits)):
        top = max(top, bits[i] & _ALL_BUT_SIGN)
    return np.int64(top).view(np.float64)


@inner
def add_correlation(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """out[t] += sum_k taps[k] x[t + k]. Eight taps a pass share the loads and stores of `out`."""
    whole = len(taps) // 8 * 8
    for k in range(0, whole, 8):
        c, y = taps[k:], x[k:]
        c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
        for t in range(len(out)):
            near = c0 * y[t] + c1 * y[t + 1] + c2 * y[t + 2] + c3 * y[t + 3]
            out[t] += near + c4 * y[t + 4] + c5 * y[t + 5] + c6 * y[t + 6] + c7 * y[t + 7]
    for k in range(whole, len(taps)):
        c0, y = taps[k], x[k:]
        for t in range(len(out)):
            out[t] += c0 * y[t]


@kernel("f8[:, ::1](f8[:, :], f8[:, :], f8, f8)")
def mixed(x: np.ndarray, y: np.ndarray, share: float, rise: float) -> np.ndarray:
    """x (channels, samples) with a share of y, which grows by `rise` from start to end."""
    out, count = np.empty(x.shape), x.shape[1]
    for channel in range(len(x)):
        for t in range(count):
            now = share + rise * (t + 0.5) / count
            out[channel, t] = x[channel, t] + now * (y[channel, t] - x[channel, t])
    return out
