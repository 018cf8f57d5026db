"""The stream's recent history."""

import numpy as np

from plc.model.vectors import copy, f32
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles2, Flags, Floats2

_LOUDEST = f32(1e9)  # far past full scale, yet its powers stay finite


class Ring:
    """The last `capacity` samples as (channels, samples), with a flag on each concealed one.

    Positions count samples from the stream's start, and position p is in slot p % capacity.
    Silence stands before the start. Audio is written as the engine gets it: (samples, channels).
    """

    def __init__(self, channels: int, capacity: int) -> None:
        self.capacity = capacity
        self.end = 0
        self.audio = np.zeros((channels, capacity), f32)
        self.lost = np.zeros(capacity, bool)

    def grow(self, capacity: int) -> None:
        """Hold at least `capacity` samples from now on."""
        if capacity > self.capacity:
            audio, lost = np.zeros((len(self.audio), capacity), f32), np.zeros(capacity, bool)
            positions = np.arange(max(0, self.end - self.capacity), self.end)
            old, new = positions % self.capacity, positions % capacity
            audio[:, new], lost[new] = self.audio[:, old], self.lost[old]
            self.capacity, self.audio, self.lost = capacity, audio, lost

    def append(self, audio: np.ndarray, lost: bool) -> None:
        start = self.end
        self.end += len(audio)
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


@inner
def take_channel(audio: np.ndarray, channel: int, target: np.ndarray) -> None:
    """Fill `target` from the start of audio (samples, channels), within the engine's range."""
    for t in range(len(target)):
        target[t] = min(max(f32(audio[t, channel]), -_LOUDEST), _LOUDEST)


@kernel
def _write(
    held: Floats2, flags: Flags, end: int, position: int, audio: Doubles2, lost: bool
) -> None:
    start, stop = max(position, end - len(flags)), min(position + len(audio), end)
    while start < stop:
        slot = start % len(flags)
        count = min(stop - start, len(flags) - slot)
        for channel in range(len(held)):
            take_channel(audio[start - position :], channel, held[channel, slot : slot + count])
        flags[slot : slot + count] = lost
        start += count


@inner
def read_into(held: np.ndarray, stop: int, out: np.ndarray) -> None:
    slot = (stop - out.shape[1]) % held.shape[1]
    first = min(out.shape[1], held.shape[1] - slot)
    for channel in range(len(held)):
        copy(held[channel, slot : slot + first], out[channel])
        copy(held[channel, : out.shape[1] - first], out[channel, first:])


@kernel
def read(held: Floats2, stop: int, count: int) -> Floats2:
    out = np.empty((len(held), count), f32)
    read_into(held, stop, out)
    return out


@kernel
def lost_share(flags: Flags, stop: int, count: int) -> float:
    slot, lost = (stop - count) % len(flags), np.int32(0)
    for part in (flags[slot : slot + count], flags[: max(0, slot + count - len(flags))]):
        for t in range(len(part)):
            lost = np.int32(lost + np.int32(part[t]))
    return lost / count
