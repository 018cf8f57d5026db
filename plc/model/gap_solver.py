"""The posterior of frames whose missing samples lie in a few runs, for F = M.

The frame's precision is the circulant Q with first column irfft(1 / v). With m the missing
indices and z the frame, zero at m, the posterior has the mean -inv(Q[m, m]) (Q z)[m] and the
covariance inv(Q[m, m]). A run's block of Q is Toeplitz, so the cost follows the gap, not the frame.
"""

import numpy as np
from scipy import fft

from plc.model.toeplitz_inverse import ToeplitzInverse, lag_spectrum


class Runs:
    """Where the runs lie in (frames, M) flags. Frames are circles: a run may wrap round."""

    def __init__(self, missing: np.ndarray) -> None:
        self.length = length = missing.shape[1]
        before = np.roll(missing, 1, axis=1)
        frames, starts = np.divmod(np.flatnonzero(missing & ~before), length)
        stops = np.flatnonzero(before & ~missing) % length
        # A run that wraps starts last in its frame, but stops first.
        first, counts = np.searchsorted(frames, frames), np.bincount(frames)[frames]
        stops = stops[first + (np.arange(len(frames)) - first + missing[frames, -1]) % counts]
        sizes = (stops - starts) % length
        self.several = bool(counts.max() > 1)
        self.places = [
            (frame, np.arange(start, start + size) % length)
            for frame, start, size in zip(frames, starts, sizes, strict=True)
        ]


class GapSolver:
    """Exact for one run a frame. For several, `refine` makes the mean exact, while the
    variances leave out what the runs share, as if each run's neighbours were known."""

    def __init__(self, runs: Runs, V: np.ndarray) -> None:
        self._precision, self._shape = 1.0 / V, (len(V), runs.length)
        columns = fft.irfft(self._precision, runs.length)
        self._blocks = [(n, at, ToeplitzInverse(columns[n, : len(at)])) for n, at in runs.places]

    def step(self, frames: np.ndarray) -> np.ndarray:
        """`frames` with each run moved to its mean given all other samples."""
        return frames - self._solve_blocks(self._whiten(frames))

    def refine(self, frames: np.ndarray, steps: int) -> np.ndarray:
        """Move all runs towards their joint mean, by conjugate gradients on Q[m, m]."""

        def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->i", left, right)[:, None] + np.finfo(float).tiny

        gradient = self._whiten(frames)
        direction, previous = np.zeros(self._shape), np.full((len(frames), 1), np.inf)
        for _ in range(steps):
            ascent = self._solve_blocks(gradient)
            progress = dot(gradient, ascent)
            direction = ascent + progress / previous * direction
            curved = self._whiten(direction)
            stride = progress / dot(direction, curved)
            frames, gradient = frames - stride * direction, gradient - stride * curved
            previous = progress
        return frames

    def spectral_variance(self) -> np.ndarray:
        """diag(Sigma), (frames, bins)."""
        sums = np.zeros(self._shape)
        for n, at, inverse in self._blocks:
            sums[n, : len(at)] += inverse.diagonal_sums()
        return np.maximum(lag_spectrum(sums, self._shape[1]), 0.0)

    def _whiten(self, frames: np.ndarray) -> np.ndarray:
        """Q x."""
        return fft.irfft(fft.rfft(frames) * self._precision, self._shape[1])

    def _solve_blocks(self, frames: np.ndarray) -> np.ndarray:
        solved = np.zeros(self._shape)
        for n, at, inverse in self._blocks:
            solved[n, at] = inverse.solve(frames[n, at])
        return solved
