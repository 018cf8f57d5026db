"""Running every contender on every case."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from plc.errors import InputError
from plc.evaluate import cost, metrics
from plc.evaluate.case import Case, Unsupported
from plc.evaluate.contenders import Contender
from plc.evaluate.corpus import Preparation, load_case
from plc.evaluate.suite import SuiteRow
from transports.errors import TransportError

# Timing and scoring take turns, so that no worker competes with a timed run. Outputs wait for
# their scores up to this much memory.
_WAITING_BYTES = 200 * 2**20
_MEMORY_CLIP_S = 5
# A perceptual score takes about this many times as long as a run, which keeps the bar even.
_SCORING_WEIGHT = 8


@dataclass
class Result:
    """One contender on one case."""

    contender: Contender
    entry: SuiteRow
    loss_rate: float
    packet_s: float
    seconds: np.ndarray  # that each packet took
    peak_bytes: int | None  # None where it is not timed either
    scores: metrics.Scores = field(default_factory=dict)

    @property
    def cpu_share(self) -> float:
        return float(self.seconds.mean()) / self.packet_s


class Runner:
    """`chosen` names the metrics; None takes those that suit each clip and are installed.

    `mapper` calls a function on each tuple of arguments, perhaps in other processes, and
    `advance` is told of progress in entries.
    """

    def __init__(
        self,
        contenders: Sequence[Contender],
        chosen: Sequence[str] | None,
        mapper: Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]],
        advance: Callable[[float], None],
    ) -> None:
        self.results: list[Result] = []
        self.notes: list[str] = []
        self.failures: list[str] = []
        self._contenders, self._chosen = contenders, chosen
        self._mapper, self._advance = mapper, advance
        self._peaks: dict[tuple[Contender, int, int, int], int] = {}
        self._waiting: list[tuple[Result, Case, np.ndarray, list[str]]] = []

    def run(self, entries: Sequence[SuiteRow], recipe: Preparation) -> None:
        for entry in entries:
            try:
                case = load_case(entry, recipe)
            except (InputError, TransportError) as error:
                self.failures.append(str(error))
                self._advance(1)
                continue
            # Contenders alternate clip by clip, so that a slow spell of the machine hits all.
            for contender in self._contenders:
                self._measure(contender, entry, case)
            if sum(output.nbytes for _, _, output, _ in self._waiting) > _WAITING_BYTES:
                self._score_waiting()
        self._score_waiting()
        self.results.sort(key=lambda result: self._contenders.index(result.contender))

    def _measure(self, contender: Contender, entry: SuiteRow, case: Case) -> None:
        share = 1 / len(self._contenders)
        try:
            stream = contender.open(case)
            peak = self._warm_up(contender, case) if stream.timed else None
            output, seconds = cost.timed_run(stream)
        except (Unsupported, TransportError) as reason:
            self.notes.append(f"{contender.name} was left out of some clips: {reason}")
            self._advance(share)
            return
        result = Result(contender, entry, case.lost.mean(), case.packet_ms / 1000, seconds, peak)
        self.results.append(result)
        names = self._metrics(case, entry)
        if any(map(metrics.is_perceptual, names)):
            self._waiting.append((result, case, output.astype(np.float32), names))
            share /= 1 + _SCORING_WEIGHT
        else:
            result.scores = metrics.score(case, output, names)
        self._advance(share)

    def _warm_up(self, contender: Contender, case: Case) -> int:
        """Run the start of the first clip of each format untimed, and return its peak memory."""
        key = contender, case.sample_rate, case.channels, case.packet_size
        if key not in self._peaks:
            lost = case.lost[: 1 + _MEMORY_CLIP_S * case.sample_rate // case.packet_size].copy()
            lost[-3:-2] = True  # a fill, whatever the trace holds
            start = replace(case, clean=case.clean[: len(lost) * case.packet_size], lost=lost)
            stream = contender.open(start)
            stream.run()  # tables that all streams share are built here, and not counted
            self._peaks[key] = cost.peak_stream_bytes(stream)
        return self._peaks[key]

    def _metrics(self, case: Case, entry: SuiteRow) -> list[str]:
        if not entry.is_clean:
            self.notes.append("some clips have no clean audio, so only PLCMOS can score them")
            wanted = case.speech if self._chosen is None else "plcmos" in self._chosen
            return ["plcmos"] if wanted and metrics.installed("plcmos") else []
        if self._chosen is not None:
            return list(self._chosen)
        usual = metrics.usual_metrics(case)
        if absent := [name for name in usual if not metrics.installed(name)]:
            self.notes.append(f"not installed: {', '.join(absent)}; {metrics.INSTALL_HINT}")
        return [name for name in usual if name not in absent]

    def _score_waiting(self) -> None:
        calls = [(case, output, names) for _, case, output, names in self._waiting]
        scored = self._mapper(metrics.score, calls)
        for (result, *_), scores in zip(self._waiting, scored, strict=True):
            result.scores = scores
            self._advance(_SCORING_WEIGHT / (1 + _SCORING_WEIGHT) / len(self._contenders))
        self._waiting = []
