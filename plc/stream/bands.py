"""Short frames and broad bands, in which a fill's level is judged and set."""

from functools import lru_cache

import numpy as np
from scipy import fft

from plc.model.frames import squared
from plc.stream.profile import peaked_window

_FRAME_S = 0.02  # two periods of a low voice, so that a band's level does not flicker
HOPS_A_FRAME = 4
_WARP_HZ, _BAND_STEP = 500, 0.22  # bands are even in log(f + 500 Hz): 14 of them up to 8 kHz
# Looks at the audio beside a gap, as (frames away from it, share of the frame that is seen).
_NEAR_LOOKS = ((0, 1), (0, 1 / 2), (0, 1 / 4))
_EARLIER_LOOKS = ((0.5, 1), (1.5, 1))
_BACKGROUND_LOOKS = tuple((away, 1) for away in (3, 5, 7, 9, 11, 13))
NEAR, EARLIER = len(_NEAR_LOOKS), len(_EARLIER_LOOKS)
PAST_S = 0.3
_RIPPLE = np.array([1, 2, 3, 2, 1]) / 9


class Bands:
    """Powers are per sample, so that frames, looks and rates compare."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.hop = fft.next_fast_len(round(_FRAME_S * rate / HOPS_A_FRAME), real=True)
        self.frame = frame = HOPS_A_FRAME * self.hop
        self.window = (peaked_window(frame) * np.sqrt(2 / HOPS_A_FRAME)).astype(np.float32)

        position = np.log1p(fft.rfftfreq(frame, 1 / rate) / _WARP_HZ) / _BAND_STEP
        self.count = round(position[-1]) + 1
        distance = np.minimum(position, self.count - 1) - np.arange(self.count)[:, None]
        self.spread = np.maximum(0, 1 - np.abs(distance)).astype(np.float32)  # (bands, bins)
        self._gather = np.ascontiguousarray(self.spread.T) / np.float32(frame * self.hop)

        looks = _NEAR_LOOKS + _EARLIER_LOOKS + _BACKGROUND_LOOKS
        ends = np.array([int(away * _FRAME_S * rate) for away, _ in looks])
        self._look_samples = np.arange(-frame, 0) - ends[:, None]
        self._look_windows = np.array([self._look(int(seen * frame)) for _, seen in looks])

        # Fixed random phases make noise that is the same on every run.
        phases = np.random.default_rng(0).random(32 * frame)
        self._phasors = np.exp(2j * np.pi * phases).astype(np.complex64)

    def spectra(self, audio: np.ndarray) -> np.ndarray:
        """(..., frames, bins) of audio (..., samples) that is a whole number of hops long."""
        hops = audio.reshape(*audio.shape[:-1], -1, self.hop)
        count = hops.shape[-2] - HOPS_A_FRAME + 1
        parts = [hops[..., i : i + count, :] for i in range(HOPS_A_FRAME)]
        return fft.rfft(np.concatenate(parts, axis=-1, dtype=np.float32) * self.window)

    def overlap_add(self, spectra: np.ndarray) -> np.ndarray:
        """The inverse of `spectra`, over the samples that have all their frames."""
        frames = fft.irfft(spectra, self.frame) * self.window
        hops = frames.reshape(*frames.shape[:-1], HOPS_A_FRAME, self.hop)
        count = frames.shape[-2] - HOPS_A_FRAME + 1
        total = hops[..., :count, -1, :].copy()
        for i in range(1, HOPS_A_FRAME):
            total += hops[..., i : i + count, -1 - i, :]
        return total.reshape(*frames.shape[:-2], -1)

    def powers(self, spectra: np.ndarray) -> np.ndarray:
        """(..., bands) from (channels, ..., bins)."""
        return squared(spectra).sum(axis=0) @ self._gather

    def looks_back(self, past: np.ndarray) -> np.ndarray:
        """(channels, looks, bins): near, earlier, then background looks at the past's end."""
        return fft.rfft(past[:, self._look_samples].astype(np.float32) * self._look_windows)

    def looks_ahead(self, future: np.ndarray) -> np.ndarray:
        """(channels, NEAR, bins): the near looks at the future's start, as far as it goes."""
        held = min(future.shape[1], self.frame)
        frames = np.zeros((len(future), 1, self.frame), np.float32)
        frames[:, 0, :held] = future[:, :held]
        windows = [self._look(min(held, int(seen * self.frame))) for _, seen in _NEAR_LOOKS]
        return fft.rfft(frames * np.array(windows)[:, ::-1])

    def smoothed(self, spectrum: np.ndarray) -> np.ndarray:
        """(channels, bins) without its chance ripple, which would ring in noise made from it."""
        power = squared(spectrum.astype(complex)).sum(axis=0) + 1e-60
        return spectrum * np.sqrt(np.convolve(power, _RIPPLE, "same") / power).astype(np.float32)

    def phasors(self, position: int, frames: int) -> np.ndarray:
        """(frames, bins) of random phase, for the frames that follow a stream position."""
        bins = self.frame // 2 + 1
        seeds = (position + self.hop * np.arange(frames)) % 1_000_003
        offsets = seeds * seeds * 7919 % (len(self._phasors) - bins)
        return self._phasors[offsets[:, None] + np.arange(bins)]

    def _look(self, seen: int) -> np.ndarray:
        return _look_window(self.frame, seen)


@lru_cache(maxsize=64)
def _look_window(frame: int, seen: int) -> np.ndarray:
    """A window on a frame's last `seen` samples that leans towards its end."""
    shape = peaked_window(seen, 0.7) ** 2
    window = np.zeros(frame, np.float32)
    window[-seen:] = shape * np.sqrt(frame / HOPS_A_FRAME / (shape @ shape))
    return window


bands_for = lru_cache(maxsize=16)(Bands)
