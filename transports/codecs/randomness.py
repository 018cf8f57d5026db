"""Telling coded audio from bytes that are encrypted or damaged."""

import numpy as np

from transports.kernels import inner, kernel

_FEWEST_BYTES, _MOST_BYTES = 32, 2048
# Chi-square, with 15 degrees of freedom, that random bytes pass once in a million tries.
_MOST_UNEVEN = 57.0


@kernel
def looks_random(payload: bytes) -> bool:
    """Whether both the bytes and the steps between them are spread evenly. Audio's are not."""
    count = min(len(payload), _MOST_BYTES)
    if count < _FEWEST_BYTES:
        return False
    values, steps = np.zeros(16), np.zeros(16)  # by their high four bits
    for i in range(count):
        values[payload[i] >> 4] += 1
        if i:
            steps[(np.int64(payload[i]) - np.int64(payload[i - 1])) >> 4 & 15] += 1
    return _is_even(values, count / 16) and _is_even(steps, (count - 1) / 16)


@inner
def _is_even(counts: np.ndarray, due: float) -> bool:
    squares = 0.0
    for count in counts:
        squares += (count - due) ** 2
    return squares <= _MOST_UNEVEN * due
