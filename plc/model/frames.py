"""Cutting a signal into windowed frames, and folding frames back into a signal."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


def runs(flags: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of true flags, as (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def flags(ranges: np.ndarray, samples: int) -> np.ndarray:
    """The inverse of `runs`, for ascending ranges that do not overlap."""
    edges = np.diff(ranges.ravel(), prepend=0, append=samples)
    return np.repeat(np.arange(len(edges)) % 2 == 1, edges)


def squared(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.real**2 + spectrum.imag**2


def power(frames: np.ndarray, fft_size: int) -> np.ndarray:
    """P = |T* x|^2 on the half spectrum, with T* the zero-padded unitary DFT."""
    return squared(fft.rfft(frames, fft_size)) / fft_size


class Framing:
    """Frames of `length`, one every `hop`, that cover `samples` evenly.

    The window is a sine to the power `taper`: 1 is the paper's, and 2 is Hann's.
    """

    def __init__(self, samples: int, length: int, hop: int, taper: int = 1) -> None:
        self.samples, self.length, self.hop = samples, length, hop
        self.window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** taper
        self.lead = (length - 1) // hop * hop  # how far the first frame starts before the signal
        self.count = -(-(samples + self.lead) // hop)
        self._span = (self.count - 1) * hop + length
        overlap = np.bincount(np.arange(length) % hop, self.window**2)
        self._overlap = np.resize(overlap, samples)

    def split(self, signal: np.ndarray) -> np.ndarray:
        """(count, length) windowed frames. Zeros stand beyond the signal's ends."""
        return self.view(signal) * self.window

    def split_mask(self, missing: np.ndarray) -> np.ndarray:
        """(count, length) flags.

        A gap at an end goes on beyond it, as known zeros there would drag the fill to silence.
        """
        return self.view(missing, missing[0], missing[-1])

    def fold(self, frames: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The share of the signal that the frames with these indices carry; undoes `split`."""
        return self.add(frames * self.window, indices)

    def add(self, frames: Iterable[np.ndarray], indices: np.ndarray) -> np.ndarray:
        """Overlap-add with no further window, over the summed squared windows."""
        total = np.zeros(self._span)
        for frame, start in zip(frames, indices * self.hop, strict=True):
            total[start : start + self.length] += frame
        return total[self.lead : self.lead + self.samples] / self._overlap

    def view(self, signal: np.ndarray, before: float = 0, after: float = 0) -> np.ndarray:
        """(count, length) frames with no window, which share their memory."""
        padded = np.empty(self._span, signal.dtype)
        padded[: self.lead] = before
        padded[self.lead : self.lead + self.samples] = signal
        padded[self.lead + self.samples :] = after
        return sliding_window_view(padded, self.length)[:: self.hop]
