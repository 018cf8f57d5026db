"""What surrounds a gap, brought to a common level."""

import numpy as np

from plc.model.jit import inner, kernel
from plc.model.vectors import peak
from plc.stream.ring import Ring

PAST_S = 0.3
_BRIEF_PAST = 4096  # samples
_RECENT_S = 0.04
_OFFSET_BLOCKS = 3


class GapContext:
    """The audio on each side of a gap as (channels, samples), with no offset and a peak of 1.

    position:    of the gap's start in the stream
    gap:         its length; 0, with an empty future, if its end is not in sight
    lost_before: samples already lost at `position`, if the gap is the rest of a longer one
    heard:       the peak of the audio that was received last
    brief:       whether only as much past is needed as one predictor reads
    """

    def __init__(
        self,
        ring: Ring,
        rate: int,
        position: int,
        gap: int,
        future: np.ndarray,
        lost_before: int,
        heard: float,
        brief: bool,
    ) -> None:
        self.rate, self.position, self.gap, self.lost_before = rate, position, gap, lost_before
        self.ring = ring
        self.lost_share = ring.lost_share(position, round(_RECENT_S * rate))
        count = round(PAST_S * rate)
        self.past = ring.read(position, min(count, _BRIEF_PAST) if brief else count)
        self.future = future.copy()
        self.offset, self.scale = _level(self.past, self.future, position)
        self.heard = heard / self.scale


@inner
def _steady_offset(x: np.ndarray) -> float:
    """The DC of x: what the means of its thirds agree on, which bass does not."""
    size, least, most = len(x) // _OFFSET_BLOCKS, np.inf, -np.inf
    for block in range(_OFFSET_BLOCKS):
        part, total = x[len(x) - (block + 1) * size :], 0.0
        for t in range(size):
            total += part[t]
        least, most = min(least, total / size), max(most, total / size)
    return max(least, 0.0) + min(most, 0.0)


@kernel("Tuple((f8[::1], f8))(f8[:, ::1], f8[:, ::1], i8)")
def _level(past: np.ndarray, future: np.ndarray, known: int) -> tuple[np.ndarray, float]:
    """Take each channel's offset and the common scale out of both, in place, and return them."""
    offset, scale = np.empty(len(past)), 1e-30
    for channel in range(len(past)):
        offset[channel] = _steady_offset(past[channel, -max(known, _OFFSET_BLOCKS) :])
        scale = max(scale, peak(past[channel]), peak(future[channel]))
    for channel in range(len(past)):
        shift = offset[channel]
        for x in (past[channel], future[channel]):
            for t in range(len(x)):
                x[t] = (x[t] - shift) / scale
    return offset, scale
