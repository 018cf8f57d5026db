"""One clip under one pattern of loss, and a concealer's pass over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Case:
    clean: np.ndarray  # float32 (samples, channels), a whole number of packets
    sample_rate: int
    packet_size: int
    lost: np.ndarray  # one flag a packet
    speech: bool
    name: str = ""
    condition: str = ""

    @property
    def channels(self) -> int:
        return self.clean.shape[1]

    @property
    def duration_s(self) -> float:
        return len(self.clean) / self.sample_rate

    @property
    def packet_ms(self) -> float:
        return 1000 * self.packet_size / self.sample_rate

    def missing(self) -> np.ndarray:
        """One flag a sample."""
        return np.repeat(self.lost, self.packet_size)

    def lossy(self) -> np.ndarray:
        """What a receiver gets: zero where a packet was lost."""
        return np.where(self.missing()[:, None], np.float32(0), self.clean)


class Unsupported(Exception):
    """A concealer cannot run here, or not on this clip. The message says why."""


class Trial:
    """A concealer's pass over a case. Only `start` and `step` are the receiver's own work."""

    timed = True  # whether its steps' times mean anything

    def __init__(self, case: Case) -> None:
        self.case = case
        self.packets: Sequence[Any] = np.split(case.lossy(), len(case.lost))

    def start(self) -> None:
        """Make the state of a new stream."""

    def step(self, packet: Any, lost: bool) -> np.ndarray:
        """The audio to play for the next of `packets`. By default a lost one stays silent."""
        return packet

    def finish(self, played: np.ndarray) -> np.ndarray:
        """What `step` returned, as floats in line with the clean audio."""
        return played

    def run(self) -> np.ndarray:
        self.start()
        pairs = zip(self.packets, self.case.lost.tolist(), strict=True)
        return self.finish(np.concatenate([self.step(packet, lost) for packet, lost in pairs]))


def is_speech_rate(sample_rate: int) -> bool:
    """The guess, where nobody says, of whether a clip is speech or music."""
    return sample_rate <= 16_000


def resample(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    if from_rate == to_rate:
        return audio
    from scipy.signal import resample_poly  # which takes a second to import

    return resample_poly(audio.astype(np.float64), to_rate, from_rate, axis=0)
