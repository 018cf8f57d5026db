"""The stream's recent history."""

import numpy as np

from plc.model.jit import kernel
from plc.model.vectors import copy

LOUDEST = 1e9  # far past full scale, yet its powers stay finite


class Ring:
    """The last `capacity` samples as (channels, samples), with a flag on each concealed one.

    Positions count samples from the stream's start. Silence stands before it.
    """

    def __init__(self, channels: int, capacity: int) -> None:
        self.capacity = capacity
        self.end = 0
        self.audio = np.zeros(
            (channels, capacity), np.float32
        )  # position p is in slot p % capacity
        self.lost = np.zeros(capacity, bool)

    def grow(self, capacity: int) -> None:
        """Hold at least `capacity` samples from now on."""
        if capacity > self.capacity:
            positions = np.arange(self.end - self.capacity, self.end)
            old, new = positions % self.capacity, positions % capacity
            audio, lost = (
                np.zeros((len(self.audio), capacity), np.float32),
                np.zeros(capacity, bool),
            )
            audio[:, new], lost[new] = self.audio[:, old], self.lost[old]
            self.capacity, self.audio, self.lost = capacity, audio, lost

    def append(self, audio: np.ndarray, lost: bool) -> None:
        start = self.end
        self.end += audio.shape[1]
        _write(self.audio, self.lost, self.end, start, audio, lost)

    def write(self, position: int, audio: np.ndarray, lost: bool) -> None:
        """Overwrite from `position` on, as far as the ring holds those samples."""
        _write(self.audio, self.lost, self.end, position, audio, lost)

    def read(self, stop: int, count: int) -> np.ndarray:
        """A copy of the `count` samples before position `stop`."""
        assert self.end - self.capacity <= stop - count and stop <= self.end
        return read(self.audio, stop, count)

    def lost_share(self, stop: int, count: int) -> float:
        return lost_share(self.lost, stop, count)


@kernel("void(f4[:, ::1], b1[::1], i8, i8, f8[:, :], b1)")
def _write(
    held: np.ndarray, flags: np.ndarray, end: int, position: int, audio: np.ndarray, lost: bool
) -> None:
    start, stop = max(position, end - len(flags)), min(position + audio.shape[1], end)
    while start < stop:
        slot = start % len(flags)
        count = min(stop - start, len(flags) - slot)
        for channel in range(len(held)):
            source, target = audio[channel, start - position :], held[channel, slot:]
            for t in range(count):
                target[t] = min(max(source[t], -LOUDEST), LOUDEST)
        flags[slot : slot + count] = lost
        start += count


@kernel("f8[:, ::1](f4[:, ::1], i8, i8)")
def read(held: np.ndarray, stop: int, count: int) -> np.ndarray:
    out, slot = np.empty((len(held), count)), (stop - count) % held.shape[1]
    first = min(count, held.shape[1] - slot)
    for channel in range(len(held)):
        copy(held[channel, slot : slot + first], out[channel])
        copy(held[channel, : count - first], out[channel, first:])
    return out


@kernel("f8(b1[::1], i8, i8)")
def lost_share(flags: np.ndarray, stop: int, count: int) -> float:
    slot, total = (stop - count) % len(flags), 0
    for part in (flags[slot : slot + count], flags[: max(0, slot + count - len(flags))]):
        for t in range(len(part)):
            total += int(part[t] != 0)
    return total / count
