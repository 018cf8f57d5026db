"""The sound of the stream's pauses, into which a long loss decays."""

import numpy as np

from plc.model.vectors import at, f32, total
from plc.stream import ring as rings
from transports.kernels import kernel
from transports.kernels.types import Doubles, Flags, Floats2

_FORGETTING = 1.01  # of power, a frame: a pause stays the quietest for some seconds
_MOST_POWER = 0.003  # of the loudest frame's; audio with no pause has no background to learn
_POWER, _LOUDEST, _TO_BEAT = range(3)


class Background:
    """The quietest recent frame that was received whole."""

    def __init__(self, channels: int, frame: int) -> None:
        self._quietest = np.zeros((channels, frame), f32)
        self._powers = np.zeros(3)

    def observe(self, newest: np.ndarray, ring: rings.Ring) -> None:
        """Look through the ring's `newest` (channels, samples)."""
        _observe(newest, ring.lost, ring.end, self._quietest, self._powers)

    def at_scale(self, scale: float) -> tuple[np.ndarray, float, float]:
        """That frame, its gain at that scale, and the loudest frame's mean square there."""
        power, loudest, _ = self._powers.tolist()
        frame = self._quietest.shape[1]
        wanted = min(power, _MOST_POWER * loudest, self._quietest.size * scale**2)
        gain = (wanted / power) ** 0.5 / scale if power else 0.0
        return self._quietest, gain, loudest / frame / scale**2


@kernel
def _observe(newest: Floats2, lost: Flags, end: int, quietest: Floats2, powers: Doubles) -> None:
    channels, size = quietest.shape
    means = np.empty(channels, f32)
    for start in range(newest.shape[1] % size, newest.shape[1], size):
        if rings.lost_share(lost, end - newest.shape[1] + start + size, size):
            continue
        power = f32(0)
        for channel in range(channels):
            x = newest[channel, start : start + size]
            mean = means[channel] = total(x) / f32(size)
            for t in range(size):
                power += (x[t] - mean) ** 2
        powers[_LOUDEST] = max(power, powers[_LOUDEST] / _FORGETTING)
        powers[_TO_BEAT] *= _FORGETTING
        if power > 0 and (power < powers[_TO_BEAT] or not powers[_POWER]):
            powers[_POWER] = powers[_TO_BEAT] = power
            for channel in range(channels):
                for t in range(size):
                    quietest[channel, t] = newest[channel, at(start + t)] - means[channel]
