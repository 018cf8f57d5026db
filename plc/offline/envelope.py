"""Raising a fill to the spectral envelope of its surroundings.

A posterior mean fades wherever the phase is uncertain, which in speech leaves a dip in each gap.
"""

import numpy as np
from scipy import fft

from plc.model.frames import Framing, squared

_FRAME_S = 0.016  # short enough that received frames lie close to the gap
_INTACT = 0.1  # a frame with less of its window's energy missing counts as received
_TARGET = 0.7  # of the neighbours' power: more fills the dip, and adds more wrong sound
_MAX_GAIN = 10.0
_FADE_S = 0.08  # far from received audio the target decays, since a held sound is worse than none


def restore(signal: np.ndarray, missing: np.ndarray, sample_rate: int) -> np.ndarray:
    """The `missing` samples of `signal`, with no band much below its level on the two sides."""
    hop = fft.next_fast_len(round(_FRAME_S * sample_rate / 4), real=True)
    framing = Framing(len(signal), 4 * hop, hop, taper=2)
    energy = framing.window**2
    damaged = np.einsum("ij,j", framing.split_mask(missing), energy) > _INTACT * energy.sum()
    holes, intact = np.flatnonzero(damaged), np.flatnonzero(~damaged)
    if len(holes) == 0 or len(intact) == 0:
        return signal[missing]
    following = np.searchsorted(intact, holes)
    left, right = intact[np.maximum(following - 1, 0)], intact.take(following, mode="clip")
    along = ((holes - left) / np.maximum(right - left, 1)).clip(0, 1)[:, None]
    away_s = np.minimum(abs(holes - left), abs(holes - right))[:, None] * hop / sample_rate

    frames = framing.view(signal)
    spectra, before, after = (fft.rfft(frames[at] * framing.window) for at in (holes, left, right))
    target = squared(before) ** (1 - along) * squared(after) ** along
    target *= _TARGET * np.exp(-away_s / _FADE_S)
    gains = np.sqrt(target / (squared(spectra) + 1e-30)).clip(1.0, _MAX_GAIN)
    return (signal + framing.fold(fft.irfft(spectra * (gains - 1.0)), holes))[missing]
