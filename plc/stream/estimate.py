"""Alternating minimisation for one gap: signal update, model update, and again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from plc.model import ar, bridge, pitch
from plc.model.vectors import mixed
from plc.stream.context import GapContext
from plc.stream.profile import Profile
from plc.stream.settings import Settings
from plc.stream.sliding import SlidingModel

_PITCH_SHARE = 0.5  # of the first guess; the rest is Burg's
_BRIDGE_PITCH_SHARE = 0.7
_PITCH_LIFE_S = 0.06  # a repeated period dies away this fast, as a held one buzzes
_PITCH_HELD_S = 0.4  # by when it is 58 dB down
_SURPRISE = 2.0  # times the past's residual; lower stops more pre-echo, and more true change
_SEAM_S = 0.002  # at a gap's end, in which it meets the future whatever the surprise
_NO_PREDICTOR = np.ones(1)


@dataclass
class Estimate:
    """Two (channels, samples) estimates of a gap. With no future they run on as far as asked."""

    posterior: np.ndarray
    guess: np.ndarray  # by pitch repetition or Burg; it seeded the posterior
    predictor: np.ndarray  # of the model's last spectrum
    voicing: tuple[float, float] = (0.0, 0.0)  # periodicity before and after the gap


def posterior_mean(a: np.ndarray, context: GapContext, conditioned: int) -> np.ndarray:
    """The signal update for a gap with a future, wary of an onset in that future."""
    # After a long loss the past has faded, and anything would surprise it.
    tolerance = np.inf if context.lost_before else _SURPRISE
    future, seam = context.future[:, :conditioned], round(_SEAM_S * context.rate)
    return bridge.bridge(a, context.past, context.gap, future, tolerance, seam)


class TwoSided:
    """Estimates a gap from both its sides."""

    def __init__(self, model: SlidingModel, settings: Settings, context: GapContext) -> None:
        self._profile, self._context = model.profile, context
        self._beyond = context.future  # and, once it is needed, a guess at what follows it
        silence = np.zeros((len(context.past), context.gap))
        self.estimate = Estimate(silence, silence, _NO_PREDICTOR)
        if settings.first_guess:
            self._guess()
        variance = _model_update(model, settings, self._profile.timing.wary)
        for left in reversed(range(self._profile.timing.iterations)):
            self._iterate(variance, final=not left)

    def up_to(self, samples: int) -> Estimate:
        return self.estimate

    def _guess(self) -> None:
        profile, context, estimate = self._profile, self._context, self.estimate
        estimate.predictor = _burg(profile, context.past, profile.bridge_guess_order)
        by_burg = posterior_mean(estimate.predictor, context, profile.early_conditioned)
        estimate.posterior = estimate.guess = by_burg
        if (
            profile.timing.pitch_ms
            and context.future.shape[1] >= pitch.LEAST_FUTURE_S * context.rate
        ):
            estimate.guess, *sides = pitch.join_pitch(
                context.past,
                context.gap,
                context.future,
                context.rate,
                profile.timing.pitch_ms / 1000,
            )
            estimate.posterior = mixed(by_burg, estimate.guess, _BRIDGE_PITCH_SHARE, 0.0)
            estimate.voicing = (sides[0].similarity, sides[1].similarity)

    def _iterate(self, variance: Callable[[np.ndarray], np.ndarray], final: bool) -> None:
        """Earlier iterations only have to find the spectrum, so they do less."""
        profile, context, estimate = self._profile, self._context, self.estimate
        gap = context.gap
        anchors = (0, gap) if final and profile.timing.anchors == 2 else (gap // 2,)
        conditioned = profile.conditioned if final else profile.early_conditioned
        known = np.concatenate(
            (context.past[:, -profile.frame :], estimate.posterior, self._beyond), 1
        )
        # Running on past the future lets the window's taper fall on a guess, not on data.
        unknown = anchors[-1] + profile.tail - gap - self._beyond.shape[1]
        if unknown > 0:
            known = np.concatenate((known, bridge.run_on(estimate.predictor, known, unknown)), 1)
            self._beyond = known[:, profile.frame + gap :]
        fills = []
        for anchor in anchors:
            v = variance(known[:, anchor + profile.tail :][:, : profile.frame])
            estimate.predictor = bridge.predictor(v, profile.order, profile.tables)
            fills.append(posterior_mean(estimate.predictor, context, conditioned))
        estimate.posterior = mixed(fills[0], fills[1], 0.0, 1.0) if fills[1:] else fills[0]


class OneSided:
    """Estimates a gap whose end is not in sight, further on demand."""

    def __init__(self, model: SlidingModel, settings: Settings, context: GapContext) -> None:
        profile = self._profile = model.profile
        past = self._past = context.past
        self._pitched = profile.timing.pitch_ms > 0 and settings.first_guess
        self._burg = (
            _burg(profile, past, profile.guess_order) if settings.first_guess else _NO_PREDICTOR
        )
        self._iterated = profile.timing.iterations > 0
        empty = past[:, :0]
        self.estimate = Estimate(empty, empty, self._burg)
        if self._iterated:
            seed = self._first_guess(profile.lead)
            frame = np.concatenate([past[:, profile.lead - profile.frame :], seed], axis=1)
            v = _model_update(model, settings, wary=True)(frame)  # no future will correct it
            self.estimate.predictor = bridge.predictor(v, profile.order, profile.tables)

    def up_to(self, samples: int) -> Estimate:
        estimate = self.estimate
        if self._iterated:
            self._extend_guess(samples)
            estimate.posterior = self._extended(estimate.posterior, estimate.predictor, samples)
        else:
            estimate.posterior = self._first_guess(samples)
        return estimate

    def _first_guess(self, samples: int) -> np.ndarray:
        self._extend_guess(samples)
        guess = self.estimate.guess[:, :samples]
        if not self._pitched:
            return guess
        by_burg = bridge.run_on(self._burg, self._past, samples)
        return mixed(by_burg, guess, _PITCH_SHARE, 0.0)

    def _extend_guess(self, samples: int) -> None:
        estimate, rate = self.estimate, self._profile.rate
        if not self._pitched:
            estimate.guess = self._extended(estimate.guess, self._burg, samples)
        elif estimate.guess.shape[1] < samples:
            samples = max(2 * samples, round(_PITCH_LIFE_S * rate))  # seldom start again
            held = min(samples, round(_PITCH_HELD_S * rate))
            repeated, period = pitch.continue_pitch(self._past, rate, held)
            estimate.guess = np.zeros((len(repeated), samples))
            estimate.guess[:, :held] = repeated * np.exp(np.arange(held) / (-_PITCH_LIFE_S * rate))
            estimate.voicing = (period.similarity, 0.0)

    def _extended(self, so_far: np.ndarray, a: np.ndarray, samples: int) -> np.ndarray:
        more = samples - so_far.shape[1]
        if more <= 0:
            return so_far
        recent = np.concatenate([self._past[:, -len(a) :], so_far[:, -len(a) :]], axis=1)
        return np.concatenate([so_far, bridge.run_on(a, recent, more)], axis=1)


def _model_update(
    model: SlidingModel, settings: Settings, wary: bool
) -> Callable[[np.ndarray], np.ndarray]:
    return partial(model.variance, wary=wary) if settings.nmf else model.own_variance


def _burg(profile: Profile, past: np.ndarray, order: int) -> np.ndarray:
    return ar.burg(past[:, -round(order * profile.timing.guess_context) :], order)
