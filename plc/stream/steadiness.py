"""Tells audio whose partials or level hold from audio that keeps changing."""

from functools import cache

import numpy as np

from plc.model import fourier
from plc.model.vectors import at, f32, running_sums, total
from plc.stream.profile import peaked_window
from transports.kernels import inner, kernel
from transports.kernels.types import Floats, Floats2

_FRAME_S = 0.128  # longer than a vowel holds its pitch, shorter than most notes
_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ = 80, 2500, 150
_LEAST_RATE_HZ = 11_025  # a faster stream is thinned first, as only its low band counts
_MEMORY = 0.96  # a frame: about three seconds
# The correlation that makes audio steady, by its evenness: the squared mean of the frames' RMS
# over their mean square. Speech has pauses, and stays below 0.8. Noise and dense music hold their
# level, so they are steady although their partials are not.
_EVENNESS, _CORRELATION = (0.7, 0.89, 0.96), (0.5, 0.35, -0.3)
_TO_BECOME, _TO_STAY = 0.06, -0.08  # added to that, so that the choice does not flutter
_CAUTION = 0.5  # added to the first, over the frames that count: one long vowel is not music
_LEAST_EVEN_FRAMES = 8  # the silence before a first word is even too
_SILENT = 1e-100
_WIDEBAND_HZ = 32_000  # until audio says otherwise, a stream this fast is taken for music
_WIDEBAND_CORRELATION = 0.38  # and it never needs more than this
_OUTLIER = 1e12  # a past this many times as powerful as the present was a fault, and is forgotten


class Steadiness:
    """The running correlation of the fine spectral structure of successive frames.

    It is near 0.15 for speech, and from 0.4 to 0.95 for music.
    """

    def __init__(self, rate: int) -> None:
        self.frame, self._window, self._tables, self._lowest, bins, self._reach = _analysis(rate)
        self.steady = rate >= _WIDEBAND_HZ
        self._most_needed = _WIDEBAND_CORRELATION if self.steady else 1.0
        self.value = _CORRELATION[1]
        self._detail = np.zeros(bins, f32)
        self._forget()

    def _forget(self) -> None:
        self._shared = self._total = self._squares = 0.0
        self._frames = self._rms = self._power = 0.0

    def observe(self, frame: np.ndarray) -> None:
        """Take the next (channels, self.frame) samples."""
        shared, weight, level = _renew_detail(
            frame, self._window, self._tables, self._lowest, self._reach, self._detail
        )
        if _SILENT < level < self._power / _OUTLIER:
            self._forget()
            return
        self._shared = _MEMORY * self._shared + shared
        self._total = _MEMORY * self._total + weight
        self._squares = _MEMORY**2 * self._squares + weight**2
        self._frames = _MEMORY * self._frames + 1
        self._rms, self._power = _MEMORY * self._rms + level**0.5, _MEMORY * self._power + level
        if self._total > 1e-30:
            self.value = self._shared / self._total
            caution = _CAUTION * self._squares / self._total**2
            evenness = self._rms**2 / (self._frames * self._power)
            if self._frames < _LEAST_EVEN_FRAMES and not self.steady:
                evenness = min(evenness, _EVENNESS[1])
            margin = _TO_STAY if self.steady else _TO_BECOME + caution
            self.steady = self.value - margin > min(_needed(evenness), self._most_needed)


def _needed(evenness: float) -> float:
    side = int(evenness > _EVENNESS[1])
    share = (evenness - _EVENNESS[side]) / (_EVENNESS[side + 1] - _EVENNESS[side])
    return _CORRELATION[side] + max(share, 0) * (_CORRELATION[side + 1] - _CORRELATION[side])


@cache
def _analysis(rate: int) -> tuple[int, np.ndarray, np.ndarray, int, int, int]:
    step = 1 << (max(rate // _LEAST_RATE_HZ, 1).bit_length() - 1)
    thinned = round(_FRAME_S * rate / step)
    size, edges_hz = fourier.size_for(thinned), (_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ // 2)
    lowest, highest, reach = (hz * size * step // rate for hz in edges_hz)
    window, tables = peaked_window(thinned) ** 2, fourier.tables_for(size)
    return thinned * step, window, tables, lowest, highest - lowest, reach


@inner
def _thinned(frame: np.ndarray, step: int) -> np.ndarray:
    out = np.zeros((len(frame), frame.shape[1] // step), f32)
    for channel in range(len(frame)):
        for k in range(step):
            for t in range(out.shape[1]):
                out[channel, t] += frame[channel, at(t * step + k)]
    return out


@kernel
def _renew_detail(
    frame: Floats2, window: Floats, tables: Floats2, lowest: int, reach: int, detail: Floats
) -> tuple[float, float, float]:
    """Replace `detail`, the spectrum less its envelope.

    Returns the new one's product with the old, the product of their norms, and the band's power.
    """
    step = frame.shape[1] // len(window)
    frame = _thinned(frame, step) if step > 1 else frame
    span, power = 2 * reach + 1, fourier.power(frame, len(window), window, tables)
    loudness = power[lowest - reach :][: len(detail) + span]
    level = _SILENT + total(loudness)
    for f in range(len(loudness)):
        loudness[f] = np.sqrt(np.sqrt(loudness[f]))
    around, loudness = running_sums(loudness, span)[reach:], loudness[reach:]
    shared = old = new = f32(0)
    for f in range(len(detail)):
        fresh = loudness[f] - around[f] / f32(span)
        shared, old, new = shared + fresh * detail[f], old + detail[f] ** 2, new + fresh**2
        detail[f] = fresh
    return float(shared), np.sqrt(np.float64(old) * new), level
