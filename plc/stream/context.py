"""What surrounds a gap, brought to a common level."""

import numpy as np

from plc.model.vectors import f32, peak, total
from plc.stream import ring as rings
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Flags, Floats2

PAST_S = 0.3
_RECENT_S = 0.04
_OFFSET_BLOCKS = 3


class GapContext:
    """The audio on each side of a gap as (channels, samples), with no offset and a peak of 1.

    position:    of the gap's start in the stream
    gap:         its length; 0, with an empty future, if its end is not in sight
    later:       the audio after it, as the engine gets it: (samples, channels)
    lost_before: samples already lost at `position`, if the gap is the rest of a longer one
    heard:       the peak of the audio that was received last
    needed:      the samples of the past that will be read, up to PAST_S
    """

    nothing = np.zeros((0, 0), f32)

    def __init__(
        self,
        ring: rings.Ring,
        rate: int,
        position: int,
        gap: int,
        later: np.ndarray,
        lost_before: int,
        heard: float,
        needed: int,
    ) -> None:
        self.rate, self.position, self.gap, self.lost_before = rate, position, gap, lost_before
        self.ring = ring
        channels = len(ring.audio)
        self.past = np.empty((channels, min(needed, round(PAST_S * rate))), f32)
        self.future, self.offset = np.empty((channels, len(later)), f32), np.empty(channels)
        self.scale, self.lost_share = _gather(
            ring.audio, ring.lost, position, rate, later, self.past, self.future, self.offset
        )
        self.heard = heard / self.scale


@inner
def _steady_offset(x: np.ndarray) -> float:
    """The DC of x: what the means of its thirds agree on, which bass does not."""
    size, least, most = len(x) // _OFFSET_BLOCKS, np.inf, -np.inf
    for block in range(_OFFSET_BLOCKS):
        mean = total(x[len(x) - (block + 1) * size :][:size]) / size
        least, most = min(least, mean), max(most, mean)
    return max(least, 0.0) + min(most, 0.0)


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
) -> tuple[float, float]:
    """Fill the last three. Returns the common scale, and the lost share of the recent past."""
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
    return scale, rings.lost_share(lost, position, round(_RECENT_S * rate))
