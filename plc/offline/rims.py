"""Damage just outside a marked gap. A predictor that takes it for sound rings loudly."""

import numpy as np

from plc.model.ar import burg
from plc.model.frames import runs

_RIM_S = 0.002  # covers labels that were rounded to milliseconds, and a resampler's smear
_CONTEXT_S, _ORDER = 0.03, 32
# A rim is damaged from where its prediction error is this many times the context's largest.
# Lower catches softer steps, and throws away more true onsets.
_SURPRISE = 3.0
_ZEROS_S = 0.02  # digital zeros that touch a gap and end within this belong to it


def with_damaged_rims(x: np.ndarray, missing: np.ndarray, rate: int) -> np.ndarray:
    """`missing`, widened over the samples beside its gaps that cannot be the sound's own."""
    unknown = missing.copy()
    for start, stop in runs(~missing):
        if stop - start < _CONTEXT_S * rate / 2:
            continue
        received = x[start:stop]
        if stop < len(x):
            unknown[stop - _damaged_tail(received, rate) : stop] = True
        if start > 0:
            unknown[start : start + _damaged_tail(received[::-1], rate)] = True
    return missing if unknown.all() else unknown


def _damaged_tail(x: np.ndarray, rate: int) -> int:
    """How many of the last samples of `x` are damage."""
    zeros = int(np.argmax(x[::-1][: min(round(_ZEROS_S * rate), len(x) // 3)] != 0))
    rim = round(_RIM_S * rate)
    x = x[: len(x) - zeros][-round(_CONTEXT_S * rate) :]
    a = burg(x[:-rim], min(_ORDER, len(x) // 8))
    errors = np.abs(np.convolve(x, a, "valid"))
    surprises = np.flatnonzero(errors[-rim:] > _SURPRISE * errors[:-rim].max() + 1e-9)
    return zeros + (rim - int(surprises[0]) if len(surprises) else 0)
