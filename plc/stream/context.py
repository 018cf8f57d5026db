"""What surrounds a gap, brought to a common level."""

from typing import NamedTuple

import numpy as np

from plc.model.vectors import copy, f32, peak, total
from plc.stream import ring as rings
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Flags, Floats2

_PAST_S = 0.3  # the most that is read
_RECENT_S, _HEARD_S = 0.04, 0.05  # of the past, in which its loss is counted and its peak found
_OFFSET_BLOCKS = 3

# The paper's x around a gap: the past, an estimate of the gap, and what follows that.
Signal = tuple[Floats2, Floats2, Floats2]


class GapContext(NamedTuple):
    """The audio on each side of a gap as (channels, samples), with no offset and a peak of 1."""

    rate: int
    position: int  # of the gap's start in the stream
    gap: int  # its length; 0, with an empty future, if its end is not in sight
    past: Floats2
    future: Floats2
    offset: Doubles
    scale: float
    lost_share: float  # of the recent past
    heard: float  # the peak of the audio that was received last, at the stream's own level
    lost_before: int = 0  # samples already lost at `position`, in the rest of a longer gap


def gather(
    ring: rings.Ring, rate: int, position: int, gap: int, later: np.ndarray, needed: int
) -> GapContext:
    """`later` (samples, channels) follows the gap. `needed` samples of the past will be read."""
    channels = len(ring.audio)
    past = np.empty((channels, min(needed, round(_PAST_S * rate))), f32)
    future, offset = np.empty((channels, len(later)), f32), np.empty(channels)
    levels = _gather(ring.audio, ring.lost, position, rate, later, past, future, offset)
    return GapContext(rate, position, gap, past, future, offset, *levels)


@kernel
def stretch(x: Signal, start: int, stop: int) -> Floats2:
    """x between these distances from the gap's start, with start < 0. Zeros follow its end."""
    past, fill, after = x
    out, filled = np.zeros((len(past), stop - start), f32), min(fill.shape[1], stop)
    for channel in range(len(out)):
        copy(past[channel, start:], out[channel])
        copy(fill[channel, :filled], out[channel, -start:])
        copy(after[channel, : stop - filled], out[channel, filled - start :])
    return out


@inner
def _steady_offset(x: np.ndarray) -> float:
    """The DC of x: what the means of its thirds agree on, which bass does not."""
    size, least, most = len(x) // _OFFSET_BLOCKS, np.inf, -np.inf
    for block in range(_OFFSET_BLOCKS):
        mean = total(x[len(x) - (block + 1) * size :][:size]) / size
        least, most = min(least, mean), max(most, mean)
    return max(least, 0.0) + min(most, 0.0)


@inner
def _received_peak(held: np.ndarray, lost: np.ndarray, stop: int, rate: int) -> float:
    """Fills do not count, or they could snowball."""
    top, wanted, slot = f32(0), round(_HEARD_S * rate), stop % len(lost)
    for _ in range(round(_PAST_S * rate)):
        slot -= 1  # below 0, it counts from the ring's end
        if not lost[slot]:
            for channel in range(len(held)):
                top = max(top, abs(held[channel, slot]))
            wanted -= 1
            if not wanted:
                break
    return float(top)


@kernel
def _gather(
    held: Floats2,
    lost: Flags,
    position: int,
    rate: int,
    later: Doubles2,
    past: Floats2,
    future: Floats2,
    offset: Doubles,
) -> tuple[float, float, float]:
    """Fill the last three. Returns the context's scale, lost share and heard peak."""
    rings.read_into(held, position, past)
    scale = 1e-30
    for channel in range(len(past)):
        rings.take_channel(later, channel, future[channel])
        offset[channel] = f32(_steady_offset(past[channel, -max(position, _OFFSET_BLOCKS) :]))
        scale = max(scale, peak(past[channel]), peak(future[channel]))
    for channel in range(len(past)):
        shift, gain = f32(offset[channel]), f32(1 / scale)
        for x in (past[channel], future[channel]):
            for t in range(len(x)):
                x[t] = (x[t] - shift) * gain
    lost_share = rings.lost_share(lost, position, round(_RECENT_S * rate))
    return scale, lost_share, _received_peak(held, lost, position, rate)
