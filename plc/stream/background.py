"""The sound of the stream's pauses, into which a long loss decays."""

import numpy as np

_FORGETTING = 1.02  # of power, a frame: a pause stays the quietest for some seconds
_MOST_POWER = 0.003  # of the loudest frame's; audio with no pause has no background to learn


class Background:
    """The quietest recent frame that was received whole."""

    def __init__(self, channels: int, frame: int) -> None:
        self._quietest = np.zeros((channels, frame))
        self._power = self._loudest = 0.0
        self._to_beat = np.inf

    def observe(self, frame: np.ndarray) -> None:
        frame = frame - frame.mean(axis=1, keepdims=True)
        power = float(np.square(frame).sum())
        self._loudest = max(power, self._loudest / _FORGETTING)
        self._to_beat *= _FORGETTING
        if 0 < power < self._to_beat:
            self._quietest, self._power, self._to_beat = frame, power, power

    def audio(self) -> np.ndarray:
        """(channels, frame)"""
        return self._quietest * np.sqrt(min(1, _MOST_POWER * self._loudest / (self._power or 1)))
