"""The first guess at a gap, from which the AM iterations start."""

from functools import cached_property

import numpy as np

from plc.model import ar, pitch
from plc.model.vectors import copy, dot
from plc.stream.context import GapContext
from plc.stream.posterior import Posterior
from plc.stream.profile import Method
from transports.kernels import kernel
from transports.kernels.types import Floats2

_PITCH_SHARE, _BRIDGE_PITCH_SHARE = 0.5, 0.7  # with no future and with one; the rest is Burg's
_PITCH_LIFE_S = 0.1  # a repeated period dies away this fast, as a held one buzzes
_FIRST_PERIODS_S = 0.04  # all that the fill of one packet reads


class Guess:
    """Repeated pitch periods, a Burg predictor's posterior, or a mix, as (channels, samples).

    voicing: the periodicity before and after the gap
    period:  in samples, before the gap; 0 if it was not measured
    """

    def __init__(self, context: GapContext, method: Method) -> None:
        self._context, self._method = context, method
        self.voicing, self.period = (0.0, 0.0), 0.0
        self._periods: np.ndarray | None = None
        if method.pitch_s and not context.gap:
            self._continue_periods(round(_FIRST_PERIODS_S * context.rate))
        elif method.pitch_s and context.future.shape[1] >= pitch.LEAST_FUTURE_S * context.rate:
            self._periods = np.empty((len(context.past), context.gap), np.float32)
            (self.period, before), (_, after) = pitch.join_pitch(
                context.past, context.future, context.rate, method.pitch_s, self._periods
            )
            self.voicing = (before, after)

    @cached_property
    def by_burg(self) -> Posterior:
        context, method = self._context, self._method
        A = np.empty((1, method.guess_order + 1), np.float32)
        if method.is_short:
            _fit_to_sum(context.past, method.guess_past, A)
        else:
            A[0] = ar.burg(context.past[:, -method.guess_past :], method.guess_order)
        return Posterior(context, A, method.guess_conditioned)

    def up_to(self, samples: int) -> np.ndarray:
        """At least so many samples, or the whole gap if it has a future."""
        if self._periods is None or self._context.future.shape[1] >= self._method.ample_future:
            return self.unmixed(samples)
        count = self._context.gap or samples
        by_burg = self.by_burg.up_to(count)[:, :count]
        share = _BRIDGE_PITCH_SHARE if self._context.gap else _PITCH_SHARE
        return by_burg + share * (self.unmixed(count)[:, :count] - by_burg)

    def unmixed(self, samples: int) -> np.ndarray:
        """The periods alone, if there are any."""
        if self._periods is None:
            return self.by_burg.up_to(samples)
        if self._periods.shape[1] < samples and not self._context.gap:
            self._continue_periods(2 * samples)  # seldom start again
        return self._periods

    def _continue_periods(self, samples: int) -> None:
        past, rate = self._context.past, self._context.rate
        self._periods = np.empty((len(past), samples), np.float32)
        self.period, before = pitch.continue_pitch(past, rate, _PITCH_LIFE_S, self._periods)
        self.voicing = (before, 0.0)


@kernel
def _fit_to_sum(past: Floats2, count: int, A: Floats2) -> None:
    """Burg's predictor for the sum of the channels, each with the sign that cancels least."""
    total = np.zeros((1, count))
    for channel in range(len(past)):
        x = past[channel, -count:]
        sign = 1.0 if dot(total[0], x) >= 0 else -1.0
        for t in range(count):
            total[0, t] += sign * x[t]
    copy(ar.short_burg(total, A.shape[1] - 1), A[0])
