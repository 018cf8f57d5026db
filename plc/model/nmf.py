"""Itakura-Saito NMF by multiplicative updates.

Bins lie on the last axis, which transposes the paper's matrices: P and V are (frames, bins),
W is (components, bins), H is (frames, components), and V = H @ W + floor.
"""

import numpy as np

from plc.model.jit import kernel

_TINY = 1e-30  # keeps a dead component from dividing by zero


def half_spectrum_weights(fft_size: int, dtype: type = np.float64) -> np.ndarray:
    """Each rfft bin's share of a sum over half the spectrum: DC and Nyquist have no mirror."""
    weights: np.ndarray = np.ones(fft_size // 2 + 1, dtype)
    weights[0] = 0.5
    if fft_size % 2 == 0:
        weights[-1] = 0.5
    return weights


@kernel(*(f"void({t}[:, ::1], {t}[::1], {t}, {t}[::1])" for t in ("f4", "f8")))
def variance(W: np.ndarray, h: np.ndarray, floor: float, v: np.ndarray) -> None:
    """Write one frame's h @ W + floor into v."""
    v[:] = floor
    for k in range(len(h)):
        atom, gain = W[k], h[k]
        for f in range(len(v)):
            v[f] += gain * atom[f]


@kernel(
    *(f"void({t}[:, ::1], {t}[:, ::1], {t}[:, ::1], {t}[::1], {t}, i8, i8)" for t in ("f4", "f8"))
)
def update(
    P: np.ndarray,
    W: np.ndarray,
    H: np.ndarray,
    weights: np.ndarray,
    floor: float,
    iterations: int,
    frozen: int,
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
            variance(W, H[n], floor, push)
            for f in range(bins):
                push[f] = one / push[f]
            for f in range(bins):
                pull[f] = P[n, f] * push[f] * push[f]
            for k in range(free):
                gain, up, down = H[n, frozen + k], rise[k], fall[k]
                for f in range(bins):
                    up[f] += gain * pull[f]
                for f in range(bins):
                    down[f] += gain * push[f]
        for k in range(free):
            atom, up, down = W[frozen + k], rise[k], fall[k]
            for f in range(bins):
                atom[f] = atom[f] * (up[f] / down[f]) + tiny
        for n in range(frames):
            variance(W, H[n], floor, push)
            for f in range(bins):
                inverse = one / push[f]
                push[f] = weights[f] * inverse
                pull[f] = P[n, f] * inverse * push[f]
            for k in range(len(W)):
                atom, gain, loss = W[k], tiny, tiny
                for f in range(bins):
                    gain += atom[f] * pull[f]
                    loss += atom[f] * push[f]
                H[n, k] = H[n, k] * (gain / loss) + tiny
        for k in range(frozen, len(W)):
            atom, squares = W[k], 0.0
            for f in range(bins):
                squares += 2.0 * weights[f] * np.float64(atom[f]) ** 2
            norm = P.dtype.type(np.sqrt(squares))
            for f in range(bins):
                atom[f] /= norm
            for n in range(frames):
                H[n, k] *= norm
