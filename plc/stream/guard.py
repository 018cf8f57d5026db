"""Keeps a fill no louder than the received audio beside it allows."""

import numpy as np

from plc.model.jit import kernel
from plc.model.vectors import peak
from plc.stream.context import GapContext
from plc.stream.ring import Ring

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
    """A fill (channels, samples) at the stream's own level.

    It stays under the past's peak, or under a rise from that to a louder future's. It also stays
    within full scale, unless the stream itself is past it.
    """
    return _restored(
        fill, context.future, context.heard, context.offset, context.scale, context.rate
    )


@kernel("f8(f4[:, ::1], b1[::1], i8, i8)")
def _received_peak(held: np.ndarray, lost: np.ndarray, stop: int, wanted: int) -> float:
    top, slot = 0.0, stop % len(lost)
    for _ in range(_SEARCHED * wanted):
        slot = (slot or len(lost)) - 1
        if not lost[slot]:
            for channel in range(len(held)):
                top = max(top, abs(held[channel, slot]))
            wanted -= 1
            if not wanted:
                break
    return top


@kernel("f8[:, ::1](f8[:, :], f8[:, ::1], f8, f8[::1], f8, i8)")
def _restored(
    fill: np.ndarray, future: np.ndarray, heard: float, offset: np.ndarray, scale: float, rate: int
) -> np.ndarray:
    channels, count = fill.shape
    before, after = heard + _ROUNDING, 0.0
    for channel in range(channels):
        after = max(after, peak(future[channel, : round(_AHEAD_S * rate)]))
    rise = after / before if before < after < _ONSET * before else 1.0
    gain, ceiling = np.ones(count), _HEADROOM * before
    for channel in range(channels):
        for t in range(count):
            if abs(fill[channel, t]) > ceiling:
                allowed = ceiling * rise ** np.sqrt((t + 1) / count)
                gain[t] = min(gain[t], allowed / abs(fill[channel, t]))
    step = 1 / (_RAMP_S * rate)
    for t in range(1, count):
        gain[t] = min(gain[t], gain[t - 1] + step)
    for t in range(count - 2, -1, -1):
        gain[t] = min(gain[t], gain[t + 1] + step)
    out, limit = np.empty((channels, count)), np.inf if scale > 1 else 1.0
    for channel in range(channels):
        for t in range(count):
            x = fill[channel, t] * gain[t] if np.isfinite(fill[channel, t]) else 0.0
            out[channel, t] = min(max(x * scale + offset[channel], -limit), limit)
    return out
