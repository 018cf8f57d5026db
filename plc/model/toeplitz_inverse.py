"""Inverses of symmetric positive-definite Toeplitz matrices, held as their Levinson filters.

With (a, e) from Levinson, b = (0, a[g-1], ..., a[1]) and L(.) lower-triangular Toeplitz,
Gohberg and Semencul's formula is   inverse = (L(a) L(a)' - L(b) L(b)') / e.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from plc.model.ar import levinson
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Ints


def lag_spectrum(sums: np.ndarray, fft_size: int) -> np.ndarray:
    """diag(T* S T) for a symmetric S with these sums along its diagonals. T* is the DFT."""
    return (2.0 * fft.rfft(sums, fft_size).real - sums[..., :1]) / fft_size


class ToeplitzInverses:
    """A batch: matrix i has the first column columns[i, :sizes[i]].

    Vectors are rows of (batch, max(sizes)) arrays, zero past their matrix's size.
    """

    def __init__(self, columns: np.ndarray, sizes: np.ndarray) -> None:
        self._sizes, self._width = sizes, int(sizes.max())
        self._inside = np.arange(self._width) < sizes[:, None]
        self._filters = np.zeros((2, len(sizes), self._width))
        self._pivots = np.ones(self._inside.shape)  # the prediction errors of every order
        for i, size in enumerate(sizes):
            a = levinson(columns[i, :size], self._pivots[i, :size])
            self._filters[0, i, :size] = a
            self._filters[1, i, 1:size] = a[:0:-1]
        self._errors = self._pivots[np.arange(len(sizes)), sizes - 1, None]
        self._fft_size = fft.next_fast_len(2 * self._width, real=True)

    @cached_property
    def _spectra(self) -> np.ndarray:
        return fft.rfft(self._filters, self._fft_size)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        size, width = self._fft_size, self._width
        halfway = fft.irfft(self._spectra.conj() * fft.rfft(vectors, size), size)[..., :width]
        plus, minus = self._spectra * fft.rfft(halfway, size)
        return fft.irfft(plus - minus, size)[:, :width] * self._inside / self._errors

    def diagonal(self) -> np.ndarray:
        a, b = self._filters
        return np.cumsum(a**2 - b**2, axis=1) * self._inside / self._errors

    def diagonal_sums(self) -> np.ndarray:
        """Each inverse's sum along diagonal k: sum_i (g - k - 2 i) a[i] a[i + k] / e."""
        ramp = self._sizes[:, None] - 2.0 * np.arange(self._width)
        ramped = fft.rfft(self._filters[0] * ramp, self._fft_size)
        lags = fft.irfft((self._spectra[0] * ramped.conj()).real, self._fft_size)
        return lags[:, : self._width] * self._inside / self._errors

    def rows(self, matrix: int, indices: np.ndarray) -> np.ndarray:
        """The given rows of one inverse, for ascending indices."""
        a, b = self._filters[:, matrix, : self._sizes[matrix]] / np.sqrt(self._errors[matrix])
        return _inverse_rows(a, b, indices.astype(np.int64))

    def log_determinants(self) -> np.ndarray:
        """Of the matrices themselves, not of their inverses."""
        return np.log(self._pivots).sum(axis=1)


@kernel
def _inverse_rows(a: Doubles, b: Doubles, indices: Ints) -> Doubles2:
    """Trench's recurrence: entry (i, j) is entry (i - 1, j - 1) plus a[i] a[j] - b[i] b[j]."""
    size = len(a)
    rows = np.empty((len(indices), size))
    diagonals = np.zeros(2 * size)
    done = 0
    for i in range(size):
        if done == len(indices):
            break
        row = diagonals[size - i : 2 * size - i]
        plus, minus = a[i], b[i]
        for j in range(size):
            row[j] += plus * a[j] - minus * b[j]
        if i == indices[done]:
            rows[done] = row
            done += 1
    return rows
