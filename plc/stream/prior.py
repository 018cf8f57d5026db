"""What the long memory says about one gap in steady audio."""

import numpy as np

from plc.model import bridge
from plc.stream import draw
from plc.stream.context import GapContext
from plc.stream.repeats import Repeats
from plc.stream.settings import Settings
from plc.stream.sliding import SlidingModel

_NO_FRAMES = np.zeros(0, np.int64)


class Prior:
    """The last model update in steady audio, which draws on the long memory.

    It gives a predictor, a mean from repeats, the past less that mean, and a draw's innovations.
    """

    def __init__(
        self,
        model: SlidingModel,
        settings: Settings,
        context: GapContext,
        frame: np.ndarray,
        reach: int,
        span: int,
    ) -> None:
        """`frame` ends `reach` samples past the gap's start, and `span` are needed at once."""
        profile = model.profile
        v, alike = (
            model.remember(frame) if settings.nmf else (model.own_variance(frame), _NO_FRAMES)
        )
        self.predictor = bridge.predictor(v, profile.order, profile.tables)
        self._repeats = Repeats(context, profile, frame, v, reach, alike)
        before = draw.past_needed(profile.order, context.rate)
        y = self._repeats.audio(-before, span)
        self.rest, self._mean = context.past[:, -before:] - y[:, :before], y[:, before:]
        self._innovations = None
        if settings.blend:
            seed = context.position
            self._innovations = draw.Innovations(self.predictor, self.rest, context.rate, seed)

    def mean(self, start: int, stop: int) -> np.ndarray:
        if stop <= self._mean.shape[1]:
            return self._mean[:, start:stop]
        return self._repeats.audio(start, stop)

    def drive(self, start: int, stop: int) -> np.ndarray:
        return self._innovations.between(start, stop) if self._innovations else self.rest[:0]
