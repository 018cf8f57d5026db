"""The signal update: a gap's Wiener posterior under one model of the spectrum."""

import copy

import numpy as np

from plc.model import ar, bridge
from plc.stream import draw
from plc.stream.context import GapContext
from plc.stream.repeats import Repeats

_SURPRISE = 2.0  # times the past's residual; lower stops more pre-echo, and more true change
_SEAM_S = 0.002  # at a gap's end, in which it meets the future whatever the surprise


class Posterior:
    """A gap's mean, or a draw from it. With no future it runs on as far as it is asked.

    predictors:  (frames, order + 1), which carry the covariance of the variances V (frames, bins)
    conditioned: the samples of the future that count
    repeats:     a prior mean, so that the predictors only have to explain what it leaves over
    """

    def __init__(
        self,
        context: GapContext,
        predictors: np.ndarray,
        conditioned: int,
        V: np.ndarray | None = None,
        repeats: Repeats | None = None,
        drawn: bool = False,
    ) -> None:
        self.context, self.predictors, self.V, self._repeats = context, predictors, V, repeats
        self.conditioned = min(conditioned, context.future.shape[1])
        self.past: np.ndarray
        self.past, future = repeats.left_over() if repeats else (context.past, context.future)
        self._innovations = draw.Innovations(predictors[0], self.past, context) if drawn else None
        self._made = context.nothing
        if gap := context.gap:
            # After a long loss the past has faded, and anything would surprise it.
            tolerance = np.inf if context.lost_before else _SURPRISE
            drive, seam = self._drive(0, gap + self.conditioned), round(_SEAM_S * context.rate)
            fill = self._made = np.empty((len(future), gap), np.float32)
            bridge.bridge(predictors, self.past, future, conditioned, drive, tolerance, seam, fill)

    def up_to(self, samples: int) -> np.ndarray:
        """(channels, at least so many samples), or the whole gap if it has a future."""
        made = self._made.shape[1]
        if made < samples and not self.context.gap:
            a, drive = self.predictors[0], self._drive(made, samples)
            recent = np.hstack([self.past[:, -len(a) :], self._made]) if made else self.past
            more = ar.driven(a, recent, drive, samples - made)
            self._made = np.hstack([self._made, more]) if made else more
        if self._repeats:
            return self._made + self._repeats.mean(self._made.shape[1])
        return self._made

    def mean(self) -> "Posterior":
        """A twin with no draw, which may be asked for more without a change to this one."""
        repeats = copy.copy(self._repeats)
        return Posterior(self.context, self.predictors, self.conditioned, self.V, repeats)

    def _drive(self, start: int, stop: int) -> np.ndarray:
        return self._innovations.between(start, stop) if self._innovations else self.context.nothing
