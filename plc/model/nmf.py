"""Itakura-Saito NMF by multiplicative updates.

Bins lie on the last axis, which transposes the paper's matrices: P and V are (frames, bins),
W is (components, bins), H is (frames, components), and V = H @ W + floor.
"""

import numpy as np

from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Floats, Floats2

_TINY = 1e-30  # keeps a dead component from dividing by zero


def half_spectrum_weights(fft_size: int, dtype: type = np.float64) -> np.ndarray:
    """Each rfft bin's share of a sum over half the spectrum: DC and Nyquist have no mirror."""
    weights: np.ndarray = np.ones(fft_size // 2 + 1, dtype)
    weights[0] = 0.5
    if fft_size % 2 == 0:
        weights[-1] = 0.5
    return weights


@inner
def variance(W: np.ndarray, H: np.ndarray, frame: int, floor: float, v: np.ndarray) -> None:
    """Write one frame's H[frame] @ W + floor into v."""
    v[:] = floor
    for k in range(0, len(W) - 1, 2):
        gain, next_gain = H[frame, k], H[frame, k + 1]
        for f in range(len(v)):
            v[f] += gain * W[k, f] + next_gain * W[k + 1, f]
    for k in range(len(W) - len(W) % 2, len(W)):
        gain = H[frame, k]
        for f in range(len(v)):
            v[f] += gain * W[k, f]


@kernel
def update(
    P: Floats2, W: Floats2, H: Floats2, weights: Floats, floor: float, iterations: int, frozen: int
) -> None:
    """Lower D_IS(P | V) in place: update W, then H, then scale W's atoms to unit norm.

        W <- W * (H' (P / V^2)) / (H' (1 / V)),    H <- H * ((P / V^2) W') / ((1 / V) W')

    `weights` come from `half_spectrum_weights`. The first `frozen` atoms stay as they are.
    """
    frames, bins = P.shape
    free = len(W) - frozen
    one, tiny = P.dtype.type(1), P.dtype.type(_TINY)
    pull = np.empty(bins, P.dtype)  # P / V^2
    push = np.empty(bins, P.dtype)  # 1 / V
    rise = np.empty((free, bins), P.dtype)
    fall = np.empty((free, bins), P.dtype)
    for _ in range(iterations):
        rise[:] = tiny
        fall[:] = tiny
        for n in range(frames if free else 0):
            variance(W, H, n, floor, push)
            for f in range(bins):
                push[f] = one / push[f]
                pull[f] = P[n, f] * push[f] * push[f]
            for k in range(free):
                gain = H[n, frozen + k]
                for f in range(bins):
                    rise[k, f] += gain * pull[f]
                    fall[k, f] += gain * push[f]
        for k in range(free):
            for f in range(bins):
                W[frozen + k, f] = W[frozen + k, f] * (rise[k, f] / fall[k, f]) + tiny
        for n in range(frames):
            variance(W, H, n, floor, push)
            for f in range(bins):
                inverse = one / push[f]
                push[f] = weights[f] * inverse
                pull[f] = P[n, f] * inverse * push[f]
            for k in range(len(W)):
                gain = loss = tiny
                for f in range(bins):
                    gain += W[k, f] * pull[f]
                    loss += W[k, f] * push[f]
                H[n, k] = H[n, k] * (gain / loss) + tiny
        for k in range(frozen, len(W)):
            squares = 0.0
            for f in range(bins):
                squares += 2.0 * weights[f] * np.float64(W[k, f]) ** 2
            norm = P.dtype.type(np.sqrt(squares))
            for f in range(bins):
                W[k, f] /= norm
            for n in range(frames):
                H[n, k] *= norm


@kernel
def update_doubles(
    P: Doubles2, W: Doubles2, H: Doubles2, weights: Doubles, floor: float, iterations: int
) -> None:
    """`update` of all atoms, in float64."""
    update(P, W, H, weights, floor, iterations, 0)
