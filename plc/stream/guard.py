"""Keeps a fill no louder than the received audio beside it allows."""

import numpy as np

from plc.model.vectors import peak
from plc.stream.context import GapContext
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles2, Floats2

_HEADROOM = 1.6  # over the neighbours' peak; beats and swells do pass it a little
_AHEAD_S = 0.012  # how much of the future sets its peak
_ONSET = 30.0  # a future this many times louder starts after the gap, and lends it no level
_RAMP_S = 0.001  # of the limiter's gain
_ROUNDING = 1e-9


def restored(fill: np.ndarray, context: GapContext) -> np.ndarray:
    """A fill (channels, samples) at the stream's own level, as (samples, channels).

    It stays under the past's peak, or under a rise from that to a louder future's. It also stays
    within full scale, unless the stream itself is past it.
    """
    out = np.empty(fill.shape[::-1])
    _restore(np.ascontiguousarray(fill), context, out)
    return out


@inner
def _limit(fill: np.ndarray, ceiling: float, rise: float, step: float, gain: np.ndarray) -> None:
    count = len(gain)
    for channel in range(len(fill)):
        for t in range(count):
            if abs(fill[channel, t]) > ceiling:
                allowed = ceiling * rise ** np.sqrt((t + 1) / count)
                gain[t] = min(gain[t], allowed / abs(fill[channel, t]))
    for t in range(1, count):
        gain[t] = min(gain[t], gain[t - 1] + step)
    for t in range(count - 2, -1, -1):
        gain[t] = min(gain[t], gain[t + 1] + step)


@kernel
def _restore(fill: Floats2, context: GapContext, out: Doubles2) -> None:
    scale, rate = context.scale, context.rate
    before, after, within = context.heard / scale + _ROUNDING, 0.0, True
    for channel in range(len(fill)):
        after = max(after, peak(context.future[channel, : round(_AHEAD_S * rate)]))
        within &= peak(fill[channel]) <= _HEADROOM * before
    gain, limit = np.ones(len(out)), np.inf if scale > 1 else 1.0
    if not within:
        rise = after / before if before < after < _ONSET * before else 1.0
        _limit(fill, _HEADROOM * before, rise, 1 / (_RAMP_S * rate), gain)
    for channel in range(len(fill)):
        shift = context.offset[channel]
        for t in range(len(out)):
            x = fill[channel, t] * gain[t] if np.isfinite(fill[channel, t]) else 0.0
            out[t, channel] = min(max(x * scale + shift, -limit), limit)
