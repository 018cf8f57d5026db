"""What surrounds a gap, brought to a common level."""

import numpy as np

from plc.stream.bands import PAST_S
from plc.stream.ring import Ring

_RECENT_S = 0.04
_OFFSET_BLOCKS = 3


class Scene:
    """The audio on each side of a gap as (channels, samples), with no offset and a peak of 1.

    position:         of the gap's start in the stream
    gap:              its length; 0, with an empty future, if its end is not in sight
    lost_before:      samples already lost at `position`, if the gap is the rest of a longer one
    peak_before_loss: of the audio just before those
    """

    def __init__(
        self,
        ring: Ring,
        rate: int,
        position: int,
        gap: int,
        future: np.ndarray,
        lost_before: int = 0,
        peak_before_loss: float = 0.0,
    ) -> None:
        self.rate, self.position, self.gap, self.lost_before = rate, position, gap, lost_before
        self.lost_share = ring.lost_share(position, round(_RECENT_S * rate))
        past = ring.read(position, round(PAST_S * rate))
        self.scale = max(np.abs(past).max(), np.abs(future).max(initial=1e-30))
        self._offset = _steady_offset(past[:, -max(position, _OFFSET_BLOCKS) :])
        self.peak_before_loss = peak_before_loss / self.scale
        self.past = (past - self._offset) / self.scale
        self.future = (future - self._offset) / self.scale

    def restored(self, audio: np.ndarray) -> np.ndarray:
        """Back at the stream's own level, within full scale unless the stream itself is past it."""
        limit = max(1.0, self.scale)
        return np.maximum(np.minimum(audio * self.scale + self._offset, limit), -limit)


def _steady_offset(past: np.ndarray) -> np.ndarray:
    """Each channel's DC: what the means of its thirds agree on, which bass does not."""
    whole = past.shape[1] // _OFFSET_BLOCKS * _OFFSET_BLOCKS
    means = past[:, -whole:].reshape(len(past), _OFFSET_BLOCKS, -1).mean(axis=2)
    return (np.maximum(means.min(axis=1), 0) + np.minimum(means.max(axis=1), 0))[:, None]
