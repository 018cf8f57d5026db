"""Infers the state that a G.722 sender had at the end of a hole.

A decoder's scales and predictors follow the codes alone, and forget their start only slowly. So
the way in which the codes after a hole move a wrong state shows where the right one lay. A small
fitted network reads that, beside the state before the hole.
"""

from functools import cache
from pathlib import Path

import numpy as np

from plc.stream.shaping.perceptron import layer
from transports.codecs import g722_kernels as g722
from transports.codecs.g722_kernels import ADAPTED, FILTER, LOW, QUICK_MEAN, R1, SLOW_MEAN, D
from transports.kernels import inner, kernel
from transports.kernels.types import Floats, Floats2, Ints2

WEIGHTS = Path(__file__).with_name("g722_state.npz")
UNIT = 4096  # of the state, in the network's inputs and outputs
# The codes after the hole are summed up in spans that end here. The first ones say the most.
_SPAN_ENDS = (6, 16, 32, 56, 88, 120, 160, 240)
_SHORTEST_PERIOD, _LONGEST_PERIOD, _MATCHED = 20, 130, 24  # in codes, of which 8 make 1 ms
_OF_A_BAND = 5 * ADAPTED + len(_SPAN_ENDS) * (ADAPTED + 2)
INPUTS = 2 * _OF_A_BAND + len(_SPAN_ENDS) + 5

Layers = tuple[Floats2, Floats2, Floats2]  # each has its bias as one more row


@cache
def shipped_layers() -> Layers:
    with np.load(WEIGHTS) as stored:
        first, second, third = (stored[f"layer{depth}"].astype(np.float32) for depth in range(3))
    return first, second, third


@kernel
def evidence(before: Ints2, lost_codes: int, later: bytes) -> Floats:
    """The network's inputs. Spans that `later` does not fill stay at 0."""
    count, state = min(len(later), _SPAN_ENDS[-1]), before.copy()
    track = np.zeros((FILTER, R1 + 1, max(count, _SHORTEST_PERIOD + _MATCHED)), np.float32)
    for k in range(count):
        for band in range(FILTER):
            for field in range(R1 + 1):
                track[band, field, k] = state[band, field] / UNIT
        g722.adapt(state, np.int64(later[k]))
    # A voice's state comes round again after one period, when the wrong start has faded a little.
    period, likeness = _period(track[LOW, R1])
    out = [np.log(lost_codes / 160), np.exp(-lost_codes / 160), likeness, period / 80, 20 / period]
    for stop in _SPAN_ENDS:
        out.append(1.0 if stop <= count else 0.0)
    for band in range(FILTER):
        for field in range(ADAPTED):
            values, now = track[band, field], before[band, field] / UNIT
            out.append(now)
            out.append(before[QUICK_MEAN + band, field] / UNIT - now)
            out.append(before[SLOW_MEAN + band, field] / UNIT - now)
            out.append(values[period] - now)
            out.append(values[period : period + _MATCHED].mean() - values[:_MATCHED].mean())
            start = 0
            for stop in _SPAN_ENDS:
                mean = values[start:stop].mean() if stop <= count else now
                out.append(mean - now)
                start, now = stop, mean
        start = 0
        for stop in _SPAN_ENDS:
            for lag in (1, 2):
                out.append(_likeness(track[band, D, start:stop], lag) if stop <= count else 0.0)
            start = stop
    return np.array(out, np.float32)


@inner
def _likeness(values: np.ndarray, lag: int) -> float:
    product = power = np.float32(1e-12)
    early, late = values[:-lag], values[lag:]
    for k in range(len(early)):
        product += early[k] * late[k]
        power += early[k] * early[k] + late[k] * late[k]
    return float(2.0 * product / power)


@inner
def _period(audio: np.ndarray) -> tuple[int, float]:
    """The lag at which the start of `audio` is most like itself, and how like."""
    best, most = _SHORTEST_PERIOD, -1.0
    for lag in range(_SHORTEST_PERIOD, min(_LONGEST_PERIOD, len(audio) - _MATCHED)):
        likeness = _likeness(audio[: lag + 3 * _MATCHED], lag)
        if likeness > most:
            best, most = lag, likeness
    return best, most


@kernel
def inferred(layers: Layers, before: Ints2, lost_codes: int, later: bytes) -> Ints2:
    """A state with the likeliest scales and predictors for `later`, and with no audio in it."""
    x = evidence(before, lost_codes, later).reshape(1, -1)
    for weights in layers[:2]:
        x = layer(x, weights, x[:0], np.float32(0))
    values = layer(x, layers[2], x[:0], np.float32(-np.inf))[0]
    state = np.zeros_like(before)
    for band in range(FILTER):
        for field in range(ADAPTED):
            state[band, field] = before[band, field] + int(UNIT * values[band * ADAPTED + field])
    g722.set_adapted(state, state)
    return state
