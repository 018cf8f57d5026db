"""Fills a hole in a talker's pause, where only the room is heard and the engine gains nothing."""

from functools import lru_cache

import numpy as np

from plc.model.vectors import dot
from plc.playout.block import Block
from transports.kernels import kernel
from transports.kernels.types import Doubles2

# Both sides of the hole must be this far under full scale, and under the stream's loudest audio.
# Higher limits spare more fills, and start to catch soft speech.
_MOST_POWER, _MOST_SHARE = 10 ** (-48 / 10), 10 ** (-30 / 10)
_SHORTEST_S = 0.01  # less audio than this may lie between two pulses of a voice


class Pauses:
    """It learns how loud a stream gets from the holes that it is shown."""

    def __init__(self, sample_rate: int) -> None:
        self._shortest = _SHORTEST_S * sample_rate
        self._loudest = 0.0

    def fill(self, before: Block, samples: int, after: np.ndarray) -> np.ndarray | None:
        """The two neighbours, mirrored into the hole. None unless they are both a pause."""
        power = _power(after)
        self._loudest = max(self._loudest, power)
        most = min(_MOST_POWER, _MOST_SHARE * self._loudest)
        judged = min(before.samples, len(after))
        if not power <= most or judged < max(samples, self._shortest):
            return None
        past = before.part(before.samples - judged, before.samples).audio
        if _power(past) > most:
            return None
        fall, rise = _fades(samples)
        return (rise * past[-samples:] + fall * after[:samples])[::-1]


@kernel
def _power(audio: Doubles2) -> float:
    return dot(audio.reshape(-1), audio.reshape(-1)) / audio.size


@lru_cache(maxsize=16)
def _fades(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Their squares sum to 1, so that two unrelated noises keep their level."""
    angle = np.pi / 2 * (np.arange(samples)[:, None] + 0.5) / samples
    return np.cos(angle), np.sin(angle)
