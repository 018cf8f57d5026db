"""The Wiener posterior of one gap between an unwindowed past and future.

A spectrum v defines a Gaussian process, and its Levinson predictor carries that process's
covariance. Extrapolating the past gives the mean and covariance of what follows; conditioning
those on the future gives the paper's D T* M' (M T D T* M')^-1 x without a window on the data.
"""

import numpy as np

from plc.model import fourier
from plc.model.ar import synthesise
from plc.model.jit import inner, kernel
from plc.model.toeplitz import levinson
from plc.model.vectors import add_correlation, copy, dot

# Share of the mean power added to every bin: DC and empty bands would otherwise break Levinson.
SPECTRUM_FLOOR = 1e-7
_RESIDUAL_SAMPLES = 256  # of the past, that show its usual innovation
_SURPRISE_SPAN = 32  # samples in the running power of the future's innovations
_PAD = 16  # a loop of whole multiples of this has no slow scalar tail


@kernel("f8[::1](f8[::1], i8, f8[:, ::1])")
def predictor(v: np.ndarray, order: int, tables: np.ndarray) -> np.ndarray:
    """The predictor a (order + 1,) for the half spectrum v (bins,), with its Fourier tables."""
    spectrum = np.empty(len(v), np.complex128)
    for f in range(len(v)):
        spectrum[f] = v[f]
    lags = fourier.inverse(spectrum, tables)[: order + 1]
    lags[0] += SPECTRUM_FLOOR * lags[0] + 1e-30
    return levinson(lags)[0]


@kernel("f8[::1](f8[::1], i8)")
def impulse_response(a: np.ndarray, samples: int) -> np.ndarray:
    """The first `samples` of psi = 1 / A(z)."""
    impulse = np.zeros(samples)
    impulse[0] = 1.0
    return synthesise(a, impulse[:0], impulse)


@kernel("f8[:, ::1](f8[::1], f8[:, :], i8, f8[:, :])")
def driven(a: np.ndarray, past: np.ndarray, samples: int, drive: np.ndarray) -> np.ndarray:
    """The (channels, samples) after past (channels, any), with `drive` as their innovations.

    A drive with no rows stands for zeros.
    """
    out, innovations = np.empty((len(past), samples)), np.zeros(samples)
    for channel in range(len(past)):
        if len(drive):
            copy(drive[channel, :samples], innovations)
        copy(synthesise(a, past[channel, -len(a) :].copy(), innovations), out[channel])
    return out


def run_on(a: np.ndarray, past: np.ndarray, samples: int) -> np.ndarray:
    """E[next samples | past]."""
    return driven(a, past, samples, past[:0])


@inner
def _usual_innovation(a: np.ndarray, psi: np.ndarray, past: np.ndarray) -> float:
    """The RMS of the past's residual, or what a would need to sustain the past, if that is more."""
    taps, measured, power = a[::-1].copy(), 0.0, 0.0
    for channel in range(len(past)):
        x = past[channel, -(_RESIDUAL_SAMPLES + len(a) - 1) :].copy()
        residual = np.zeros(max(0, len(x) - len(a) + 1))
        add_correlation(x, taps, residual)
        measured += dot(residual, residual)
        power += dot(x[len(a) - 1 :], x[len(a) - 1 :])
    return np.sqrt(max(measured, power / dot(psi, psi)) / _RESIDUAL_SAMPLES)


@kernel("f8[:, ::1](f8[::1], f8[:, ::1], f8, i8)")
def condition(psi: np.ndarray, miss: np.ndarray, surprise: float, seam: int) -> np.ndarray:
    """What the future adds to a gap's extrapolation, as (signals, g).

    psi (g + L,) is the impulse response and miss (signals, L) is the future less its
    extrapolation. Innovations are shrunk to a running RMS of `surprise` over all signals.

    The covariance S[t, s] = S[t-1, s-1] + psi[t] psi[s] has displacement rank 3, so the
    generalised Schur algorithm yields one Cholesky column per future sample in O(g + L).
    """
    signals, length = miss.shape
    gap = len(psi) - length
    size = gap + length
    closing = np.empty(seam)
    for i in range(seam):
        closing[i] = np.sin(np.pi / 2 * (i + 1) / seam) ** 2

    first, delayed = np.zeros(size), np.zeros(gap + size)  # S[:, gap], and psi after g zeros
    copy(psi, delayed[gap:])
    add_correlation(delayed, psi[: gap + 1], first)

    # Each vector holds the future's rows and then the gap's, so that one loop serves both.
    lead, plus, minus = np.zeros(size + _PAD), np.zeros(size + _PAD), np.zeros(size + _PAD)
    rest = np.zeros((signals, size + _PAD))
    for t in range(size):
        row = t - gap if t >= gap else length + t
        plus[row] = psi[t]
        lead[row] = minus[row] = first[t] / np.sqrt(first[gap])
    plus[0] = minus[0] = 0.0
    for s in range(signals):
        copy(miss[s], rest[s])
    power = 0.0
    for j in range(length):
        # The leading generator shifts by one row a step, so it stays put while the others slide.
        up, down, rows = plus[j:], minus[j:], (size - j + _PAD - 1) // _PAD * _PAD
        pivot = np.sqrt(lead[0] * lead[0] + up[0] * up[0])
        cos, sin, ratio = lead[0] / pivot, up[0] / pivot, down[0] / pivot
        if not abs(ratio) < 1.0:
            break
        shrink = np.sqrt(1.0 - ratio * ratio)
        stretch = 1.0 / shrink
        for i in range(rows):
            turned = (cos * lead[i] + sin * up[i] - ratio * down[i]) * stretch
            up[i] = cos * up[i] - sin * lead[i]
            down[i] = shrink * down[i] - ratio * turned
            lead[i] = turned
        squares = 0.0
        for s in range(signals):
            squares += (rest[s, j] * stretch / pivot) ** 2
        power += (squares - power) / min(j + 1, _SURPRISE_SPAN)
        doubt = 1.0 - surprise / np.sqrt(power) if power > surprise * surprise else 0.0
        for s in range(signals):
            left = rest[s, j:]
            innovation = left[0] * stretch / pivot
            for i in range(rows):
                left[i] -= innovation * lead[i]
            if doubt:
                over_gap, column = rest[s, length:], lead[length - j :]
                for i in range(gap):
                    over_gap[i] += doubt * innovation * column[i]
                over_gap, column = over_gap[gap - seam :], column[gap - seam :]
                for i in range(seam):
                    over_gap[i] -= doubt * innovation * closing[i] * column[i]
        lead[length - j - 1] = 0.0  # the future's last row does not shift into the gap's first
    correction = np.empty((signals, gap))
    for s in range(signals):
        for t in range(gap):
            correction[s, t] = -rest[s, length + t]
    return correction


@kernel("f8[:, ::1](f8[::1], f8[:, :], i8, f8[:, :], f8[:, :], f8, i8)")
def bridge(
    a: np.ndarray,
    past: np.ndarray,
    gap: int,
    future: np.ndarray,
    drive: np.ndarray,
    tolerance: float,
    seam: int,
) -> np.ndarray:
    """E[gap | past, future] under the predictor a, for audio of (channels, samples).

    With random innovations as `drive`, over the gap and the future, it is a draw and not the mean.

    Innovations in the future that pass `tolerance` times the past's belong to an onset, which
    would be smeared back into the gap. They are shrunk, except over the gap's last `seam`
    samples, where that would leave a step. An infinite tolerance gives the exact posterior.
    """
    expected = driven(a, past, gap + future.shape[1], drive)
    psi = impulse_response(a, expected.shape[1])
    surprise = tolerance if tolerance == np.inf else tolerance * _usual_innovation(a, psi, past)
    miss = np.empty(future.shape)
    for channel in range(len(past)):
        for t in range(future.shape[1]):
            miss[channel, t] = future[channel, t] - expected[channel, gap + t]
    fill = condition(psi, miss, surprise, min(seam, gap))
    for channel in range(len(past)):
        for t in range(gap):
            fill[channel, t] += expected[channel, t]
    return fill
