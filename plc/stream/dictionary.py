"""The long memory of steady audio: a dictionary whose atoms are the stream's own past frames."""

import numpy as np

from plc.model import nmf
from plc.model.bridge import SPECTRUM_FLOOR
from plc.model.vectors import exp, f32, log, running_sums
from transports.kernels import kernel
from transports.kernels.types import Floats

_FIRST_UPDATES, _KEPT, _LATER_UPDATES = 2, 40, 6  # only the strongest atoms are fitted to the end
_PARTIAL_BINS, _REGION_BINS = 9, 61  # the width of one partial, and of a stretch with several
# Trust falls with a region's peakiness, the log of its mean power over its geometric mean. That is
# 0.6 for noise. More trust steadies dense music, and blurs a clean note that has grown or died.
_MOST_TRUST, _TRUST_WHEN_FLAT, _TRUST_SLOPE = f32(0.8), f32(1.3), f32(0.45)
# Of a partial's shape: always, and more with trust.
_SHAPE_SHARE, _TRUSTED_SHAPE_SHARE = f32(0.3), f32(0.5)


class Dictionary:
    """The first atoms are the sliding model's. The others are frames, and the oldest gives way."""

    def __init__(self, learnt_atoms: int, frames: int, pools: int) -> None:
        self._first, self._frames, self._added = learnt_atoms, frames, 0
        self._W = np.zeros((learnt_atoms + frames, pools), np.float32)
        self._stops = np.zeros(len(self._W), np.int64)  # where each frame ended in the stream

    def add(self, power: np.ndarray, stop: int) -> None:
        row = self._first + self._added % self._frames
        self._W[row], self._stops[row] = power, stop
        self._added += 1

    def recall(
        self, p: np.ndarray, learnt: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """h W for the power p, and where the frames with the largest h ended, largest first."""
        self._W[: self._first] = learnt * (len(p) / learnt.sum(axis=1, keepdims=True))
        W = self._W[: self._first + self._added]
        h = np.full((1, len(W)), 1 / len(W), np.float32)
        nmf.update(p[None], W, h, weights, SPECTRUM_FLOOR, _FIRST_UPDATES, len(W))
        kept = np.argsort(-h[0])[:_KEPT]
        W, h = W[kept], h[:, kept].copy()
        nmf.update(p[None], W, h, weights, SPECTRUM_FLOOR, _LATER_UPDATES, len(W))
        recalled = h[0] @ W + SPECTRUM_FLOOR
        strongest = kept[np.argsort(-h[0])]
        return recalled, self._stops[strongest[strongest >= self._first]]


@kernel
def trusted_change(own: Floats, recalled: Floats) -> Floats:
    """The factor that moves each bin of a frame's own power towards the recalled power.

    Clear partials were measured well, and keep their own levels. In a dense region the frame is
    one noisy sample of the spectrum, and the memory knows better.
    """
    change = np.empty_like(own)
    for f in range(len(own)):
        change[f] = log(own[f])
    own_partial, partial = running_sums(own, _PARTIAL_BINS), running_sums(recalled, _PARTIAL_BINS)
    own_region, region = running_sums(own, _REGION_BINS), running_sums(recalled, _REGION_BINS)
    logs = running_sums(change, _REGION_BINS)
    counts = running_sums(np.ones(len(own), f32), _REGION_BINS)
    for f in range(len(own)):
        peakiness = log(own_region[f] / counts[f]) - logs[f] / counts[f]
        trust = min(max(_TRUST_WHEN_FLAT - _TRUST_SLOPE * peakiness, f32(0)), _MOST_TRUST)
        shape = log(recalled[f] / own[f] * own_partial[f] / partial[f])
        level = log(partial[f] / own_partial[f] * own_region[f] / region[f])
        change[f] = exp((_SHAPE_SHARE + _TRUSTED_SHAPE_SHARE * trust) * shape + trust * level)
    return change
