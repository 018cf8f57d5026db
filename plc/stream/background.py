"""The sound of the stream's pauses, into which a long loss decays."""

import numpy as np

from plc.model.jit import kernel
from plc.model.vectors import dot
from plc.stream import ring as rings

_FORGETTING = 1.01  # of power, a frame: a pause stays the quietest for some seconds
_MOST_POWER = 0.003  # of the loudest frame's; audio with no pause has no background to learn
_POWER, _LOUDEST, _TO_BEAT = range(3)


class Background:
    """The quietest recent frame that was received whole."""

    def __init__(self, channels: int, frame: int) -> None:
        self._quietest = np.zeros((channels, frame))
        self._powers = np.zeros(3)

    def observe(self, ring: rings.Ring, samples: int) -> None:
        """Look through the ring's newest samples."""
        _observe(ring.audio, ring.lost, ring.end, samples, self._quietest, self._powers)

    @property
    def loudest(self) -> float:
        """The mean square of the loudest recent frame, summed over the channels."""
        return self._powers.item(_LOUDEST) / self._quietest.shape[1]

    def audio(self, scale: float) -> np.ndarray:
        """(channels, frame), over `scale`."""
        power, loudest, _ = self._powers.tolist()
        return self._quietest * (min(1, _MOST_POWER * loudest / (power or 1)) ** 0.5 / scale)


@kernel("void(f4[:, ::1], b1[::1], i8, i8, f8[:, ::1], f8[::1])")
def _observe(
    held: np.ndarray,
    lost: np.ndarray,
    end: int,
    samples: int,
    quietest: np.ndarray,
    powers: np.ndarray,
) -> None:
    size = quietest.shape[1]
    for stop in range(end - (samples // size - 1) * size, end + 1, size):
        if rings.lost_share(lost, stop, size):
            continue
        frame, power = rings.read(held, stop, size), 0.0
        for channel in range(len(frame)):
            x, total = frame[channel], 0.0
            for t in range(size):
                total += x[t]
            for t in range(size):
                x[t] -= total / size
            power += dot(x, x)
        powers[_LOUDEST] = max(power, powers[_LOUDEST] / _FORGETTING)
        powers[_TO_BEAT] *= _FORGETTING
        if power > 0 and (power < powers[_TO_BEAT] or not powers[_POWER]):
            powers[_POWER] = powers[_TO_BEAT] = power
            for channel in range(len(frame)):
                for t in range(size):
                    quietest[channel, t] = frame[channel, t]
