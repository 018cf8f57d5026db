"""Short frames and broad bands, in which a fill's level is judged and set."""

from functools import lru_cache

import numpy as np

from plc.model import fourier
from plc.model.jit import inner, kernel
from plc.stream.profile import peaked_window

_FRAME_S = 0.02  # two periods of a low voice, so that a band's level does not flicker
HOPS_A_FRAME = 4
_WARP_HZ, _BAND_STEP = 500, 0.22  # bands are even in log(f + 500 Hz): 14 of them up to 8 kHz
# Looks at the audio beside a gap, as (frames away from it, share of the frame that is seen).
_NEAR_LOOKS = ((0, 1), (0, 1 / 2), (0, 1 / 4))
_EARLIER_LOOKS = tuple((away, 1) for away in (0.5, 1.25, 2, 3, 5, 8, 12))
NEAR, BACK = len(_NEAR_LOOKS), len(_NEAR_LOOKS) + len(_EARLIER_LOOKS)
_RIPPLE_BINS = 3  # to each side, over which a spectrum is smoothed before noise is made from it


class Bands:
    """The tables for one sample rate. Powers are per sample, so frames, looks and rates compare."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.hop = round(_FRAME_S * rate / HOPS_A_FRAME)
        self.frame = frame = HOPS_A_FRAME * self.hop
        self.size = fourier.size_for(frame)
        self.tables = fourier.tables_for(self.size)
        self.window = peaked_window(frame) * np.sqrt(2 / HOPS_A_FRAME)

        # A bin at place 2.25 belongs three quarters to band 2, and a quarter to band 3.
        places = np.log1p(np.fft.rfftfreq(self.size, 1 / rate) / _WARP_HZ) / _BAND_STEP
        self.count = round(places[-1]) + 1
        self.places = np.minimum(places, self.count - 1 - 1e-9)
        self.places[-1] = self.count - 1 - 1e-9

        self.transform = (self.window, self.tables, self.places)

        looks = _NEAR_LOOKS + _EARLIER_LOOKS
        self._look_ends = np.array([int(away * _FRAME_S * rate) for away, _ in looks], np.int64)
        self._look_windows = np.array([_look_window(frame, int(s * frame)) for _, s in looks])

        # Fixed random phases make noise that is the same on every run.
        self.phasors = np.exp(2j * np.pi * np.random.default_rng(0).random(4 * self.size))

    def looks_back(self, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The near, and then the earlier looks at the past's end. See `_looks`."""
        return _looks(past, self._look_ends, self._look_windows, self.tables, self.places)

    def look(self, audio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of those looks alone."""
        return _looks(audio, self._look_ends, self._look_windows[:1], self.tables, self.places)

    def looks_ahead(self, future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The near looks at the future's start, as far as it goes."""
        windows = _windows_ahead(self.frame, min(future.shape[1], self.frame))
        return _looks(future[:, ::-1], self._look_ends, windows, self.tables, self.places)


def _look_window(frame: int, seen: int) -> np.ndarray:
    """A window on a frame's last `seen` samples that leans towards its end."""
    shape = peaked_window(seen, 0.7) ** 2
    window = np.zeros(frame)
    window[-seen:] = shape * np.sqrt(frame / HOPS_A_FRAME / (shape @ shape))
    return window


@lru_cache(maxsize=64)
def _windows_ahead(frame: int, held: int) -> np.ndarray:
    seen = [min(held, int(share * frame)) for _, share in _NEAR_LOOKS]
    return np.array([_look_window(frame, count)[-held:] for count in seen])


bands_for = lru_cache(maxsize=16)(Bands)


@inner
def add_powers(spectrum: np.ndarray, places: np.ndarray, powers: np.ndarray) -> None:
    """Add a spectrum's power to each band's, to a scale that is common to all frames."""
    band, lower, upper = 0, 0.0, 0.0
    for f in range(len(places)):
        if places[f] >= band + 1:
            powers[band] += lower
            band, lower, upper = band + 1, upper, 0.0
        power = spectrum[f].real ** 2 + spectrum[f].imag ** 2
        lower += (band + 1 - places[f]) * power
        upper += (places[f] - band) * power
    powers[band] += lower
    powers[band + 1] += upper


@kernel("Tuple((f8[:, ::1], c16[:, ::1]))(f8[:, :], i8[::1], f8[:, ::1], f8[:, ::1], f8[::1])")
def _looks(
    audio: np.ndarray, ends: np.ndarray, windows: np.ndarray, tables: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The powers (looks, bands) under each window, and the first's spectra (channels, bins)."""
    powers = np.zeros((len(windows), int(places[-1]) + 2))
    first = np.empty((len(audio), len(places)), np.complex128)
    for look in range(len(windows)):
        stop = audio.shape[1] - ends[look]
        for channel in range(len(audio)):
            frame = audio[channel, stop - windows.shape[1] : stop]
            spectrum = fourier.forward(frame, windows[look], tables)
            add_powers(spectrum, places, powers[look])
            for f in range(0 if look else len(places)):
                first[channel, f] = spectrum[f]
    return powers, first


@kernel("c16[:, ::1](c16[:, ::1], c16[:, ::1], f8)")
def colour(before: np.ndarray, after: np.ndarray, gain: float) -> np.ndarray:
    """The spectra (channels, bins) that noise is made from, with the mean power of two sides.

    `after` was taken backwards in time, and may have no rows.
    Chance ripple is smoothed away, as it would ring.
    """
    channels, bins = before.shape
    out, power = np.empty_like(before), np.zeros(bins + 2 * _RIPPLE_BINS)
    for channel in range(channels):
        for f in range(bins):
            both = before[channel, f] + (after[channel, f].conjugate() if len(after) else 0j)
            out[channel, f] = both
            power[f + _RIPPLE_BINS] += both.real**2 + both.imag**2
    for f in range(bins):
        smooth = 0.0
        for i in range(2 * _RIPPLE_BINS + 1):
            smooth += (_RIPPLE_BINS + 1 - abs(i - _RIPPLE_BINS)) * power[f + i]
        change = gain / (_RIPPLE_BINS + 1) * np.sqrt(smooth / (power[f + _RIPPLE_BINS] + 1e-60))
        for channel in range(channels):
            out[channel, f] *= change
    return out
