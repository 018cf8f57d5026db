"""The posterior of one frame with any mask and any F >= M, by one Cholesky factor.

C = T D T* is the frame's covariance and Q its inverse; m and o index the missing and the observed
samples. The factor is of Q[m, m] or of C[o, o], whichever is smaller.
"""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import blas, lapack

from plc.model.frames import power
from plc.model.nmf import half_spectrum_weights
from plc.model.toeplitz_inverse import ToeplitzInverses, lag_spectrum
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
    def inverse(self) -> ToeplitzInverses:
        return ToeplitzInverses(self.lags[None], np.array([self.length]))

    def colour(self, x: np.ndarray) -> np.ndarray:
        """C x."""
        return fft.irfft(fft.rfft(x, self.fft_size) * self.v, self.fft_size)[: self.length]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Q x."""
        if self.circulant:
            return fft.irfft(fft.rfft(x) / self.v, self.length)
        return self.inverse.solve(x[None])[0]

    def precision(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.circulant:
            return _toeplitz_block(fft.irfft(1.0 / self.v, self.length), rows, columns)
        return self.inverse.rows(0, rows).take(columns, axis=1)

    def log_determinant(self) -> float:
        if self.circulant:
            return float(2.0 * half_spectrum_weights(self.fft_size) @ np.log(self.v))
        return float(self.inverse.log_determinants()[0])

    def spectrum(self, lower: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """diag(T* S T) for a symmetric S that is `lower` at `indices` and zero elsewhere."""
        return lag_spectrum(_diagonal_sums(lower.T, indices, self.length), self.fft_size)

    def summed_power(self, rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """diag(T* X' X T) for an X that is `rows` at `indices` and zero elsewhere."""
        total = np.zeros(len(self.v))
        for start in range(0, len(rows), _ROWS_A_TRANSFORM):
            some = rows[start : start + _ROWS_A_TRANSFORM]
            padded = np.zeros((len(some), self.fft_size))
            padded[:, indices] = some
            total += power(padded, self.fft_size).sum(axis=0)
        return total


class FromMissing:
    """Factors Q[m, m]. `mean` is the frame's; `weights` is inv(C[o, o]) x[o], zero at m."""

    def __init__(self, prior: FramePrior, frame: np.ndarray, missing: np.ndarray) -> None:
        self._prior, self._m = prior, np.flatnonzero(missing)
        self._factor = _cholesky(prior.precision(self._m, self._m))
        self.mean = frame.copy()
        if len(self._m):
            self.mean[self._m] = -_solve(self._factor, prior.whiten(frame)[self._m])
        self.weights = prior.whiten(self.mean)

    def frame_variance(self) -> np.ndarray:
        """diag(Sigma_alt): the spectrum of the missing samples' covariance."""
        return self._prior.spectrum(_invert(self._factor), self._m)

    def coefficient_variance(self) -> np.ndarray:
        """diag(Sigma) = v - v^2 diag(T* inv(C[o, o]) T), where inv(C[o, o]) = Q - Y' Y."""
        prior, everywhere = self._prior, np.arange(self._prior.length)
        if prior.circulant:
            return self.frame_variance()
        Y = _divide(self._factor, prior.precision(self._m, everywhere))
        whole = lag_spectrum(prior.inverse.diagonal_sums()[0], prior.fft_size)
        return prior.v - prior.v**2 * (whole - prior.summed_power(Y, everywhere))

    def sample_variance(self) -> np.ndarray:
        return np.diag(_invert(self._factor))

    def log_determinant(self) -> float:
        """log det C[o, o]."""
        return self._prior.log_determinant() + 2.0 * np.log(np.diag(self._factor)).sum()


class FromObserved:
    """Factors C[o, o], and answers as `FromMissing` does."""

    def __init__(self, prior: FramePrior, frame: np.ndarray, missing: np.ndarray) -> None:
        self._prior, self._m, self._o = prior, np.flatnonzero(missing), np.flatnonzero(~missing)
        self._factor = _cholesky(_toeplitz_block(prior.lags, self._o, self._o))
        self.weights = np.zeros(prior.length)
        if len(self._o):
            self.weights[self._o] = _solve(self._factor, frame[self._o])
        self.mean = np.where(missing, prior.colour(self.weights), frame)

    def frame_variance(self) -> np.ndarray:
        prior, m = self._prior, self._m
        if prior.circulant:
            return self.coefficient_variance()
        before = prior.spectrum(_toeplitz_block(prior.lags, m, m).T, m)
        return before - prior.summed_power(self._explained(), m)

    def coefficient_variance(self) -> np.ndarray:
        v = self._prior.v
        return v - v**2 * self._prior.spectrum(_invert(self._factor), self._o)

    def sample_variance(self) -> np.ndarray:
        return self._prior.lags[0] - np.sum(self._explained() ** 2, axis=0)

    def log_determinant(self) -> float:
        return 2.0 * np.log(np.diag(self._factor)).sum()

    def _explained(self) -> np.ndarray:
        """X with X' X = C[m, o] inv(C[o, o]) C[o, m]."""
        return _divide(self._factor, _toeplitz_block(self._prior.lags, self._o, self._m))


def solve_frame(
    prior: FramePrior, frame: np.ndarray, missing: np.ndarray
) -> FromMissing | FromObserved:
    """The posterior of `frame`, which is zero where `missing`."""
    fewer = FromMissing if 2 * np.count_nonzero(missing) <= len(missing) else FromObserved
    return fewer(prior, frame, missing)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in Fortran order. Loads the diagonal if rounding has made that needed."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    for loading in (1e-12, 1e-9, 1e-6, 1e-3):
        if not failed:
            break
        loaded = matrix + loading * matrix.diagonal().max() * np.eye(len(matrix))
        factor, failed = lapack.dpotrf(loaded.T, lower=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the model's spectrum is not positive")
    return factor


def _solve(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(factor, vector, lower=True)[0]


def _invert(factor: np.ndarray) -> np.ndarray:
    """The lower triangle of the factored matrix's inverse."""
    return lapack.dpotri(factor, lower=True)[0] if len(factor) else factor


def _divide(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """inv(factor) @ rows."""
    if not rows.size:
        return rows
    return blas.dtrsm(1.0, factor, rows.T, side=1, lower=True, trans_a=True, overwrite_b=True).T


@kernel
def _toeplitz_block(lags: Doubles, rows: Ints, columns: Ints) -> Doubles2:
    block = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        row = rows[i]
        for j in range(len(columns)):
            block[i, j] = lags[np.uint64(abs(row - columns[j]))]
    return block


@kernel
def _diagonal_sums(upper: Doubles2, indices: Ints, length: int) -> Doubles:
    """For each lag, the sum of the upper triangle's entries whose indices lie that far apart."""
    sums = np.zeros(length)
    for i in range(len(indices)):
        row, later = upper[i, i:], indices[i:]
        for j in range(len(row)):
            sums[np.uint64(later[j] - later[0])] += row[j]
    return sums
