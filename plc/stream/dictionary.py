"""The long memory of steady audio: a dictionary whose atoms are the stream's own past frames."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from plc.model import nmf
from plc.model.bridge import SPECTRUM_FLOOR

_FIRST_UPDATES, _KEPT, _LATER_UPDATES = 2, 40, 6  # only the strongest atoms are fitted to the end
_PARTIAL_BINS, _REGION_BINS = 9, 61  # the width of one partial, and of a stretch with several
# Trust falls with a region's peakiness, the log of its mean power over its geometric mean. That is
# 0.6 for noise. More trust steadies dense music, and blurs a clean note that has grown or died.
_MOST_TRUST, _TRUST_WHEN_FLAT, _TRUST_SLOPE = 0.8, 1.3, 0.45
_SHAPE_SHARE, _TRUSTED_SHAPE_SHARE = 0.3, 0.5  # of a partial's shape: always, and more with trust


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
        recalled = np.empty_like(p)
        nmf.variance(W, h[0], SPECTRUM_FLOOR, recalled)
        strongest = kept[np.argsort(-h[0])]
        return recalled, self._stops[strongest[strongest >= self._first]]


def trusted_change(own: np.ndarray, recalled: np.ndarray) -> np.ndarray:
    """The factor that moves each bin of a frame's own power towards the recalled power.

    Clear partials were measured well, and keep their own levels. In a dense region the frame is
    one noisy sample of the spectrum, and the memory knows better.
    """
    both = np.array([own, recalled, np.log(own)], np.float64)
    partial = np.abs(uniform_filter1d(both[:2], _PARTIAL_BINS))
    region = uniform_filter1d(both, _REGION_BINS)
    peakiness = np.log(region[0]) - region[2]
    trust = (_TRUST_WHEN_FLAT - _TRUST_SLOPE * peakiness).clip(0, _MOST_TRUST)
    shape = recalled / own * partial[0] / partial[1]
    level = partial[1] / partial[0] * region[0] / region[1]
    return shape ** (_SHAPE_SHARE + _TRUSTED_SHAPE_SHARE * trust) * level**trust
