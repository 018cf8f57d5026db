"""Alternating minimisation for one gap: signal update, model update, and again."""

from dataclasses import dataclass

import numpy as np

from plc.model import ar, bridge, pitch
from plc.model.vectors import mixed
from plc.stream.context import GapContext
from plc.stream.prior import Prior
from plc.stream.profile import Profile
from plc.stream.settings import Settings
from plc.stream.sliding import SlidingModel

_PITCH_SHARE = 0.5  # of the first guess; the rest is Burg's
_BRIDGE_PITCH_SHARE = 0.7
_PITCH_LIFE_S = 0.1  # a repeated period dies away this fast, as a held one buzzes
_PITCH_HELD_S = 0.4  # by when it is 35 dB down, and shaping has long taken it out
_SURPRISE = 2.0  # times the past's residual; lower stops more pre-echo, and more true change
_SEAM_S = 0.002  # at a gap's end, in which it meets the future whatever the surprise
_NO_PREDICTOR = np.ones(1)


@dataclass
class Estimate:
    """Two (channels, samples) estimates of a gap. With no future they run on as far as asked."""

    posterior: np.ndarray  # its mean, or in steady audio a draw from it
    guess: np.ndarray  # by pitch repetition or Burg; it seeded the posterior
    predictor: np.ndarray  # of the model's last spectrum
    voicing: tuple[float, float] = (0.0, 0.0)  # periodicity before and after the gap
    period: float = 0.0  # in samples, before the gap


def posterior_mean(a: np.ndarray, context: GapContext, conditioned: int) -> np.ndarray:
    """The signal update for a gap with a future, wary of an onset in that future."""
    return _bridged(a, context, context.past, context.future[:, :conditioned], context.past[:0])


def _bridged(
    a: np.ndarray, context: GapContext, past: np.ndarray, future: np.ndarray, drive: np.ndarray
) -> np.ndarray:
    # After a long loss the past has faded, and anything would surprise it.
    tolerance = np.inf if context.lost_before else _SURPRISE
    seam = round(_SEAM_S * context.rate)
    return bridge.bridge(a, past, context.gap, future, drive, tolerance, seam)


class TwoSided:
    """Estimates a gap from both its sides."""

    def __init__(self, model: SlidingModel, settings: Settings, context: GapContext) -> None:
        self._model, self._settings, self._context = model, settings, context
        self._profile = model.profile
        self._beyond = context.future  # and, once it is needed, a guess at what follows it
        silence = np.zeros((len(context.past), context.gap))
        self.estimate = Estimate(silence, silence, _NO_PREDICTOR)
        if settings.first_guess:
            self._guess()
        for left in reversed(range(self._profile.timing.iterations)):
            self._iterate(final=not left)

    def up_to(self, samples: int) -> Estimate:
        return self.estimate

    def _guess(self) -> None:
        profile, context, estimate = self._profile, self._context, self.estimate
        estimate.predictor = _burg(profile, context.past, profile.bridge_guess_order)
        by_burg = posterior_mean(estimate.predictor, context, profile.early_conditioned)
        estimate.posterior = estimate.guess = by_burg
        compared_s = profile.timing.pitch_ms / 1000
        if compared_s and context.future.shape[1] >= pitch.LEAST_FUTURE_S * context.rate:
            estimate.guess, before, after = pitch.join_pitch(
                context.past, context.gap, context.future, context.rate, compared_s
            )
            estimate.posterior = mixed(by_burg, estimate.guess, _BRIDGE_PITCH_SHARE, 0.0)
            estimate.voicing = (before.similarity, after.similarity)
            estimate.period = before.samples

    def _iterate(self, final: bool) -> None:
        """Earlier iterations only have to find the spectrum, so they do less."""
        profile, context, estimate = self._profile, self._context, self.estimate
        gap = context.gap
        anchors = (0, gap) if final and profile.timing.anchors == 2 else (gap // 2,)
        conditioned = profile.conditioned if final else profile.early_conditioned
        order = profile.order if final else profile.early_order
        parts = (context.past[:, -profile.frame :], estimate.posterior, self._beyond)
        known = np.concatenate(parts, axis=1)
        # Running on past the future lets the window's taper fall on a guess, not on data.
        unknown = anchors[-1] + profile.tail - gap - self._beyond.shape[1]
        if unknown > 0:
            known = np.hstack([known, bridge.run_on(estimate.predictor, known, unknown)])
            self._beyond = known[:, profile.frame + gap :]
        fills = []
        for anchor in anchors:
            reach = anchor + profile.tail
            frame = known[:, reach : reach + profile.frame]
            if final and profile.timing.memory_s:
                fills.append(self._with_memory(frame, reach))
            else:
                v = model_update(self._model, self._settings, frame, profile.timing.wary)
                estimate.predictor = bridge.predictor(v, order, profile.tables)
                fills.append(posterior_mean(estimate.predictor, context, conditioned))
        estimate.posterior = mixed(fills[0], fills[1], 0.0, 1.0) if fills[1:] else fills[0]

    def _with_memory(self, frame: np.ndarray, reach: int) -> np.ndarray:
        context, gap = self._context, self._context.gap
        future = context.future[:, : self._profile.conditioned]
        span = gap + future.shape[1]
        prior = Prior(self._model, self._settings, context, frame, reach, span)
        self.estimate.predictor = prior.predictor
        y = prior.mean(0, span)
        rest = _bridged(
            prior.predictor, context, prior.rest, future - y[:, gap:], prior.drive(0, span)
        )
        return y[:, :gap] + rest


class OneSided:
    """Estimates a gap whose end is not in sight, further on demand."""

    def __init__(self, model: SlidingModel, settings: Settings, context: GapContext) -> None:
        profile = self._profile = model.profile
        past = self._past = context.past
        self._pitched = profile.timing.pitch_ms > 0 and settings.first_guess
        self._burg = _NO_PREDICTOR
        if settings.first_guess:
            self._burg = _burg(profile, past, profile.guess_order)
        self._iterated = profile.timing.iterations > 0
        self._prior: Prior | None = None
        self._rest = empty = past[:, :0]  # the posterior less the prior's mean
        self.estimate = Estimate(empty, empty, self._burg)
        if not self._iterated:
            self._extend_guess(1)
            return
        seed = self._first_guess(profile.lead)
        frame = np.concatenate([past[:, profile.lead - profile.frame :], seed], axis=1)
        if profile.timing.memory_s:
            self._prior = Prior(model, settings, context, frame, profile.lead, profile.order)
            self.estimate.predictor = self._prior.predictor
        else:
            v = model_update(model, settings, frame, wary=True)  # no future will correct it
            self.estimate.predictor = bridge.predictor(v, profile.order, profile.tables)

    def up_to(self, samples: int) -> Estimate:
        estimate, prior, made = self.estimate, self._prior, self.estimate.posterior.shape[1]
        if not self._iterated:
            estimate.posterior = self._first_guess(samples)
        elif not prior:
            self._extend_guess(samples)
            estimate.posterior = _extended(
                self._past, estimate.posterior, estimate.predictor, samples
            )
        elif made < samples:
            drive = prior.drive(made, samples)
            self._rest = _extended(prior.rest, self._rest, prior.predictor, samples, drive)
            more = self._rest[:, made:] + prior.mean(made, samples)
            estimate.posterior = estimate.guess = np.hstack([estimate.posterior, more])
        return estimate

    def _first_guess(self, samples: int) -> np.ndarray:
        self._extend_guess(samples)
        guess = self.estimate.guess[:, :samples]
        if not self._pitched:
            return guess
        return mixed(bridge.run_on(self._burg, self._past, samples), guess, _PITCH_SHARE, 0.0)

    def _extend_guess(self, samples: int) -> None:
        estimate, rate = self.estimate, self._profile.rate
        if not self._pitched:
            estimate.guess = _extended(self._past, estimate.guess, self._burg, samples)
        elif estimate.guess.shape[1] < samples:
            samples = max(3 * samples // 2, round(_PITCH_LIFE_S * rate / 2))  # seldom start again
            held = min(samples, round(_PITCH_HELD_S * rate))
            repeated, period = pitch.continue_pitch(self._past, rate, held)
            estimate.guess = np.zeros((len(repeated), samples))
            estimate.guess[:, :held] = repeated * np.exp(np.arange(held) / (-_PITCH_LIFE_S * rate))
            estimate.voicing, estimate.period = (period.similarity, 0.0), period.samples


def _extended(
    past: np.ndarray,
    so_far: np.ndarray,
    a: np.ndarray,
    samples: int,
    drive: np.ndarray | None = None,
) -> np.ndarray:
    more = samples - so_far.shape[1]
    if more <= 0:
        return so_far
    recent = np.concatenate([past[:, -len(a) :], so_far[:, -len(a) :]], axis=1)
    drive = recent[:0] if drive is None else drive
    return np.concatenate([so_far, bridge.driven(a, recent, more, drive)], axis=1)


def model_update(
    model: SlidingModel, settings: Settings, frame: np.ndarray, wary: bool
) -> np.ndarray:
    return model.variance(frame, wary) if settings.nmf else model.own_variance(frame)


def _burg(profile: Profile, past: np.ndarray, order: int) -> np.ndarray:
    return ar.burg(past[:, -round(order * profile.timing.guess_context) :], order)
