"""The paper's alternating minimisation, for one gap. Every fill of the engine goes through it."""

import numpy as np

from plc.model import ar, bridge
from plc.model.vectors import copy
from plc.stream.context import GapContext
from plc.stream.guess import Guess
from plc.stream.posterior import Posterior
from plc.stream.profile import Method
from plc.stream.repeats import Repeats
from plc.stream.sliding import SlidingModel
from transports.kernels import kernel
from transports.kernels.types import Floats2


def alternate(
    context: GapContext, model: SlidingModel, method: Method, guess: Guess
) -> list[Posterior]:
    """The gap's posterior after each iteration, starting from `guess`.

    model update:   P = |T^-1 x|^2 on the frames over the gap; V = W H, with H fitted to P
    signal update:  x = E[x | the received samples, V], the Wiener posterior
    """
    profile, estimates = model.profile, []
    estimate: Guess | Posterior = guess
    signal = Signal(context, profile.frame, method.frames_reach(context.gap))
    for step in method.iterations:
        reaches = step.reaches(context.gap)
        x = signal.with_gap(estimate, reaches[1])

        P = model.powers(x, reaches)
        V, alike = model.remember(P) if step.remembers else (model.recall(P, step.wary), None)

        predictors = np.empty((len(V), step.order + 1), np.float32)
        bridge.predict(V, profile.exact_tables, predictors)
        repeats = None if alike is None else Repeats(context, profile, x, V[0], reaches[1], alike)
        estimate = Posterior(context, predictors, step.conditioned, V, repeats, step.draws)
        estimates.append(estimate)
    return estimates


class Signal:
    """The paper's x as (channels, samples): one frame of the past, the gap, and what follows."""

    def __init__(self, context: GapContext, frame: int, reach: int) -> None:
        self._frame, self._gap = frame, context.gap
        self._known = context.gap + context.future.shape[1]  # samples from the gap's start
        self._x = np.empty((len(context.past), frame + max(reach, self._known)), np.float32)
        _lay_out(context.past, frame, context.gap, context.future, self._x)

    def with_gap(self, estimate: Guess | Posterior, reach: int) -> np.ndarray:
        """x with `estimate` in its gap, valid up to `reach` samples past the gap's start."""
        x, start, filled = self._x, self._frame, self._gap or reach
        x[:, start : start + filled] = estimate.up_to(filled)[:, :filled]
        if self._gap and reach > self._known:
            # Running on past the future lets the window's taper fall on a guess, not on data.
            _run_on(estimate.predictors, x, start + self._known, start + reach)
            self._known = reach
        return x


@kernel
def _lay_out(past: Floats2, frame: int, gap: int, future: Floats2, x: Floats2) -> None:
    for channel in range(len(x)):
        copy(past[channel, -frame:], x[channel])
        copy(future[channel], x[channel, frame + gap :])


@kernel
def _run_on(predictors: Floats2, x: Floats2, start: int, stop: int) -> None:
    for channel in range(len(x)):
        x[channel, start:stop] = 0
        ar.synthesise(predictors[-1], x[channel, :start], x[channel, start:stop])
