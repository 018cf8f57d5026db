"""Tells audio whose partials hold from audio that keeps changing."""

from functools import cache

import numpy as np

from plc.model import fourier
from plc.model.jit import kernel
from plc.stream.profile import peaked_window

_FRAME_S = 0.128  # longer than a vowel holds its pitch, shorter than most notes
_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ = 80, 2500, 150
_MEMORY = 0.96  # a frame: about three seconds
_BECOMES_STEADY, _STAYS_STEADY = 0.4, 0.28  # apart, so that the choice does not flutter
_CAUTION = 0.5  # added to the first, over the frames that count: one long vowel is not music
_WIDEBAND_HZ = 32_000  # until audio says otherwise, a stream this fast is taken for music


class Steadiness:
    """The running correlation of the fine spectral structure of successive frames.

    It is near 0.15 for speech, and from 0.4 to 0.95 for music.
    """

    def __init__(self, rate: int) -> None:
        self._window, self._tables, self._lowest, bins, self._reach = _analysis(rate)
        self.frame = len(self._window)
        self.steady = rate >= _WIDEBAND_HZ
        self.value = (_BECOMES_STEADY + _STAYS_STEADY) / 2
        self._detail = np.zeros(bins)
        self._shared = self._total = self._squares = 0.0

    def observe(self, frame: np.ndarray) -> None:
        """Take the next (channels, self.frame) samples."""
        power = fourier.power(frame, self._window, self._tables)
        shared, weight = _renew_detail(power, self._lowest, self._reach, self._detail)
        self._shared = _MEMORY * self._shared + shared
        self._total = _MEMORY * self._total + weight
        self._squares = _MEMORY**2 * self._squares + weight**2
        if self._total > 1e-30:
            self.value = self._shared / self._total
            caution = _CAUTION * self._squares / self._total**2
            self.steady = self.value > (_STAYS_STEADY if self.steady else _BECOMES_STEADY + caution)


@cache
def _analysis(rate: int) -> tuple[np.ndarray, np.ndarray, int, int, int]:
    frame = round(_FRAME_S * rate)
    size = fourier.size_for(frame)
    lowest, highest, reach = (hz * size // rate for hz in (_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ // 2))
    return peaked_window(frame) ** 2, fourier.tables_for(size), lowest, highest - lowest, reach


@kernel("UniTuple(f8, 2)(f8[::1], i8, i8, f8[::1])")
def _renew_detail(
    power: np.ndarray, lowest: int, reach: int, detail: np.ndarray
) -> tuple[float, float]:
    """Write the spectrum less its envelope; return its product with the last, and their norms'."""
    loudness, span = power[lowest - reach :], 2 * reach + 1
    for f in range(len(detail) + span):
        loudness[f] = np.sqrt(np.sqrt(loudness[f]))
    around = shared = old = new = 0.0
    for f in range(span - 1):
        around += loudness[f]
    for f in range(len(detail)):
        around += loudness[f + span - 1]
        fresh = loudness[f + reach] - around / span
        shared, old, new = shared + fresh * detail[f], old + detail[f] ** 2, new + fresh**2
        around, detail[f] = around - loudness[f], fresh
    return shared, np.sqrt(old * new)
