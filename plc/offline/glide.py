"""A first guess for sounds whose pitch moves, such as speech.

It repeats pitch periods inwards from both sides of each gap, as the streaming engine does.
"""

import numpy as np

from plc.model import pitch
from plc.model.frames import runs
from plc.offline.autoregressive import cross_faded

_PREDICTOR_S, _CONTEXT_S = 0.008, 0.020  # order and span of the AR predictor that is blended in
_PERIOD_SHARE = 0.7  # of the repeated periods in that blend
_DECAY = 0.25  # each repeat is scaled by this power of the period's correlation
_COMPARED_S = 0.008  # of each side picks its period: shorter follows faster, and errs more


def glided(signal: np.ndarray, missing: np.ndarray, sample_rate: int) -> np.ndarray:
    """`signal` with its gaps filled. A gap at either end is left to the predictor."""
    spans = (round(seconds * sample_rate) for seconds in (_PREDICTOR_S, _CONTEXT_S))
    filled, side = cross_faded(signal, missing, *spans), round(pitch.PAST_S * sample_rate)
    for start, stop in runs(missing):
        if min(start, len(signal) - stop) < pitch.LEAST_FUTURE_S * sample_rate:
            continue
        past, future = filled[None, max(0, start - side) : start], filled[None, stop : stop + side]
        scale = max(np.abs(past).max(), np.abs(future).max()) or 1.0  # float32 has less range
        past, future = ((x / scale).astype(np.float32) for x in (past, future))
        repeated = np.empty((1, stop - start), np.float32)
        before, after = pitch.join_pitch(past, future, sample_rate, _COMPARED_S, repeated)
        distance = np.arange(stop - start)
        held = np.maximum(_left_after(before, distance), _left_after(after, distance[::-1]))
        filled[start:stop] += _PERIOD_SHARE * (held * scale * repeated[0] - filled[start:stop])
    return filled


def _left_after(period: pitch.Period, samples: np.ndarray) -> np.ndarray:
    length, similarity = period
    return np.clip(similarity, 1e-3, 1) ** (_DECAY * samples / length)
