"""A plan holds the audio for one gap, and makes more of it on demand."""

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


class Plan:
    """A `fill` (channels, samples), and its posterior after each AM iteration."""

    kind: Kind | None = None

    def __init__(self, context: GapContext, fill: np.ndarray, estimates: list[Posterior]) -> None:
        self.context, self.fill, self.estimates = context, fill, estimates
        # Where the plan meets its future, if it has one.
        self.end = context.position + context.gap if context.gap else None
        self._made = guard.restored(fill, context)

    def audio(self, position: int, count: int) -> np.ndarray:
        """(count, channels) from a stream position on, which must not be changed."""
        context, start = self.context, position - self.context.position
        if start + count <= context.gap:
            return self._made[start : start + count]
        # Only a fade out of this plan reads past its end.
        future = context.future.T.astype(np.float64) * context.scale + context.offset
        return np.vstack([self._made, future]).take(range(start, start + count), 0, mode="clip")


class ModelPlan(Plan):
    """The posterior after the AM iterations that its kind of gap gets, with its level set.

    With no future it is made in chunks, which do not depend on packet size.
    """

    def __init__(self, context: GapContext, history: History, kind: Kind, weights: Weights) -> None:
        self.context, self.kind, self._method = context, kind, history.profile.methods[kind]
        self._runs: list[tuple[Guess, list[Posterior]]] = []  # one for each model
        for model in history.models(kind):
            method = model.profile.methods[kind]
            guess = Guess(context, method)
            self._runs.append((guess, am.alternate(context, model, method, guess)))
        self.guess, estimates = self._runs[0]
        self.shaper = Shaper(context, history, self.guess, weights) if self._method.shaped else None
        super().__init__(context, self._make(0, context.gap or self._method.chunk), estimates)

    def audio(self, position: int, count: int) -> np.ndarray:
        if self.end:
            return super().audio(position, count)
        context, start = self.context, position - self.context.position
        audible = _SILENT_FROM_S * context.rate - context.lost_before
        while (made := len(self._made)) < min(start + count, audible):
            chunk = guard.restored(self._make(made, made + self._method.chunk), context)
            self._made = np.concatenate([self._made, chunk])
        audio, lost = self._made[start : start + count], context.lost_before + start
        if lost + count <= _FADE_FROM_S * context.rate:
            return audio
        lost_s = np.arange(lost, lost + len(audio))[:, None] / context.rate
        faded = np.zeros((count, audio.shape[1]))
        faded[: len(audio)] = audio * np.interp(lost_s, (_FADE_FROM_S, _SILENT_FROM_S), (1, 0)) ** 2
        return faded

    def up_to(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The posterior and the guess over at least so many samples; a mean over the models."""
        return self._posterior(samples), _mean([g.unmixed(samples) for g, _ in self._runs], samples)

    def _posterior(self, samples: int) -> np.ndarray:
        lasts = [estimates[-1] if estimates else guess for guess, estimates in self._runs]
        return _mean([last.up_to(samples) for last in lasts], samples)

    def _make(self, start: int, stop: int) -> np.ndarray:
        """That range of the gap, as the context's audio. Ranges come in order."""
        context, method = self.context, self._method
        if self.shaper:
            return self.shaper.shape(*self.up_to(self.shaper.reach(stop)), start, stop)
        fill = self._posterior(stop)[:, start:stop]
        if method.mixes_in_periods:
            fill = fill + _PERIODS_SHARE * (self.guess.unmixed(stop)[:, start:stop] - fill)
        if context.gap or method.is_short:
            return fill
        times_s = np.arange(start, stop, dtype=np.float32) / context.rate
        if method.draws:
            held_s = _DRAW_HOLD_S - context.lost_before / context.rate
            return fill * np.exp(np.minimum(held_s - times_s, 0) / _DRAW_LIFE_S)
        return fill * np.exp(-((times_s / _UNSHAPED_LIFE_S) ** 2))


def _mean(estimates: list[np.ndarray], samples: int) -> np.ndarray:
    if len(estimates) == 1:
        return estimates[0]
    return np.mean([each[:, :samples] for each in estimates], axis=0)
