"""The Wiener posterior of windowed frames, given their observed samples and the variances V.

Frames are (N, M) and V is (N, F // 2 + 1). T is the unitary inverse DFT of F points, cropped to M.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from plc.model.dense_solver import FramePrior, FromMissing, FromObserved, has_one_gap
from plc.model.frames import power
from plc.model.nmf import half_spectrum_weights


class Rule(Enum):
    """Which power spectrum P the model is fitted to next."""

    AM = auto()  # |T* x|^2, of the mean frame
    EM_T = auto()  # E |T* x|^2
    EM_TF = auto()  # E |s|^2, of the coefficients; equals EM_T for F = M


@dataclass
class Posterior:
    mean: np.ndarray  # (N, M)
    P: np.ndarray  # (N, bins)
    cost: np.ndarray | None  # (N,): -log p of the observed samples, or for AM of the mean frame
    variance: np.ndarray | None  # (N, M), zero at the observed samples


def complete_cost(P: np.ndarray, V: np.ndarray, length: int) -> np.ndarray:
    """-log p(x) for each whole frame x with the power P, for F = M."""
    return (np.log(np.pi * V) + P / V) @ (2.0 * half_spectrum_weights(length))


class Wiener:
    """Finds the fastest exact form for each frame's mask once, for all iterations."""

    def __init__(self, missing: np.ndarray, fft_size: int) -> None:
        self._missing, self._fft_size, self._length = missing, fft_size, missing.shape[1]
        counts, one_gap = np.count_nonzero(missing, axis=1), has_one_gap(missing, fft_size)
        self._from_missing = one_gap | (2 * counts <= self._length)
        self.largest_factor = int(
            np.minimum(counts, self._length - counts)[~one_gap].max(initial=0)
        )

    def posterior(
        self,
        frames: np.ndarray,
        V: np.ndarray,
        rule: Rule,
        *,
        cost: bool = False,
        variance: bool = False,
    ) -> Posterior:
        """`frames` must be zero at the missing samples."""
        result = Posterior(
            np.empty(frames.shape),
            np.empty(V.shape),
            np.empty(len(V)) if cost else None,
            np.zeros(frames.shape) if variance else None,
        )
        for n in range(len(V)):
            self._solve(n, frames[n], V[n], rule, result)
        return result

    def _solve(
        self, n: int, frame: np.ndarray, v: np.ndarray, rule: Rule, result: Posterior
    ) -> None:
        missing, prior = self._missing[n], FramePrior(v, self._length, self._fft_size)
        solved = (FromMissing if self._from_missing[n] else FromObserved)(prior, frame, missing)
        result.mean[n] = solved.mean
        if rule is Rule.EM_TF:
            spread = np.maximum(solved.coefficient_variance(), 0.0)
            result.P[n] = v**2 * power(solved.weights, self._fft_size) + spread
        else:
            spread = np.maximum(solved.frame_variance(), 0.0) if rule is Rule.EM_T else 0.0
            result.P[n] = power(solved.mean, self._fft_size) + spread
        if result.cost is not None:
            counted = self._length if rule is Rule.AM else np.count_nonzero(~missing)
            volume = (prior if rule is Rule.AM else solved).log_determinant()
            result.cost[n] = counted * np.log(np.pi) + volume + solved.weights @ frame
        if result.variance is not None:
            result.variance[n, missing] = np.maximum(solved.sample_variance(), 0.0)
