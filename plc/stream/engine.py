"""Received and lost audio in order, as float64 (samples, channels)."""

from dataclasses import dataclass

import numpy as np

from plc.model import ar, bridge
from plc.stream.settings import Settings


@dataclass(frozen=True)
class Stats:
    samples: int
    concealed_samples: int
    concealment_events: int
    model_fills: int
    fallback_fills: int


class Engine:
    def __init__(self, rate: int, channels: int, settings: Settings) -> None:
        self.rate = rate
        self.past = np.zeros((rate // 12, channels))
        self.counts = [0] * 5
        self.burst = 0

    def stats(self) -> Stats:
        return Stats(*self.counts)

    def receive(self, audio: np.ndarray) -> np.ndarray:
        if len(audio):
            self.burst = 0
        self._append(audio)
        return audio

    def _append(self, audio: np.ndarray) -> None:
        self.counts[0] += len(audio)
        self.past = np.concatenate([self.past, audio])[len(audio) :]

    def conceal(self, count: int, later: np.ndarray, offset: int, hurry: bool) -> np.ndarray:
        out = np.zeros((count, self.past.shape[1]))
        if count == 0:
            return out
        later = later[: 0 if offset or hurry else self.rate // 50]
        later = later[: int(np.argmin(np.r_[np.isfinite(later).all(axis=1), False]))]
        for c, past in enumerate(self.past.T):
            out[:, c] = bridge.bridge(ar.burg(past, self.rate // 60), past, count, later[:, c])
        out = np.clip(np.nan_to_num(out), -1, 1) * (self.burst < self.rate // 2)
        self.counts[1] += count
        self.counts[2] += self.burst == 0
        self.counts[4 if hurry else 3] += 1
        self.burst += count
        self._append(out)
        return out

    def correct(self, audio: np.ndarray, age: int) -> None:
        if len(audio) <= age <= len(self.past):
            self.past[len(self.past) - age :][: len(audio)] = audio

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.abs(np.fft.rfft(self.past, axis=0)) ** 2, np.ones((self.past.shape[1], 1))
