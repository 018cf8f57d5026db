"""Levinson-Durbin recursion on a symmetric positive-definite Toeplitz matrix."""

import numpy as np

from plc.model.jit import kernel


@kernel("Tuple((f8[::1], f8))(f8[::1])")
def levinson(column: np.ndarray) -> tuple[np.ndarray, float]:
    """Return (a, e) with toeplitz(column) @ a = (e, 0, ..., 0) and a[0] = 1.

    The recursion stops early, leaving zeros, if rounding makes the matrix indefinite.
    """
    size = len(column)
    a = np.zeros(size)
    mirror = np.zeros(size)  # a reversed and right-aligned, so that every loop runs forwards
    a[0] = mirror[size - 1] = 1.0
    error = column[0]
    for order in range(1, size):
        backward = mirror[size - 1 - order :]
        residue = 0.0
        for i in range(order + 1):
            residue += backward[i] * column[i]
        reflection = -residue / error
        if not abs(reflection) < 1.0:
            break
        for i in range(order + 1):
            ahead, behind = a[i], backward[i]
            a[i] = ahead + reflection * behind
            backward[i] = behind + reflection * ahead
        error *= 1.0 - reflection * reflection
    return a, error
