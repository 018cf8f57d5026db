"""A plan holds the audio for one gap, and makes more of it on demand."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from plc.model import ar, bridge
from plc.stream import estimate, guard
from plc.stream.context import GapContext
from plc.stream.history import History
from plc.stream.settings import Settings
from plc.stream.shaping.bands import HOPS_A_FRAME, bands_for
from plc.stream.shaping.perceptron import Weights
from plc.stream.shaping.shaper import Shaper
from plc.stream.sliding import SlidingModel

_FADE_FROM_S, _SILENT_FROM_S = 0.25, 0.85  # of a long loss
_SHORT_CONTEXT = 4  # spans that a short gap's guess is fitted to
_SHORT_GUESS_SHARE = 0.3
_FALLBACK_ORDER_S, _FALLBACK_MOST_ORDER, _FALLBACK_CONTEXT = 0.012, 192, 4
# How long a draw holds, and then how fast it decays. Longer keeps the level, and drones when wrong.
_DRAW_HOLD_S, _DRAW_LIFE_S = 0.12, 0.25
_UNSHAPED_LIFE_S = 0.15  # with nothing to shape it, a held tone must die away by itself


class Plan(ABC):
    """Audio from the context's position on, made in chunks that do not depend on packet size."""

    predictor: np.ndarray | None = None  # of the model; the fallback has none
    chunk_hops = HOPS_A_FRAME + 1  # a 20 ms packet and the fade after it

    def __init__(self, context: GapContext) -> None:
        self.context = context
        # Where the plan meets its future, if it has one.
        self.end = context.position + context.gap if context.gap else None
        self._held = context.past[:, :0]
        self._made = 0

    def audio(self, position: int, count: int) -> np.ndarray:
        """(channels, count) from a stream position, which may not move backwards between calls."""
        start = position - self.context.position
        chunks = [self._held] if self._made else []
        while self._made < start + count or not chunks:
            chunks.append(self._next_chunk(start + count - self._made))
            self._made += chunks[-1].shape[1]
        held = np.concatenate(chunks, axis=1) if len(chunks) > 1 else chunks[0]
        held = held[:, held.shape[1] - (self._made - start) :]
        self._held = held if count < self.context.rate else held[:, count:].copy()
        return held[:, :count]

    @abstractmethod
    def _make(self, start: int, stop: int) -> np.ndarray:
        """The gap's samples in that range, at the context's level. Ranges come in order."""

    def _next_chunk(self, wanted: int) -> np.ndarray:
        context, start = self.context, self._made
        if context.gap and start:  # only a fade out of this plan reads past its end
            return np.pad(
                context.future * context.scale + context.offset[:, None],
                ((0, 0), (0, wanted)),
                "edge",
            )
        lost_s = (context.lost_before + start) / context.rate
        if not context.gap and lost_s >= _SILENT_FROM_S:
            return np.zeros((len(context.past), wanted))
        size = context.gap or self.chunk_hops * bands_for(context.rate).hop
        chunk = self._make(start, start + size)
        chunk = guard.restored(chunk, context)
        if not context.gap and lost_s + size / context.rate > _FADE_FROM_S:
            times_s = lost_s + np.arange(size) / context.rate
            chunk *= np.interp(times_s, (_FADE_FROM_S, _SILENT_FROM_S), (1, 0)) ** 2
        return chunk

    def _dying(self, start: int, stop: int) -> np.ndarray:
        return np.exp(-((np.arange(start, stop) / (_UNSHAPED_LIFE_S * self.context.rate)) ** 2))


class ModelPlan(Plan):
    """The NMF posterior after a few AM iterations, shaped band by band."""

    def __init__(
        self, context: GapContext, history: History, settings: Settings, weights: Weights
    ) -> None:
        super().__init__(context)
        estimator = estimate.TwoSided if context.gap else estimate.OneSided
        # With no future, averaging only blurs speech.
        models = history.models()[: None if context.gap or history.steadiness.steady else 1]
        self._estimators = [estimator(model, settings, context) for model in models]
        self._drawn = settings.blend and history.steadiness.steady
        self.predictor = self._estimators[0].estimate.predictor
        self.shaper = (
            Shaper(context, history, self._estimators[0].estimate, weights)
            if settings.blend and not history.steadiness.steady
            else None
        )

    def up_to(self, samples: int) -> estimate.Estimate:
        """The mean of the models' estimates, over at least so many samples of the gap."""
        first, *others = found = [estimator.up_to(samples) for estimator in self._estimators]
        if not others:
            return first
        posterior = np.mean([each.posterior[:, :samples] for each in found], axis=0)
        guess = np.mean([each.guess[:, :samples] for each in found], axis=0)
        return replace(first, posterior=posterior, guess=guess)

    def _make(self, start: int, stop: int) -> np.ndarray:
        if self.shaper:
            return self.shaper.shape(self.up_to(self.shaper.reach(stop)), start, stop)
        posterior = self.up_to(stop).posterior[:, start:stop]
        if self.context.gap:
            return posterior
        if self._drawn:
            times_s = (self.context.lost_before + np.arange(start, stop)) / self.context.rate
            return posterior * np.exp(np.minimum(_DRAW_HOLD_S - times_s, 0) / _DRAW_LIFE_S)
        return posterior * self._dying(start, stop)


class ReadyPlan(Plan):
    """A fill between two sides that was made in one step."""

    def __init__(self, context: GapContext, fill: np.ndarray) -> None:
        super().__init__(context)
        self._fill = fill

    def _make(self, start: int, stop: int) -> np.ndarray:
        return self._fill


class ReusedPlan(ReadyPlan):
    """One signal update with the model of a gap just before: dense loss stays affordable."""

    def __init__(self, context: GapContext, predictor: np.ndarray, conditioned: int) -> None:
        super().__init__(context, estimate.posterior_mean(predictor, context, conditioned))
        self.predictor = predictor


class ShortPlan(Plan):
    """For a gap so short that the next packet will not wait for more work.

    It takes one AM iteration and no long memory, and averages the result with its first guess.
    """

    chunk_hops = 1

    def __init__(self, context: GapContext, model: SlidingModel, settings: Settings) -> None:
        super().__init__(context)
        profile, order = model.profile, model.profile.short_order
        past = context.past[:, -profile.frame :]
        burg = ar.burg(past[:, -_SHORT_CONTEXT * order :], order)
        known = past
        if context.gap:
            self._guess = estimate.posterior_mean(burg, context, profile.short_gap)
            known = np.hstack([past, self._guess, context.future[:, : profile.short_gap]])
        unknown = max(0, profile.tail + profile.frame - known.shape[1])
        known = np.hstack([known, bridge.run_on(burg, known, unknown)])
        if not context.gap:
            self._guess = known[:, profile.frame :]
        v = estimate.model_update(model, settings, known[:, -profile.frame :], profile.timing.wary)
        self.predictor = self._a = bridge.predictor(v, profile.order, profile.tables)
        self._conditioned, self._share = profile.short_gap, _SHORT_GUESS_SHARE * settings.blend

    def _make(self, start: int, stop: int) -> np.ndarray:
        if self.context.gap:
            fill = estimate.posterior_mean(self._a, self.context, self._conditioned)
        else:
            fill = bridge.run_on(self._a, self.context.past, stop)
        guess = self._guess[:, :stop]
        fill[:, : guess.shape[1]] += self._share * (guess - fill[:, : guess.shape[1]])
        return fill[:, start:]


class FallbackPlan(Plan):
    """A short Burg predictor alone, for a caller that is running late."""

    def __init__(self, context: GapContext) -> None:
        super().__init__(context)
        order = min(round(_FALLBACK_ORDER_S * context.rate), _FALLBACK_MOST_ORDER)
        self._recent = context.past[:, -_FALLBACK_CONTEXT * order :]
        self._burg = ar.burg(self._recent, order)

    def _make(self, start: int, stop: int) -> np.ndarray:
        if self.context.gap:
            return estimate.posterior_mean(self._burg, self.context, len(self._burg) // 2)
        chunk = bridge.run_on(self._burg, self._recent, stop - start)
        self._recent = chunk
        return chunk * self._dying(start, stop)
