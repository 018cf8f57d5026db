"""The Wiener posterior of one gap between an unwindowed past and future.

A spectrum v defines a Gaussian process, and its Levinson predictor carries that process's
covariance. Extrapolating the past gives the mean and covariance of what follows; conditioning
those on the future gives the paper's D T* M' (M T D T* M')^-1 x without a window on the data.
"""

import numpy as np

from plc.model import ar, fourier
from plc.model.vectors import (
    LANES,
    add_correlation,
    at,
    copy,
    copy_reversed,
    dot,
    f32,
    padded,
    whole_lanes,
)
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles2, Floats, Floats2

# Share of the mean power added to every bin: DC and empty bands would otherwise break Levinson.
SPECTRUM_FLOOR = 1e-7
_RESIDUAL_SAMPLES = 256  # of the past, that show its usual innovation
_SURPRISE_SPAN = 32  # samples in the running power of the future's innovations


@kernel
def predict(V: Floats2, tables: Doubles2, A: Floats2) -> None:
    """Write into A (spectra, order + 1) the predictor of each row of V (spectra, bins)."""
    spectra = np.zeros((len(V), 2, V.shape[1]))
    for n in range(len(V)):
        copy(V[n], spectra[n, 0])
    lags, errors = fourier.inverse(spectra, tables), np.empty(A.shape[1])
    for n in range(len(V)):
        lags[n, 0] += SPECTRUM_FLOOR * lags[n, 0] + 1e-30
        copy(ar.levinson(lags[n, : A.shape[1]], errors), A[n])


@kernel
def bridge(
    A: Floats2,
    past: Floats2,
    future: Floats2,
    conditioned: int,
    drive: Floats2,
    tolerance: float,
    seam: int,
    fill: Floats2,
) -> None:
    """Write into `fill` (channels, gap) E[gap | past, the first `conditioned` of the future].

    With two predictors in A, the fill passes from the first's to the second's. With random
    innovations as `drive`, over the gap and the future, it is a draw and not the mean.

    Innovations in the future that pass `tolerance` times the past's belong to an onset, which
    would be smeared back into the gap. They are shrunk, except over the gap's last `seam`
    samples, where that would leave a step. An infinite tolerance gives the exact posterior.
    """
    gap, length = fill.shape[1], min(conditioned, future.shape[1])
    miss, fill[:] = np.empty((len(past), length), f32), 0
    for n in range(len(A)):
        expected = ar.driven(A[n], past, drive, gap + length)
        psi = impulse_response(A[n], gap + length)
        for channel in range(len(past)):
            for t in range(length):
                miss[channel, t] = future[channel, t] - expected[channel, at(gap + t)]
        surprise = tolerance * usual_innovation(A[n], psi, past) if tolerance < np.inf else np.inf
        correction = condition(psi, miss, surprise, min(seam, gap))
        for channel in range(len(past)):
            for t in range(gap):
                share = (f32(np.int32(t)) + f32(0.5)) / f32(gap) if n else f32(1)
                x = expected[channel, t] + correction[channel, t]
                fill[channel, t] += share * (x - fill[channel, t])


@kernel
def impulse_response(a: Floats, samples: int) -> Floats:
    """The first `samples` of psi = 1 / A(z)."""
    psi = np.zeros(samples, f32)
    psi[0] = 1
    ar.synthesise(a, psi[:0], psi)
    return psi


@kernel
def usual_innovation(a: Floats, psi: Floats, past: Floats2) -> float:
    """The RMS of the past's residual, or what a would need to sustain the past, if that is more.

    The channels' powers add.
    """
    count = max(0, min(_RESIDUAL_SAMPLES, past.shape[1] - len(a) + 1))
    residual, measured, power = ar.residual(a, past, count), 0.0, 0.0
    for channel in range(len(past)):
        recent = past[channel, past.shape[1] - count :]
        measured += dot(residual[channel], residual[channel])
        power += dot(recent, recent)
    return np.sqrt(max(measured, power / dot(psi, psi)) / _RESIDUAL_SAMPLES)


@inner
def condition(psi: np.ndarray, miss: np.ndarray, surprise: float, seam: int) -> np.ndarray:
    """What the future adds to a gap's extrapolation: S[gap, future] inv(S[future, future]) miss.

    psi (g + L,) is the impulse response and miss (signals, L) is the future less its
    extrapolation. Innovations are shrunk to a running RMS of `surprise` over all signals.
    """
    signals, length = miss.shape
    gap = len(psi) - length
    root = _future_root(psi, gap)
    trusted, doubted = np.zeros((signals, root.shape[1]), f32), np.zeros((signals, length), f32)
    for s in range(signals):
        copy(miss[s], trusted[s])
        _whiten(root, trusted[s])
    power, any_doubt = 0.0, False
    for j in range(length):
        squares = 0.0
        for s in range(signals):
            squares += trusted[s, j] ** 2
        power += (squares - power) * (1 / min(j + 1, _SURPRISE_SPAN))
        if power > surprise * surprise:
            doubt, any_doubt = 1 - surprise / np.sqrt(power), True
            for s in range(signals):
                doubted[s, j] = doubt * trusted[s, j]
                trusted[s, j] -= doubted[s, j]

    correction, mirrored = np.empty((signals, gap), f32), padded(len(psi), psi)
    copy_reversed(psi, mirrored)
    for s in range(signals):
        backwards = _explained(root, mirrored, trusted[s], gap, gap)
        if any_doubt:
            closing = _explained(root, mirrored, doubted[s], gap, seam)
            for t in range(seam):
                backwards[t] += closing[t] * np.cos(f32(np.pi / 2 * t / seam)) ** 2
        copy_reversed(backwards, correction[s])
    return correction


@inner
def _future_root(psi: np.ndarray, gap: int) -> np.ndarray:
    """Cholesky's R, with R' R = S[future, future]. Its diagonal holds the reciprocals.

    S[t, s] = S[t-1, s-1] + psi[t] psi[s] has displacement rank 3, so the generalised Schur
    algorithm yields each row in O(L). It needs float64.
    """
    length = len(psi) - gap
    exact, size = padded(len(psi), np.empty(0)), whole_lanes(length) + LANES
    copy(psi, exact)
    lead, plus, minus = np.zeros(size), np.zeros(size), np.zeros(size)
    add_correlation(exact, exact[: gap + 1], lead[: whole_lanes(length)])
    scale = 1 / np.sqrt(lead[0])
    for i in range(length):
        lead[i] *= scale
        plus[i], minus[i] = exact[gap + i], lead[i]
    plus[0] = minus[0] = 0.0
    root = np.empty((length, size), np.float32)
    for j in range(length):
        # The leading generator shifts by one place a step, so it stays put while the others slide.
        grown = lead[0] ** 2 + plus[j] ** 2
        left = grown - minus[j] ** 2
        if not left > 0:  # rounding has used up S, so the rest of the future is left out
            root[j:] = 0
            break
        pivot, diagonal = np.sqrt(grown), np.sqrt(left)
        cos, sin, ratio = lead[0] / pivot, plus[j] / pivot, minus[j] / pivot
        shrink, stretch = diagonal / pivot, pivot / diagonal
        for i in range(whole_lanes(length - j)):
            place = at(j + i)
            first, up, down = lead[i], plus[place], minus[place]
            turned = (cos * first + sin * up - ratio * down) * stretch
            plus[place], minus[place] = cos * up - sin * first, shrink * down - ratio * turned
            lead[i] = root[j, place] = turned
        root[j, j] = 1 / diagonal
    return root


@inner
def _whiten(root: np.ndarray, x: np.ndarray) -> None:
    """Replace x by its innovations, inv(R') x."""
    for j in range(len(root)):
        innovation = x[j] * root[j, j]
        for i in range(whole_lanes(len(root) - j)):
            x[at(j + i)] -= innovation * root[j, at(j + i)]
        x[j] = innovation


@inner
def _explained(
    root: np.ndarray, mirrored: np.ndarray, innovations: np.ndarray, gap: int, count: int
) -> np.ndarray:
    """S[gap, future] inv(R) innovations, for `count` samples backwards from the gap's end.

    `mirrored` is psi backwards. S = Psi Psi', so that is two passes of a filter.
    """
    length = len(root)
    y, backwards = np.zeros(root.shape[1], f32), np.zeros(whole_lanes(length), f32)
    for j in range(length - 1, -1, -1):
        later = f32(0)
        for i in range(whole_lanes(length - j)):
            later += root[j, at(j + i)] * y[at(j + i)]
        y[j] = backwards[length - 1 - j] = (innovations[j] - later) * root[j, j]
    drive, out = np.zeros(whole_lanes(gap), f32), np.zeros(whole_lanes(count), f32)
    add_correlation(mirrored, backwards, drive)
    add_correlation(mirrored[length:], drive, out)
    return out[:count]
