"""Keeps a fill no louder than the audio beside it allows. Audio is (channels, samples)."""

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from plc.stream.scene import Scene

_HEADROOM = 1.6  # over the neighbours' peak; beats and swells do pass it a little
_PAST_S, _FUTURE_S = 0.05, 0.012  # how much of each side sets its peak
_ONSET = 30.0  # a future this many times louder starts after the gap, and lends it no level
_RAMP_S = 0.001  # of the limiter's gain
_ROUNDING = 1e-9


def limited(fill: np.ndarray, scene: Scene) -> np.ndarray:
    """Hold the fill under the past's peak, or under a rise from it to a louder future's."""
    past, future, rate = scene.past, scene.future, scene.rate
    before = np.abs(past[:, -round(_PAST_S * rate) :]).max() + _ROUNDING
    after = np.abs(future[:, : round(_FUTURE_S * rate)]).max(initial=0)
    ceiling = _HEADROOM * before
    peaks = np.abs(fill).max(axis=0)
    if peaks.max() <= ceiling:
        return fill
    if scene.lost_before:  # the past is our own fade, and says nothing of the true level
        ceiling = max(ceiling, _HEADROOM * after)
    elif before < after < _ONSET * before:
        ceiling = ceiling * (after / before) ** np.sqrt(np.linspace(0, 1, len(peaks)))
    width = round(_RAMP_S * rate) * 2 + 1
    gain = ceiling / np.maximum(peaks, ceiling)
    return fill * uniform_filter1d(minimum_filter1d(gain, width), width)
