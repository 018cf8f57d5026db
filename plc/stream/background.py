"""The sound of the stream's pauses, into which a long loss decays."""

from typing import NamedTuple

import numpy as np

from plc.model.vectors import at, f32, total
from plc.stream import ring as rings
from transports.kernels import inner
from transports.kernels.types import Doubles, Floats2

_FORGETTING = 1.01  # of power, a frame: a pause stays the quietest for some seconds
_MOST_POWER = 0.003  # of the loudest frame's; audio with no pause has no background to learn
_POWER, _LOUDEST, _TO_BEAT = range(3)


class Background(NamedTuple):
    quietest: Floats2  # the quietest recent frame that was received whole; zeros at first
    powers: Doubles  # that frame's, the loudest one's, and what the next must be under


@inner
def at_scale(background: Background, scale: float) -> tuple[float, float]:
    """The quietest frame's gain at that scale, and the loudest frame's mean square there."""
    quietest, (power, loudest, _) = background
    wanted = min(power, _MOST_POWER * loudest, quietest.size * scale**2)
    gain = np.sqrt(wanted / power) / scale if power else 0.0
    return gain, loudest / quietest.shape[1] / scale**2


@inner
def observe(background: Background, newest: np.ndarray, lost: np.ndarray, end: int) -> None:
    """Look through the `newest` (channels, samples) of a ring with these flags and this end."""
    quietest, powers = background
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
