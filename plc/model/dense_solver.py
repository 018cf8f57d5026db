"""The posterior of one frame with any mask and any F >= M, by one exact solve.

C = T D T* is the frame's covariance and Q its inverse; m and o index the missing and the observed
samples. The solve is with Q[m, m] or C[o, o], whichever is smaller. For one gap and F = M,
Q[m, m] is Toeplitz, and serves at any size.
"""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import blas, lapack

from plc.model.frames import power
from plc.model.nmf import half_spectrum_weights
from plc.model.toeplitz_inverse import ToeplitzInverse, lag_spectrum
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Ints

_ROWS_A_TRANSFORM = 256  # bounds the memory of a batch of FFTs


class FramePrior:
    """N(0, C) on M samples, for the half spectrum v of F points."""

    def __init__(self, v: np.ndarray, length: int, fft_size: int) -> None:
        self.v, self.length, self.fft_size = v, length, fft_size
        self.circulant = length == fft_size

    @cached_property
    def lags(self) -> np.ndarray:
        return fft.irfft(self.v, self.fft_size)[: self.length]

    @cached_property
    def inverse(self) -> ToeplitzInverse:
        return ToeplitzInverse(self.lags)

    def colour(self, x: np.ndarray) -> np.ndarray:
        """C x."""
        return fft.irfft(fft.rfft(x, self.fft_size) * self.v, self.fft_size)[: self.length]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Q x."""
        if self.circulant:
            return fft.irfft(fft.rfft(x) / self.v, self.length)
        return self.inverse.solve(x)

    def precision(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.circulant:
            return _toeplitz_block(fft.irfft(1.0 / self.v, self.length), rows, columns)
        return self.inverse.rows(rows).take(columns, axis=1)

    def log_determinant(self) -> float:
        if self.circulant:
            return float(2.0 * half_spectrum_weights(self.fft_size) @ np.log(self.v))
        return self.inverse.log_determinant

    def summed_power(self, rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """diag(T* X' X T) for an X that is `rows` at `indices` and zero elsewhere."""
        total = np.zeros(len(self.v))
        for start in range(0, len(rows), _ROWS_A_TRANSFORM):
            some = rows[start : start + _ROWS_A_TRANSFORM]
            padded = np.zeros((len(some), self.fft_size))
            padded[:, indices] = some
            total += power(padded, self.fft_size).sum(axis=0)
        return total


class _Cholesky:
    """The inverse of a block at these ascending indices. It answers as `ToeplitzInverse` does."""

    def __init__(self, block: np.ndarray, indices: np.ndarray) -> None:
        self._indices = indices
        self._factor, failed = lapack.dpotrf(block.T, lower=True, clean=False)
        for loading in (1e-12, 1e-9, 1e-6, 1e-3):  # of the diagonal, if rounding has made it needed
            if failed:
                loaded = block + loading * block.diagonal().max() * np.eye(len(block))
                self._factor, failed = lapack.dpotrf(loaded.T, lower=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the model's spectrum is not positive")
        self.log_determinant = 2.0 * np.log(np.diag(self._factor)).sum()

    def solve(self, x: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, x, lower=True)[0] if len(x) else x

    def diagonal(self) -> np.ndarray:
        return np.diag(self._lower_triangle())

    def diagonal_sums(self) -> np.ndarray:
        return _diagonal_sums(self._lower_triangle().T, self._indices)

    def divide(self, rows: np.ndarray) -> np.ndarray:
        """inv(factor) @ rows."""
        if not rows.size:
            return rows
        options = {"side": 1, "lower": True, "trans_a": True, "overwrite_b": True}
        return blas.dtrsm(1.0, self._factor, rows.T, **options).T

    def _lower_triangle(self) -> np.ndarray:
        return lapack.dpotri(self._factor, lower=True)[0] if len(self._factor) else self._factor


class FromMissing:
    """Solves with Q[m, m]. `mean` is the frame's; `weights` is inv(C[o, o]) x[o], zero at m."""

    def __init__(self, prior: FramePrior, frame: np.ndarray, missing: np.ndarray) -> None:
        self._prior, m = prior, np.flatnonzero(missing)
        self._inverse: ToeplitzInverse | _Cholesky
        if has_one_gap(missing, prior.fft_size):
            self._m = np.roll(m, -np.searchsorted(m, missing.argmin()))  # it may wrap round
            self._inverse = ToeplitzInverse(fft.irfft(1.0 / prior.v, prior.length)[: len(m)])
        else:
            self._m, self._inverse = m, _Cholesky(prior.precision(m, m), m)
        self.mean = frame.copy()
        self.mean[self._m] = -self._inverse.solve(prior.whiten(frame)[self._m])
        self.weights = prior.whiten(self.mean)

    def frame_variance(self) -> np.ndarray:
        """diag(Sigma_alt): the spectrum of the missing samples' covariance."""
        return lag_spectrum(self._inverse.diagonal_sums(), self._prior.fft_size)

    def coefficient_variance(self) -> np.ndarray:
        """diag(Sigma) = v - v^2 diag(T* inv(C[o, o]) T), where inv(C[o, o]) = Q - Y' Y."""
        prior, everywhere = self._prior, np.arange(self._prior.length)
        if prior.circulant:
            return self.frame_variance()
        assert isinstance(self._inverse, _Cholesky)
        Y = self._inverse.divide(prior.precision(self._m, everywhere))
        whole = lag_spectrum(prior.inverse.diagonal_sums(), prior.fft_size)
        return prior.v - prior.v**2 * (whole - prior.summed_power(Y, everywhere))

    def sample_variance(self) -> np.ndarray:
        """In the order of the missing samples."""
        return self._inverse.diagonal()[np.argsort(self._m)]

    def log_determinant(self) -> float:
        """log det C[o, o]."""
        return self._prior.log_determinant() + self._inverse.log_determinant


class FromObserved:
    """Solves with C[o, o], and answers as `FromMissing` does."""

    def __init__(self, prior: FramePrior, frame: np.ndarray, missing: np.ndarray) -> None:
        self._prior, self._m, self._o = prior, np.flatnonzero(missing), np.flatnonzero(~missing)
        self._inverse = _Cholesky(_toeplitz_block(prior.lags, self._o, self._o), self._o)
        self.weights = np.zeros(prior.length)
        self.weights[self._o] = self._inverse.solve(frame[self._o])
        self.mean = np.where(missing, prior.colour(self.weights), frame)

    def frame_variance(self) -> np.ndarray:
        prior, m = self._prior, self._m
        if prior.circulant:
            return self.coefficient_variance()
        before = lag_spectrum(_diagonal_sums(_toeplitz_block(prior.lags, m, m), m), prior.fft_size)
        return before - prior.summed_power(self._explained(), m)

    def coefficient_variance(self) -> np.ndarray:
        v = self._prior.v
        return v - v**2 * lag_spectrum(self._inverse.diagonal_sums(), self._prior.fft_size)

    def sample_variance(self) -> np.ndarray:
        return self._prior.lags[0] - np.sum(self._explained() ** 2, axis=0)

    def log_determinant(self) -> float:
        return self._inverse.log_determinant

    def _explained(self) -> np.ndarray:
        """X with X' X = C[m, o] inv(C[o, o]) C[o, m]."""
        return self._inverse.divide(_toeplitz_block(self._prior.lags, self._o, self._m))


def has_one_gap(missing: np.ndarray, fft_size: int) -> np.ndarray:
    """Whether F = M, and each frame's missing samples are one run on its circle."""
    starts = np.count_nonzero(missing & ~np.roll(missing, 1, axis=-1), axis=-1)
    return (starts == 1) & (fft_size == missing.shape[-1])


@kernel
def _toeplitz_block(lags: Doubles, rows: Ints, columns: Ints) -> Doubles2:
    block = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        row = rows[i]
        for j in range(len(columns)):
            block[i, j] = lags[np.uint64(abs(row - columns[j]))]
    return block


@kernel
def _diagonal_sums(upper: Doubles2, indices: Ints) -> Doubles:
    """For each lag, the sum of the upper triangle's entries whose indices lie that far apart."""
    sums = np.zeros(indices[-1] + 1 if len(indices) else 1)
    for i in range(len(indices)):
        row, later = upper[i, i:], indices[i:]
        for j in range(len(row)):
            sums[np.uint64(later[j] - later[0])] += row[j]
    return sums
