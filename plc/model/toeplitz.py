"""Levinson-Durbin recursion on a symmetric positive-definite Toeplitz matrix."""

import numpy as np

from plc.model.jit import kernel


@kernel("Tuple((f8[::1], f8))(f8[::1])")
def levinson(column: np.ndarray) -> tuple[np.ndarray, float]:
    """Return (a, e) with toeplitz(column) @ a = (e, 0, ..., 0) and a[0] = 1.

    The recursion stops early, leaving zeros, if rounding makes the matrix indefinite.
    """
    size = len(column)
    reverse = column[::-1].copy()
    # a is held as its first half and its second half reversed, so that one forward loop over
    # half the order updates it and sums the next residue. The second half grows leftwards.
    front = np.zeros(size // 2 + 1)
    back = np.zeros(size)
    front[0] = back[size - 1] = 1.0
    error = column[0]
    residue = column[min(1, size - 1)]
    reached = 0
    for order in range(1, size):
        reflection = -residue / error
        if not abs(reflection) < 1.0:
            break
        error *= 1.0 - reflection * reflection
        reached = order
        half = order // 2 + 1
        tail = back[size - 1 - order :]
        if order % 2 == 0:
            front[half - 1] = tail[half - 1]
        near, far = column[1:], reverse[max(0, size - 2 - order) :]
        residue = 0.0
        for i in range(half):
            ahead = front[i] + reflection * tail[i]
            behind = tail[i] + reflection * front[i]
            front[i], tail[i] = ahead, behind
            residue += ahead * far[i] + behind * near[i]
        if order % 2 == 0:  # the middle coefficient stands in both halves
            residue -= front[half - 1] * near[half - 1]
    a = np.zeros(size)
    for i in range(reached // 2 + 1):
        a[reached - i] = back[size - 1 - reached + i]
        a[i] = front[i]
    return a, error
