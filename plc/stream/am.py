"""The paper's alternating minimisation, for one gap. Every fill of the engine goes through it."""

import numpy as np

from plc.model import ar, bridge
from plc.stream.context import GapContext, stretch
from plc.stream.guess import Guess
from plc.stream.posterior import NOTHING, Posterior
from plc.stream.profile import Method
from plc.stream.repeats import Repeats
from plc.stream.sliding import SlidingModel


def alternate(
    context: GapContext, model: SlidingModel, method: Method, guess: Guess
) -> list[Posterior]:
    """The gap's posterior after each iteration, starting from `guess`.

    model update:   P = |T^-1 x|^2 on the frames over the gap; V = W H, with H fitted to P
    signal update:  x = E[x | the received samples, V], the Wiener posterior
    """
    estimates, after = [], _following(context, method, guess)
    estimate: Guess | Posterior = guess
    for step in method.iterations:
        reaches = step.reaches(context.gap)
        x = context.past, estimate.up_to(reaches[-1]), after

        P = model.powers(x, reaches)
        V, alike = model.remember(P) if step.remembers else (model.recall(P, step.wary), None)

        predictors = np.empty((len(V), step.order + 1), np.float32)
        bridge.predict(V, model.profile.exact_tables, predictors)
        repeats = None if alike is None else Repeats(context, model, x, V[0], reaches[-1], alike)
        estimate = Posterior(context, predictors, step.conditioned, V, repeats, step.draws)
        estimates.append(estimate)
    return estimates


def _following(context: GapContext, method: Method, guess: Guess) -> np.ndarray:
    """The future, run on as far as the frames reach: a window's taper then falls on a guess."""
    if not (context.gap and method.iterations):
        return context.future
    known = context.gap + context.future.shape[1]
    wanted = method.iterations[-1].reaches(context.gap)[-1] - known
    if wanted <= 0:
        return context.future
    a = guess.by_burg.predictors[0]
    so_far = stretch((context.past, guess.up_to(context.gap), context.future), -len(a), known)
    return np.concatenate([context.future, ar.driven(a, so_far, NOTHING, wanted)], axis=1)
