"""Tells audio whose partials hold from audio that keeps changing."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from plc.model.frames import squared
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
        self.frame = fft.next_fast_len(round(_FRAME_S * rate), real=True)
        self.steady = rate >= _WIDEBAND_HZ
        self.value = (_BECOMES_STEADY + _STAYS_STEADY) / 2
        self._window = (peaked_window(self.frame) ** 2).astype(np.float32)
        self._bins = slice(_LOW_HZ * self.frame // rate, _HIGH_HZ * self.frame // rate)
        self._envelope_bins = _ENVELOPE_HZ * self.frame // rate | 1
        self._previous = np.zeros(self._bins.stop - self._bins.start)
        self._shared = self._total = self._squares = 0.0

    def observe(self, frame: np.ndarray) -> None:
        """Take the next (channels, self.frame) samples."""
        spectrum = fft.rfft(frame.astype(np.float32) * self._window)[:, self._bins]
        loudness = np.sqrt(np.sqrt(squared(spectrum.astype(complex)).sum(axis=0)))
        detail = loudness - uniform_filter1d(loudness, self._envelope_bins)
        previous, self._previous = self._previous, detail
        weight = np.sqrt((detail @ detail) * (previous @ previous))
        self._shared = _MEMORY * self._shared + detail @ previous
        self._total = _MEMORY * self._total + weight
        self._squares = _MEMORY**2 * self._squares + weight**2
        if self._total > 1e-30:
            self.value = float(self._shared / self._total)
            caution = _CAUTION * float(self._squares / self._total**2)
            self.steady = self.value > (_STAYS_STEADY if self.steady else _BECOMES_STEADY + caution)
