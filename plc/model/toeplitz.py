"""Levinson-Durbin recursion on a symmetric positive-definite Toeplitz matrix."""

import numpy as np

from plc.model.vectors import at, copy_reversed
from transports.kernels import kernel
from transports.kernels.types import Doubles


@kernel
def levinson(column: Doubles) -> tuple[Doubles, float]:
    """Return (a, e) with toeplitz(column) @ a = (e, 0, ..., 0) and a[0] = 1.

    The recursion stops early, leaving zeros, if rounding makes the matrix indefinite.
    """
    size = len(column)
    reverse = np.empty(size)
    copy_reversed(column, reverse)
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
        tail, far = size - 1 - order, max(0, size - 2 - order)
        if order % 2 == 0:
            front[half - 1] = back[tail + half - 1]
        residue = 0.0
        for i in range(half):
            ahead = front[i] + reflection * back[at(tail + i)]
            behind = back[at(tail + i)] + reflection * front[i]
            front[i], back[at(tail + i)] = ahead, behind
            residue += ahead * reverse[at(far + i)] + behind * column[i + 1]
        if order % 2 == 0:  # the middle coefficient stands in both halves
            residue -= front[half - 1] * column[half]
    a = np.zeros(size)
    for i in range(reached // 2 + 1):
        a[reached - i] = back[size - 1 - reached + i]
        a[i] = front[i]
    return a, error
