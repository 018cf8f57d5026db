"""Telling coded audio from bytes that are encrypted or damaged."""

import numpy as np

_JUDGED_BYTES = range(32, 2049)
# Chi-square, with 15 degrees of freedom, that random bytes pass once in a million tries.
_MOST_UNEVEN = 57.0


def looks_random(payload: bytes) -> bool:
    """Whether both the bytes and the steps between them are spread evenly. Audio's are not."""
    values = np.frombuffer(payload[: _JUDGED_BYTES[-1]], np.uint8)
    if len(values) not in _JUDGED_BYTES:
        return False
    for series in (values, values[1:] - values[:-1]):
        due = len(series) / 16
        if np.sum((np.bincount(series >> 4, minlength=16) - due) ** 2) > _MOST_UNEVEN * due:
            return False
    return True
