"""Telling coded audio from bytes that are encrypted or damaged."""

import numpy as np

_JUDGED_BYTES = range(32, 2049)
# Chi-square, with 15 degrees of freedom, that random bytes pass once in a million tries.
_MOST_UNEVEN = 57.0
_HIGH_HALVES = bytes(value >> 4 for value in range(256))


def looks_random(payload: bytes) -> bool:
    """Whether both the bytes and the steps between them are spread evenly. Audio's are not."""
    judged = bytes(payload[: _JUDGED_BYTES[-1]])
    if len(judged) not in _JUDGED_BYTES or not _is_even(judged):
        return False
    values = np.frombuffer(judged, np.uint8)
    return _is_even((values[1:] - values[:-1]).tobytes())


def _is_even(series: bytes) -> bool:
    """It runs before each repair, with cold caches, where numpy takes several times as long."""
    halves, due = series.translate(_HIGH_HALVES), len(series) / 16
    return sum([(halves.count(half) - due) ** 2 for half in range(16)]) <= _MOST_UNEVEN * due
