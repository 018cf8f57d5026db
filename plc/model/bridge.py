"""The Wiener posterior of one gap between an unwindowed past and future.

A spectrum v defines a Gaussian process, and its Levinson predictor carries that process's
covariance. Extrapolating the past gives the mean and covariance of what follows; conditioning
those on the future gives the paper's D T* M' (M T D T* M')^-1 x without a window on the data.
"""

import numpy as np
from scipy import fft

from plc.model.ar import synthesise
from plc.model.jit import kernel
from plc.model.toeplitz import levinson

# Share of the mean power added to every bin: DC and empty bands would otherwise break Levinson.
SPECTRUM_FLOOR = 1e-7
_RESIDUAL_SAMPLES = 256  # of the past, that show its usual innovation
_SURPRISE_SPAN = 32  # samples in the running power of the future's innovations


def predictor(v: np.ndarray, order: int) -> np.ndarray:
    """The predictor a (order + 1,) for the half spectrum v (bins,)."""
    lags = fft.irfft(v.astype(np.float64))[: order + 1]
    lags[0] += SPECTRUM_FLOOR * lags[0] + 1e-30
    return levinson(lags)[0]


@kernel("f8[::1](f8[::1], i8)")
def impulse_response(a: np.ndarray, samples: int) -> np.ndarray:
    """The first `samples` of psi = 1 / A(z)."""
    impulse = np.zeros(samples)
    impulse[0] = 1.0
    return synthesise(a, impulse[:0], impulse)


@kernel("f8[:, ::1](f8[::1], f8[:, :], i8)")
def run_on(a: np.ndarray, past: np.ndarray, samples: int) -> np.ndarray:
    """E[next samples | past], shape (channels, samples), for past (channels, any)."""
    expected, silence = np.empty((len(past), samples)), np.zeros(samples)
    for channel in range(len(past)):
        x = synthesise(a, past[channel, -len(a) :].copy(), silence)
        for t in range(samples):
            expected[channel, t] = x[t]
    return expected


@kernel("f8(f8[::1], f8[::1], f8[:, :])")
def _usual_innovation(a: np.ndarray, psi: np.ndarray, past: np.ndarray) -> float:
    """The RMS of the past's residual, or what a would need to sustain the past, if that is more."""
    taps, measured, power = a[::-1].copy(), 0.0, 0.0
    for channel in range(len(past)):
        x = past[channel, -(_RESIDUAL_SAMPLES + len(a) - 1) :].copy()
        for t in range(len(x) - len(a) + 1):
            stretch, error = x[t:], 0.0
            for i in range(len(taps)):
                error += taps[i] * stretch[i]
            measured += error * error
            power += stretch[len(a) - 1] ** 2
    gain = 0.0
    for t in range(len(psi)):
        gain += psi[t] * psi[t]
    return np.sqrt(max(measured, power / gain) / _RESIDUAL_SAMPLES)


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
    miss = miss.copy()
    correction = np.zeros((signals, gap))
    closing = np.empty(seam)
    for i in range(seam):
        closing[i] = np.sin(np.pi / 2 * (i + 1) / seam) ** 2

    first = np.empty(size)  # S[:, gap]
    for t in range(size):
        shared = min(t, gap)
        early, late = psi[t - shared :], psi[gap - shared :]
        total = 0.0
        for k in range(shared + 1):
            total += early[k] * late[k]
        first[t] = total
    deviation = np.sqrt(first[gap])
    for t in range(size):
        first[t] /= deviation

    # The leading generator shifts by one sample a step; sliding a view does that for free.
    lead_gap = np.zeros(size)
    for t in range(gap):
        lead_gap[length + t] = first[t]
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
            if trust < 1.0:
                for i in range(seam):
                    t = gap - seam + i
                    added[t] += (1.0 - trust) * closing[i] * innovation * over_gap[t]
    return correction


@kernel("f8[:, ::1](f8[::1], f8[:, :], i8, f8[:, :], f8, i8)")
def bridge(
    a: np.ndarray, past: np.ndarray, gap: int, future: np.ndarray, tolerance: float, seam: int
) -> np.ndarray:
    """E[gap | past, future] under the predictor a, for audio of (channels, samples).

    Innovations in the future that pass `tolerance` times the past's belong to an onset, which
    would be smeared back into the gap. They are shrunk, except over the gap's last `seam`
    samples, where that would leave a step. An infinite tolerance gives the exact posterior.
    """
    expected = run_on(a, past, gap + future.shape[1])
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
