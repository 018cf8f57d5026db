"""The treatments of a lost packet that the demos compare, each a packet at a time."""

from collections import deque
from dataclasses import replace

import numpy as np

from plc.demo.sources import Source
from plc.evaluate.baselines import Burg, Repetition, Silence
from plc.evaluate.case import Case, Trial
from plc.stream.concealer import Concealer
from plc.stream.explanation import Explanation
from plc.stream.settings import Settings

CAPTIONS = {
    "clean": ("Clean", "as it was sent"),
    "silence": ("Silence", "lost packets left empty"),
    "repeat": ("Repetition", "the last packet again"),
    "burg": ("Burg", "classic linear prediction"),
    "causal": ("nmf-plc", "no look-ahead"),
    "streamed": ("nmf-plc", "with the buffer's look-ahead"),
    "mean": ("nmf-plc", "no look-ahead, mean alone"),
}
_BASELINES: dict[str, type[Trial]] = {"silence": Silence, "repeat": Repetition, "burg": Burg}
_RELEARNT_PACKETS = 200  # what an engine with new settings hears first; more delays the change


class Baseline:
    """One of the benchmark's simple concealers."""

    def __init__(self, kind: type[Trial], source: Source, size: int) -> None:
        nothing = np.zeros((size, source.channels), np.float32)
        self._trial = kind(Case(nothing, source.sample_rate, size, np.ones(1, bool), speech=False))
        self._trial.run()  # loads its kernels before anybody listens
        self._trial.start()

    def step(self, packet: np.ndarray, lost: bool, future: np.ndarray | None) -> np.ndarray:
        return self._trial.step(packet, lost)


class Ours:
    """The engine, whose settings may change while it plays."""

    def __init__(self, source: Source, settings: Settings, *, looks_ahead: bool) -> None:
        self.sample_rate, self._channels, _ = source
        self._settings, self._looks_ahead = settings, looks_ahead
        self.concealer = Concealer(source.sample_rate, source.channels, settings=settings)
        self.had_future = False  # at the latest fill
        self._recent: deque[np.ndarray] = deque(maxlen=_RELEARNT_PACKETS)
        self._played = self._next_explained = 0
        self._gap_is_new = False

    def step(self, packet: np.ndarray, lost: bool, future: np.ndarray | None) -> np.ndarray:
        if lost:
            future = future if self._looks_ahead else None
            self.had_future, self._gap_is_new = future is not None, True
        audio = self.concealer.fill(len(packet), future) if lost else self.concealer.process(packet)
        self._recent.append(audio)
        self._played += len(audio)
        return audio

    def retune(self, settings: Settings) -> None:
        if settings != self._settings:
            self._settings = settings
            self.concealer = Concealer(self.sample_rate, self._channels, settings=settings)
            if self._recent:
                self.concealer.process(np.concatenate(self._recent))

    def explain(self, spacing_s: float) -> Explanation | None:
        """The latest gap, once, unless that would be more often than `spacing_s` on average."""
        wanted, self._gap_is_new = self._gap_is_new and self._played >= self._next_explained, False
        if not (wanted and (found := self.concealer.explain())):
            return None
        since = max(self._next_explained, self._played - self.sample_rate)  # saves up for a second
        self._next_explained = since + round(spacing_s * self.sample_rate)
        return replace(found, position=found.position + self._played - self.concealer.stats.samples)


def make_version(key: str, source: Source, packet_size: int) -> Baseline | Ours:
    if key in _BASELINES:
        return Baseline(_BASELINES[key], source, packet_size)
    return Ours(source, Settings(blend=key != "mean"), looks_ahead=key == "streamed")
