"""A plan holds the audio for one gap, and makes more of it on demand."""

from abc import ABC, abstractmethod

import numpy as np

from plc.stream import am, guard
from plc.stream.context import GapContext
from plc.stream.guess import Guess
from plc.stream.history import History
from plc.stream.posterior import Posterior
from plc.stream.profile import Kind
from plc.stream.shaping.perceptron import Weights
from plc.stream.shaping.shaper import Shaper

_FADE_FROM_S, _SILENT_FROM_S = 0.25, 0.85  # of a long loss
# How long a draw holds, and then how fast it decays. Longer keeps the level, and drones when wrong.
_DRAW_HOLD_S, _DRAW_LIFE_S = 0.12, 0.25
_PERIODS_SHARE = 0.6  # of speech that is not shaped, whose posterior alone is too quiet
_UNSHAPED_LIFE_S = 0.15  # with nothing to shape it, a held tone must die away by itself


class Plan(ABC):
    """Audio from the context's position on, made in chunks that do not depend on packet size."""

    kind: Kind | None = None
    guess: Guess | None = None
    estimates: list[Posterior]  # after each AM iteration
    chunk = 0  # samples, where the gap's end is not in sight

    def __init__(self, context: GapContext) -> None:
        self.context = context
        # Where the plan meets its future, if it has one.
        self.end = context.position + context.gap if context.gap else None
        self._held = context.nothing
        self._made = 0

    def audio(self, position: int, count: int) -> np.ndarray:
        """(count, channels) from a stream position, which may not move backwards between calls."""
        start = position - self.context.position
        chunks = [self._held] if self._made else []
        while self._made < start + count or not chunks:
            chunks.append(self._next_chunk(start + count - self._made))
            self._made += len(chunks[-1])
        held = np.concatenate(chunks) if len(chunks) > 1 else chunks[0]
        held = held[len(held) - (self._made - start) :]
        self._held = held if count < self.context.rate else held[count:].copy()
        return held[:count]

    @abstractmethod
    def _make(self, start: int, stop: int) -> np.ndarray:
        """That range of the gap, as the context's audio. Ranges come in order."""

    def _next_chunk(self, wanted: int) -> np.ndarray:
        context, start = self.context, self._made
        if context.gap:
            if not start:
                return guard.restored(self._make(0, context.gap), context)
            # Only a fade out of this plan reads past its end.
            future = np.array(context.future.T, np.float64, order="C")
            return np.pad(future * context.scale + context.offset, ((0, wanted), (0, 0)), "edge")
        lost_s = (context.lost_before + start) / context.rate
        if lost_s >= _SILENT_FROM_S:
            return np.zeros((wanted, len(context.past)))
        chunk = guard.restored(self._make(start, start + self.chunk), context)
        if lost_s + self.chunk / context.rate > _FADE_FROM_S:
            times_s = lost_s + np.arange(self.chunk)[:, None] / context.rate
            chunk *= np.interp(times_s, (_FADE_FROM_S, _SILENT_FROM_S), (1, 0)) ** 2
        return chunk


class ModelPlan(Plan):
    """The posterior after the AM iterations that its kind of gap gets, with its level set."""

    def __init__(self, context: GapContext, history: History, kind: Kind, weights: Weights) -> None:
        super().__init__(context)
        self.kind, self._method = kind, history.profile.methods[kind]
        self.chunk = self._method.chunk
        self._runs: list[tuple[Guess, list[Posterior]]] = []  # one for each model
        for model in history.models(kind):
            method = model.profile.methods[kind]
            guess = Guess(context, method)
            self._runs.append((guess, am.alternate(context, model, method, guess)))
        self.guess, self.estimates = self._runs[0]
        self.shaper = Shaper(context, history, self.guess, weights) if self._method.shaped else None

    def up_to(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The posterior and the guess over at least so many samples; a mean over the models."""
        return self._posterior(samples), _mean([g.unmixed(samples) for g, _ in self._runs], samples)

    def _posterior(self, samples: int) -> np.ndarray:
        lasts = [estimates[-1] if estimates else guess for guess, estimates in self._runs]
        return _mean([last.up_to(samples) for last in lasts], samples)

    def _make(self, start: int, stop: int) -> np.ndarray:
        context, method = self.context, self._method
        if self.shaper:
            return self.shaper.shape(*self.up_to(self.shaper.reach(stop)), start, stop)
        fill = self._posterior(stop)[:, start:stop]
        if method.mixes_in_periods and self.guess:
            fill = fill + _PERIODS_SHARE * (self.guess.unmixed(stop)[:, start:stop] - fill)
        if context.gap or method.is_short:
            return fill
        times_s = np.arange(start, stop, dtype=np.float32) / context.rate
        if method.draws:
            held_s = _DRAW_HOLD_S - context.lost_before / context.rate
            return fill * np.exp(np.minimum(held_s - times_s, 0) / _DRAW_LIFE_S)
        return fill * np.exp(-((times_s / _UNSHAPED_LIFE_S) ** 2))


class ReadyPlan(Plan):
    """A fill between two sides that was made in one step."""

    def __init__(self, context: GapContext, fill: np.ndarray) -> None:
        super().__init__(context)
        self.fill, self.estimates = fill, []

    def _make(self, start: int, stop: int) -> np.ndarray:
        return self.fill


class ReusedPlan(ReadyPlan):
    """One more signal update with the model of a gap just before: dense loss stays affordable."""

    def __init__(self, context: GapContext, earlier: Posterior, conditioned: int) -> None:
        estimate = Posterior(context, earlier.predictors[-1:], conditioned, earlier.V)
        super().__init__(context, estimate.up_to(context.gap))
        self.estimates = [estimate]


def _mean(estimates: list[np.ndarray], samples: int) -> np.ndarray:
    if len(estimates) == 1:
        return estimates[0]
    return np.mean([each[:, :samples] for each in estimates], axis=0)
