"""The inverse of a symmetric positive-definite Toeplitz matrix, held as its Levinson filter.

With (a, e) from Levinson, b = (0, a[g-1], ..., a[1]) and L(.) lower-triangular Toeplitz,
Gohberg and Semencul's formula is   inverse = (L(a) L(a)' - L(b) L(b)') / e.
"""

import numpy as np
from scipy import fft

from plc.model.ar import levinson
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Ints


def lag_spectrum(sums: np.ndarray, fft_size: int) -> np.ndarray:
    """diag(T* S T) for a symmetric S with these sums along its diagonals. T* is the DFT."""
    return (2.0 * fft.rfft(sums, fft_size).real - sums[..., :1]) / fft_size


class ToeplitzInverse:
    """That of the matrix with this first column, of size g."""

    def __init__(self, column: np.ndarray) -> None:
        self._size, errors = len(column), np.empty(len(column))
        a = levinson(column, errors) / np.sqrt(errors[-1])
        self._filters = np.zeros((2, len(a)))
        self._filters[0], self._filters[1, 1:] = a, a[:0:-1]
        self._fft_size = fft.next_fast_len(2 * len(a), real=True)
        self._spectra = np.fft.rfft(self._filters, self._fft_size)
        self.log_determinant = np.log(errors).sum()  # of the matrix itself

    def solve(self, x: np.ndarray) -> np.ndarray:
        points = self._fft_size
        halfway = np.fft.irfft(self._spectra.conj() * np.fft.rfft(x, points), points)
        plus, minus = self._spectra * np.fft.rfft(halfway[:, : self._size], points)
        return np.fft.irfft(plus - minus, points)[: self._size]

    def diagonal(self) -> np.ndarray:
        a, b = self._filters
        return np.cumsum(a**2 - b**2)

    def diagonal_sums(self) -> np.ndarray:
        """The sum along each diagonal k: sum_i (g - k - 2 i) a[i] a[i + k] / e."""
        ramp = np.arange(self._size, -self._size, -2)
        ramped = np.fft.rfft(self._filters[0] * ramp, self._fft_size)
        return np.fft.irfft((self._spectra[0] * ramped.conj()).real, self._fft_size)[: self._size]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """For ascending indices."""
        return _inverse_rows(self._filters[0], self._filters[1], indices)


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
