"""Keeps a fill no louder than the received audio beside it allows."""

import numpy as np

from plc.model.vectors import f32, peak
from plc.stream.context import GapContext
from plc.stream.ring import Ring
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Flags, Floats2

_HEADROOM = 1.6  # over the neighbours' peak; beats and swells do pass it a little
_PAST_S, _AHEAD_S = 0.05, 0.012  # how much of each side sets its peak
_SEARCHED = 6  # times as far back as that, if much of the past was lost
_ONSET = 30.0  # a future this many times louder starts after the gap, and lends it no level
_RAMP_S = 0.001  # of the limiter's gain
_ROUNDING = 1e-9


def received_peak(ring: Ring, stop: int, rate: int) -> float:
    """The peak of the last audio that was received. Fills do not count, or they could snowball."""
    return _received_peak(ring.audio, ring.lost, stop, round(_PAST_S * rate))


def restored(fill: np.ndarray, context: GapContext) -> np.ndarray:
    """A fill (channels, samples) at the stream's own level, as (samples, channels).

    It stays under the past's peak, or under a rise from that to a louder future's. It also stays
    within full scale, unless the stream itself is past it.
    """
    fill, out = np.ascontiguousarray(fill), np.empty(fill.shape[::-1])
    _restore(fill, context.future, context.heard, context.offset, context.scale, context.rate, out)
    return out


@kernel
def _received_peak(held: Floats2, lost: Flags, stop: int, wanted: int) -> float:
    top, earliest, received = f32(0), stop - _SEARCHED * wanted, np.empty(wanted, f32)
    while wanted and stop > earliest:
        end = (stop - 1) % len(lost) + 1
        count = min(wanted, end, stop - earliest)
        flags = lost[end - count : end]
        for channel in range(len(held)):
            x = held[channel, end - count : end]
            for t in range(count):
                received[t] = f32(0) if flags[t] else x[t]
            top = max(top, peak(received[:count]))
        for t in range(count):
            wanted -= not flags[t]
        stop -= count
    return float(top)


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
def _restore(
    fill: Floats2,
    future: Floats2,
    heard: float,
    offset: Doubles,
    scale: float,
    rate: int,
    out: Doubles2,
) -> None:
    before, after, within = heard + _ROUNDING, 0.0, True
    for channel in range(len(fill)):
        after = max(after, peak(future[channel, : round(_AHEAD_S * rate)]))
        within &= peak(fill[channel]) <= _HEADROOM * before
    gain, limit = np.ones(len(out)), np.inf if scale > 1 else 1.0
    if not within:
        rise = after / before if before < after < _ONSET * before else 1.0
        _limit(fill, _HEADROOM * before, rise, 1 / (_RAMP_S * rate), gain)
    for channel in range(len(fill)):
        shift = offset[channel]
        for t in range(len(out)):
            x = fill[channel, t] * gain[t] if np.isfinite(fill[channel, t]) else 0.0
            out[t, channel] = min(max(x * scale + shift, -limit), limit)
