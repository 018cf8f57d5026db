"""The stream's recent history."""

import numpy as np

_LOUDEST = 1e9  # far past full scale, yet its powers stay finite


def within_bounds(audio: np.ndarray) -> np.ndarray:
    return audio.clip(-_LOUDEST, _LOUDEST)


class Ring:
    """The last `capacity` samples as (channels, samples), with a flag on each concealed one.

    Positions count samples from the stream's start. Silence stands before it.
    """

    def __init__(self, channels: int, capacity: int) -> None:
        self.capacity = capacity
        self.end = 0
        self._audio = np.zeros((channels, capacity))
        self._lost = np.zeros(capacity, bool)

    def append(self, audio: np.ndarray, lost: bool) -> None:
        self.end += audio.shape[1]
        self.write(self.end - audio.shape[1], audio, lost)

    def write(self, position: int, audio: np.ndarray, lost: bool) -> None:
        """Overwrite from `position` on, as far as the ring holds those samples."""
        start = max(position, self.end - self.capacity)
        stop = min(position + audio.shape[1], self.end)
        while start < stop:
            slot = start % self.capacity
            count = min(stop - start, self.capacity - slot)
            self._audio[:, slot : slot + count] = audio[:, start - position :][:, :count]
            self._lost[slot : slot + count] = lost
            start += count

    def read(self, stop: int, count: int) -> np.ndarray:
        """A copy of the `count` samples before position `stop`."""
        return within_bounds(self._span(self._audio, stop, count))

    def lost_share(self, stop: int, count: int) -> float:
        return np.count_nonzero(self._span(self._lost, stop, count)) / count

    def _span(self, array: np.ndarray, stop: int, count: int) -> np.ndarray:
        assert self.end - self.capacity <= stop - count and stop <= self.end
        slot = stop % self.capacity
        if count <= slot:
            return array[..., slot - count : slot]
        return np.concatenate([array[..., slot - count :], array[..., :slot]], axis=-1)
