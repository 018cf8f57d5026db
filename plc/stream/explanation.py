"""What the engine knew about its last fill, worked out only when somebody asks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plc.model import ar, bridge
from plc.stream.context import GapContext
from plc.stream.plan import Plan, ReadyPlan
from plc.stream.posterior import Posterior

_LONGEST_S = 1.0  # of a gap that is explained; its fill is silent by then
_PLAIN_ORDER = 32  # of the predictor that speaks for a fill that was made without one


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """One gap as the engine saw it. Audio is in the stream's shape and type.

    position:   of the gap's first sample, counted from the stream's start
    guess:      the first guess
    iterations: the posterior's mean after each AM iteration
    mean:       the last of those, before the fill's level was set and any noise was added
    std:        the posterior's standard deviation at each sample
    variances:  the model's V = WH over the gap, on bins from 0 Hz to half the sample rate,
                scaled to a mean of 1
    """

    position: int
    guess: np.ndarray
    iterations: tuple[np.ndarray, ...]
    mean: np.ndarray
    std: np.ndarray
    variances: np.ndarray


def explain(plan: Plan, stop: int, as_given: Callable[[np.ndarray], np.ndarray]) -> Explanation:
    """The plan was played up to the position `stop`."""
    context = plan.context
    count = context.gap or min(stop - context.position, round(_LONGEST_S * context.rate))

    def restored(audio: np.ndarray) -> np.ndarray:
        return as_given(audio[:, :count].T.astype(np.float64) * context.scale + context.offset)

    iterations = tuple(restored(each.mean().up_to(count)) for each in plan.estimates)
    if isinstance(plan, ReadyPlan):
        guess = restored(plan.fill)
    else:
        assert plan.guess
        guess = restored(plan.guess.afresh().up_to(count))
    last = plan.estimates[-1] if plan.estimates else _plain(context)
    deviations = [_deviation(a, last, count) for a in last.predictors]
    share = (np.arange(count)[:, None] + 0.5) / count  # as the fill passes from one to the other
    std = (1 - share) * deviations[0] + share * deviations[-1]
    V = last.V if last.V is not None else np.abs(np.fft.rfft(last.predictors, 512)) ** -2.0
    variances = V.mean(axis=0, dtype=np.float64)
    return Explanation(
        position=context.position,
        guess=guess,
        iterations=iterations,
        mean=iterations[-1] if iterations else guess,
        std=as_given(context.scale * std),
        variances=variances / (variances.mean() or 1),
    )


def _plain(context: GapContext) -> Posterior:
    a = ar.burg(context.past[:, -8 * _PLAIN_ORDER :], _PLAIN_ORDER)
    return Posterior(context, a.astype(np.float32)[None], _PLAIN_ORDER)


def _deviation(a: np.ndarray, posterior: Posterior, count: int) -> np.ndarray:
    """(samples, channels): the root of diag(S[g, g] - S[g, f] inv(S[f, f]) S[f, g]).

    S is the covariance of the gap g and the future f, given the past.
    """
    known = posterior.conditioned
    psi = bridge.impulse_response(a, count + known)
    levels = [bridge.usual_innovation(a, psi, past[None]) for past in posterior.past]
    exact = psi.astype(np.float64)
    variance = np.cumsum(exact[:count] ** 2)
    if known:
        row, S = np.zeros(len(psi)), np.empty((len(psi), known))
        for t in range(len(psi)):  # S[t, s] = S[t-1, s-1] + psi[t] psi[s]
            row = np.concatenate([[0], row[:-1]]) + exact[t] * exact
            S[t] = row[count:]
        variance -= np.sum(S[:count].T * np.linalg.solve(S[count:], S[:count].T), axis=0)
    return np.sqrt(variance.clip(0))[:, None] * levels
