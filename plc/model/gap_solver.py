"""The posterior of frames whose missing samples lie in a few runs, for F = M.

The frame's precision is the circulant Q with first column irfft(1 / v). With m the missing
indices and z the frame, zero at m, the posterior has the mean -inv(Q[m, m]) (Q z)[m] and the
covariance inv(Q[m, m]). A run's block of Q is Toeplitz, so the cost follows the gap, not the frame.
"""

import numpy as np
from scipy import fft

from plc.model.toeplitz_inverse import ToeplitzInverses


class Runs:
    """Where the runs lie in (frames, M) flags. Frames are circles: a run may wrap round."""

    def __init__(self, missing: np.ndarray) -> None:
        length = missing.shape[1]
        before = np.roll(missing, 1, axis=1)
        self.frame, starts = np.nonzero(missing & ~before)
        _, stops = np.nonzero(before & ~missing)
        self.first = np.searchsorted(self.frame, np.arange(len(missing)))  # of each frame's runs
        # A run that wraps starts last in its frame, but stops first.
        rank = np.arange(len(starts)) - self.first[self.frame]
        counts = np.bincount(self.frame)[self.frame]
        stops = stops[self.first[self.frame] + (rank + missing[self.frame, -1]) % counts]
        self.sizes = (stops - starts) % length
        offsets = np.arange(self.sizes.max())
        self._inside = offsets < self.sizes[:, None]
        places = self.frame[:, None] * length + (starts[:, None] + offsets) % length
        self._places = places[self._inside]
        self._shape = missing.shape

    @staticmethod
    def count(missing: np.ndarray) -> np.ndarray:
        """The number of runs in each frame; none in a wholly missing one."""
        return np.count_nonzero(missing & ~np.roll(missing, 1, axis=1), axis=1)

    def gather(self, frames: np.ndarray) -> np.ndarray:
        """(frames, M) to (runs, longest run)."""
        values = np.zeros(self._inside.shape)
        values[self._inside] = frames.ravel()[self._places]
        return values

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """(runs, longest run) to (frames, M), zero outside the runs."""
        frames = np.zeros(self._shape)
        frames.ravel()[self._places] = values[self._inside]
        return frames

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the values of each frame's runs."""
        return values if len(values) == len(self.first) else np.add.reduceat(values, self.first)


class GapSolver:
    """Exact for one run a frame. For several, `refine` makes the mean exact, while the
    variances leave out what the runs share, as if each run's neighbours were known."""

    def __init__(self, runs: Runs, V: np.ndarray, length: int) -> None:
        self._runs, self._length = runs, length
        self._precision = 1.0 / V
        columns = fft.irfft(self._precision, length)[:, : runs.sizes.max()]
        self._blocks = ToeplitzInverses(columns[runs.frame], runs.sizes)

    def step(self, frames: np.ndarray) -> np.ndarray:
        """`frames` with each run moved to its mean given all other samples."""
        return frames - self._runs.scatter(self._blocks.solve(self._gradient(frames)))

    def refine(self, frames: np.ndarray, steps: int) -> np.ndarray:
        """Move all runs towards their joint mean, by conjugate gradients on Q[m, m]."""
        runs = self._runs

        def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            per_frame = runs.total(np.einsum("ij,ij->i", left, right))
            return per_frame[runs.frame, None] + np.finfo(float).tiny

        residual = -self._gradient(frames)
        change, direction, previous = np.zeros_like(residual), 0.0, np.inf
        for _ in range(steps):
            descent = self._blocks.solve(residual)
            progress = dot(residual, descent)
            direction = descent + progress / previous * direction
            curved = self._gradient(runs.scatter(direction))
            stride = progress / dot(direction, curved)
            change += stride * direction
            residual -= stride * curved
            previous = progress
        return frames + runs.scatter(change)

    def spectral_variance(self) -> np.ndarray:
        """diag(Sigma), (frames, bins)."""
        return np.maximum(self._runs.total(self._blocks.spectrum(self._length)), 0.0)

    def sample_variance(self) -> np.ndarray:
        return np.maximum(self._runs.scatter(self._blocks.diagonal()), 0.0)

    def log_determinants(self) -> np.ndarray:
        """log det Q[m, m]."""
        return self._runs.total(self._blocks.log_determinants())

    def _gradient(self, frames: np.ndarray) -> np.ndarray:
        """(Q x)[m]."""
        return self._runs.gather(fft.irfft(fft.rfft(frames) * self._precision, self._length))
