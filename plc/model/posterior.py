"""The Wiener posterior of windowed frames, given their observed samples and the variances V.

Frames are (N, M) and V is (N, F // 2 + 1). T is the unitary inverse DFT of F points, cropped to M.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from plc.model.dense_solver import FramePrior, solve_frame
from plc.model.frames import power
from plc.model.gap_solver import GapSolver, Runs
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
        self._missing, self._fft_size = missing, fft_size
        self._length = missing.shape[1]
        one_gap = (Runs.count(missing) == 1) & (fft_size == self._length)
        self._one_gap, self._others = np.flatnonzero(one_gap), np.flatnonzero(~one_gap)
        self._runs = Runs(missing[one_gap]) if one_gap.any() else None
        counts = np.count_nonzero(missing[self._others], axis=1)
        self.largest_factor = int(np.minimum(counts, self._length - counts).max(initial=0))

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
        if self._runs is not None:
            self._solve_gaps(self._runs, frames, V, rule, result)
        for n in self._others.tolist():
            self._solve_densely(n, frames[n], V[n], rule, result)
        return result

    def _solve_gaps(
        self, runs: Runs, frames: np.ndarray, V: np.ndarray, rule: Rule, result: Posterior
    ) -> None:
        these = self._one_gap
        solver = GapSolver(runs, V[these])
        result.mean[these] = mean = solver.step(frames[these])
        P = power(mean, self._length)
        result.P[these] = P if rule is Rule.AM else P + solver.spectral_variance()
        if result.cost is not None:
            result.cost[these] = complete_cost(P, V[these], self._length)
            if rule is not Rule.AM:
                unseen = np.count_nonzero(self._missing[these], axis=1)
                result.cost[these] += solver.log_determinants() - unseen * np.log(np.pi)
        if result.variance is not None:
            result.variance[these] = solver.sample_variance()

    def _solve_densely(
        self, n: int, frame: np.ndarray, v: np.ndarray, rule: Rule, result: Posterior
    ) -> None:
        missing = self._missing[n]
        prior = FramePrior(v, self._length, self._fft_size)
        solved = solve_frame(prior, frame, missing)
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
