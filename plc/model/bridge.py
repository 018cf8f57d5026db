"""The Wiener posterior of one gap between an unwindowed past and future.

A spectrum v defines a Gaussian process, and its Levinson predictor carries that process's
covariance. Extrapolating the past gives the mean and covariance of what follows; conditioning
those on the future gives the paper's D T* M' (M T D T* M')^-1 x without a window on the data.
"""

import numpy as np
from scipy import fft

from plc.model.ar import extrapolate, synthesise
from plc.model.jit import kernel
from plc.model.toeplitz import levinson

# Share of the mean power added to every bin: DC and empty bands would otherwise break Levinson.
SPECTRUM_FLOOR = 1e-7
_SURPRISE_SPAN = 32  # samples in the running power of the future's innovations


def predictor(v: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """The predictor a (order + 1,) and its error power, for the half spectrum v (bins,)."""
    lags = fft.irfft(v.astype(np.float64))[: order + 1]
    lags[0] += SPECTRUM_FLOOR * lags[0] + 1e-30
    return levinson(lags)


def impulse_response(a: np.ndarray, samples: int) -> np.ndarray:
    """The first `samples` of psi = 1 / A(z)."""
    impulse = np.zeros(samples)
    impulse[0] = 1.0
    return synthesise(a, impulse[:0], impulse)


def run_on(a: np.ndarray, past: np.ndarray, samples: int) -> np.ndarray:
    """E[next samples | past], shape (channels, samples), for past (channels, any)."""
    return np.array([extrapolate(a, x[-len(a) :], samples) for x in past])


def bridge(
    a: np.ndarray, past: np.ndarray, gap: int, future: np.ndarray, surprise: float = np.inf
) -> np.ndarray:
    """E[gap | past, future] under the predictor a, for (samples,) or (channels, samples).

    `surprise` bounds the RMS of the future's innovations; see `condition`.
    """
    if past.ndim == 1:
        return bridge(a, past[None], gap, future[None], surprise)[0]
    expected = run_on(a, past, gap + future.shape[1])
    if future.shape[1] == 0:
        return expected
    psi = impulse_response(a, expected.shape[1])
    miss = np.ascontiguousarray(future - expected[:, gap:])
    return expected[:, :gap] + condition(psi, miss, surprise)[0]


def residual_rms(a: np.ndarray, past: np.ndarray, samples: int) -> float:
    """How well a predicts each of the last `samples` of past (channels, any), in all channels."""
    errors = [np.convolve(x[-samples - len(a) + 1 :], a, "valid") for x in past]
    return float(np.sqrt(sum(error @ error for error in errors) / samples))


@kernel("Tuple((f8[:, ::1], f8[::1]))(f8[::1], f8[:, ::1], f8)")
def condition(psi: np.ndarray, miss: np.ndarray, surprise: float) -> tuple[np.ndarray, np.ndarray]:
    """What the future adds to a gap's extrapolation, and the variance that is left.

    psi (g + L,) is the impulse response and miss (signals, L) is the future less its
    extrapolation. Returns (signals, g) and (g,), the latter for unit excitation.

    The covariance S[t, s] = S[t-1, s-1] + psi[t] psi[s] has displacement rank 3, so the
    generalised Schur algorithm yields one Cholesky column per future sample in O(g + L).
    Innovations whose running RMS over all signals passes `surprise` are shrunk to it: they
    belong to an onset, which would otherwise be smeared back into the gap.
    """
    signals, length = miss.shape
    gap = len(psi) - length
    size = gap + length
    miss = miss.copy()
    correction = np.zeros((signals, gap))
    variance = np.cumsum(psi[:gap] ** 2)

    first = np.empty(size)  # S[:, gap]
    for t in range(size):
        shared = min(t, gap)
        early, late = psi[t - shared :], psi[gap - shared :]
        total = 0.0
        for k in range(shared + 1):
            total += early[k] * late[k]
        first[t] = total
    first /= np.sqrt(first[gap])

    # The leading generator shifts by one sample a step; sliding a view does that for free.
    lead_gap = np.zeros(size)
    lead_gap[length:] = first[:gap]
    lead_future = first[gap:].copy()
    plus, minus = psi.copy(), first
    plus[gap] = minus[gap] = 0.0
    power = 0.0
    for j in range(length):
        pivot = np.hypot(lead_future[0], plus[gap + j])
        cos, sin = lead_future[0] / pivot, plus[gap + j] / pivot
        ratio = minus[gap + j] / pivot
        if not abs(ratio) < 1.0:
            break
        shrink = np.sqrt(1.0 - ratio * ratio)
        stretch = 1.0 / shrink
        over_gap, over_future = lead_gap[length - j :], lead_future[: length - j]
        for lead, start in ((over_gap[:gap], 0), (over_future, gap + j)):
            up, down = plus[start:], minus[start:]
            for i in range(len(lead)):
                turned = (cos * lead[i] + sin * up[i] - ratio * down[i]) * stretch
                up[i] = cos * up[i] - sin * lead[i]
                down[i] = shrink * down[i] - ratio * turned
                lead[i] = turned
        for i in range(gap):
            variance[i] -= over_gap[i] * over_gap[i]
        squares = 0.0
        for s in range(signals):
            squares += (miss[s, j] / over_future[0]) ** 2
        power += (squares - power) / min(j + 1, _SURPRISE_SPAN)
        trust = surprise / np.sqrt(power) if power > surprise * surprise else 1.0
        for s in range(signals):
            rest, added = miss[s, j:], correction[s]
            innovation = rest[0] / over_future[0]
            for i in range(length - j):
                rest[i] -= innovation * over_future[i]
            for i in range(gap):
                added[i] += trust * innovation * over_gap[i]
    return correction, np.maximum(variance, 0.0)
