"""Keeps a fill no louder than the audio beside it allows. Audio is (channels, samples)."""

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from plc.stream.scene import Scene

_HEADROOM = 1.6  # over the neighbours' peak; beats and swells do pass it a little
PAST_S, _FUTURE_S = 0.05, 0.012  # how much of each side sets its peak
_ONSET = 30.0  # a future this many times louder starts after the gap, and lends it no level
_RAMP_S = 0.001  # of the limiter's gain
_ROUNDING = 1e-9


def recent_peak(past: np.ndarray, rate: int) -> float:
    return float(np.abs(past[:, -round(PAST_S * rate) :]).max())


def limited(fill: np.ndarray, scene: Scene) -> np.ndarray:
    """Hold the fill under the past's peak, or under a rise from it to a louder future's."""
    rate = scene.rate
    # Within a long loss the past is our own fade, and says nothing of the true level.
    before = max(recent_peak(scene.past, rate), scene.peak_before_loss) + _ROUNDING
    after = np.abs(scene.future[:, : round(_FUTURE_S * rate)]).max(initial=0)
    ceiling = _HEADROOM * before
    peaks = np.abs(fill).max(axis=0)
    if peaks.max() <= ceiling:
        return fill
    if before < after < _ONSET * before:
        ceiling = ceiling * (after / before) ** np.sqrt(np.linspace(0, 1, len(peaks)))
    width = round(_RAMP_S * rate) * 2 + 1
    gain = ceiling / np.maximum(peaks, ceiling)
    return fill * uniform_filter1d(minimum_filter1d(gain, width), width)
