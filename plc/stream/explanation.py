"""What the engine knew about its last fill, worked out only when somebody asks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plc.model import ar, bridge
from plc.stream.plan import ModelPlan, Plan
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


def explain(
    plan: Plan, opening: Plan, stop: int, as_given: Callable[[np.ndarray], np.ndarray]
) -> Explanation:
    """`plan` was played up to the position `stop`, in a gap whose first plan was `opening`."""
    context = plan.context
    count = context.gap or min(stop - context.position, round(_LONGEST_S * context.rate))

    def restored(audio: np.ndarray) -> np.ndarray:
        return as_given(audio[:, :count].T.astype(np.float64) * context.scale + context.offset)

    iterations = tuple(restored(each.mean().up_to(count)) for each in plan.estimates)
    guess = restored(plan.guess.up_to(count) if isinstance(plan, ModelPlan) else plan.fill)
    last = _last_of(plan)
    # The rest of a long gap follows a fill, so its doubt goes back to the last received audio.
    source = _last_of(opening) if context.lost_before else last
    lost = min(context.lost_before, round(_LONGEST_S * context.rate))
    deviations = [_deviation(a, source, lost, count, last.conditioned) for a in source.predictors]
    share = (np.arange(count)[:, None] + 0.5) / count  # as the fill passes from one to the other
    std = (1 - share) * deviations[0] + share * deviations[-1]
    V = last.V if last.V is not None else np.abs(np.fft.rfft(last.predictors, 512)) ** -2.0
    variances = V.mean(axis=0, dtype=np.float64)
    return Explanation(
        position=context.position,
        guess=guess,
        iterations=iterations,
        mean=iterations[-1] if iterations else guess,
        std=as_given(source.context.scale * std),
        variances=variances / (variances.mean() or 1),
    )


def _last_of(plan: Plan) -> Posterior:
    if plan.estimates:
        return plan.estimates[-1]
    a = ar.burg(plan.context.past[:, -8 * _PLAIN_ORDER :], _PLAIN_ORDER)
    return Posterior(plan.context, a.astype(np.float32)[None], _PLAIN_ORDER)


def _deviation(a: np.ndarray, source: Posterior, lost: int, count: int, known: int) -> np.ndarray:
    """(count, channels): the root of diag(S[g, g] - S[g, f] inv(S[f, f]) S[f, g]).

    S is the covariance of the gap g and the `known` future f, given a past `lost` samples before.
    """
    single = bridge.impulse_response(a, lost + count + known)
    levels = [bridge.usual_innovation(a, single, past[None]) for past in source.past]
    psi = single.astype(np.float64)
    variance = np.cumsum(psi**2)[lost : lost + count]
    if known:
        # S[t, t + lag] = S[t - 1, t - 1 + lag] + psi[t] psi[t + lag]
        by_lag = np.correlate(psi[:-1], psi[:lost]) if lost else np.zeros(count + known)
        S = np.zeros((count + known, known))  # the future's columns, from the diagonal on
        for t in range(count + known):
            by_lag[: len(S) - t] += psi[lost + t] * psi[lost + t :]
            S[t, max(t - count, 0) :] = by_lag[max(count - t, 0) : len(S) - t]
        cross, future = S[:count].T, S[count:] + np.triu(S[count:], 1).T
        variance -= np.sum(cross * np.linalg.solve(future, cross), axis=0)
    return np.sqrt(variance.clip(0))[:, None] * levels
