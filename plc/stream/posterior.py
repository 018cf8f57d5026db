"""The signal update: a gap's Wiener posterior under one model of the spectrum, or a draw from it.

A draw's innovations are short grains of the past's own residual, shuffled and with random signs.
So they have its level, and the channels keep their relation. The stream position seeds them.
"""

import numpy as np

from plc.model import ar, bridge
from plc.stream.context import GapContext
from plc.stream.repeats import Repeats
from transports.kernels import kernel
from transports.kernels.types import Floats2

_SURPRISE = 2.0  # times the past's residual; lower stops more pre-echo, and more true change
_SEAM_S = 0.002  # at a gap's end, in which it meets the future whatever the surprise
_RESIDUAL_S = 0.025  # of the past; more is steadier, and follows a decay later
_GRAIN_S = 0.003  # longer grains keep more of the stereo image, and sound more like an echo
_DRAWN_SHARE = 0.92  # of the residual's amplitude; 1 keeps the level, and errs the most
NOTHING = np.zeros((0, 0), np.float32)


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
        self.past, future, self._residual = context.past, context.future, NOTHING
        if repeats:
            self.past, future = repeats.left_over()
        if drawn:
            count = min(round(_RESIDUAL_S * context.rate), self.past.shape[1] - predictors.shape[1])
            self._residual = ar.residual(predictors[0], self.past, count)
        self._made = NOTHING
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
        """A twin with no draw."""
        return Posterior(self.context, self.predictors, self.conditioned, self.V, self._repeats)

    def _drive(self, start: int, stop: int) -> np.ndarray:
        is_drawn = len(self._residual)
        return _grains(self._residual, self.context, start, stop) if is_drawn else NOTHING


@kernel
def _grains(residual: Floats2, context: GapContext, start: int, stop: int) -> Floats2:
    """(channels, samples) between these distances from the gap's start."""
    hop = round(_GRAIN_S * context.rate / 2)
    out, window = np.zeros((len(residual), stop - start), np.float32), np.empty(2 * hop)
    for t in range(2 * hop):
        window[t] = _DRAWN_SHARE * np.sin(np.pi * (t + 0.5) / (2 * hop))
    for grain in range(start // hop, stop // hop + 2):
        chance = (context.position + 7919 * grain) % 2_147_483_647
        for _ in range(3):
            chance = (chance * chance + 1_013_904_223) % 2_147_483_647
        source, sign = chance // 2 % (residual.shape[1] - 2 * hop), 1 - 2 * (chance % 2)
        first = (grain - 1) * hop - start
        for channel in range(len(out)):
            for t in range(max(0, -first), min(2 * hop, stop - start - first)):
                out[channel, first + t] += sign * window[t] * residual[channel, source + t]
    return out
