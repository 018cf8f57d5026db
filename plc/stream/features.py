"""What the shaping's networks are told about each short frame and band of a gap.

Every feature is a ratio or a time, so the audio's own level never matters. Changing one means
fitting the networks again, with `python -m plc.training`.
"""

import numpy as np

from plc.model.jit import kernel

_FLOOR = 1e-8  # of the total power beside the gap: anything quieter is silence
_TOP_BAND = 13  # bands above 8 kHz are treated like that one
_PLACE = 4  # features of a band's place in the spectrum
_TIME_UNIT_S, _LONGEST_S = 0.02, 0.3


@kernel("f4(f4)")
def _squashed(ratio: float) -> float:
    """2 tanh(log(ratio) / 6): a log scale that keeps extremes within the networks' experience."""
    root = np.exp(np.log(ratio) / np.float32(3))
    return np.float32(2) - np.float32(4) / (root + np.float32(1))


@kernel("void(f4[:, :], f8[::1], f8, f4[:, :])")
def _write_levels(powers: np.ndarray, beside: np.ndarray, floor: float, out: np.ndarray) -> None:
    """powers (kinds, bands) over those beside the gap, by band and in all: (bands, 2 kinds)."""
    kinds, bands = powers.shape
    for kind in range(kinds):
        loudness = loudness_beside = 0.0
        for band in range(bands):
            power = powers[kind, band] + floor
            out[band, kind] = _squashed(power / beside[band])
            loudness += np.sqrt(power)
            loudness_beside += np.sqrt(beside[band])
        out[:, kinds + kind] = _squashed((loudness / loudness_beside) ** 2)


@kernel("f4[:, :, ::1](f4[:, :, :], f4[:, :], f4[:], f8[::1], f8, f8[::1])")
def features(
    within: np.ndarray,
    around: np.ndarray,
    beside: np.ndarray,
    centres_s: np.ndarray,
    gap_s: float,
    facts: np.ndarray,
) -> np.ndarray:
    """(frames, bands, features)

    within:    (kinds, frames, bands) powers of the estimates
    around:    (looks, bands) powers of the audio on each side
    beside:    (bands,) the power that the others are measured against
    centres_s: (frames,) from the gap's start; gap_s is 0 if its end is not in sight
    facts:     numbers that hold for the whole gap
    """
    kinds, frames, bands = within.shape
    floor = _FLOOR * beside.sum() + 1e-24
    level = beside.astype(np.float64) + floor
    first_around = 2 * kinds
    first_place = first_around + 2 * len(around)
    first_time = first_place + _PLACE
    first_fact = first_time + (2 if gap_s else 1)

    fixed = np.zeros((bands, first_fact + len(facts)), np.float32)
    _write_levels(around, level, floor, fixed[:, first_around:])
    for band in range(bands):
        row = fixed[band]
        row[first_place] = min(band, _TOP_BAND) / _TOP_BAND
        row[first_place + 1] = np.log(level[band] / level.sum()) / 8
        row[first_place + 2] = _squashed(level[band] / level[max(band - 1, 0)])
        row[first_place + 3] = _squashed(level[band] / level[min(band + 1, bands - 1)])
        for i in range(len(facts)):
            row[first_fact + i] = facts[i]

    out = np.empty((frames, bands, fixed.shape[1]), np.float32)
    for frame in range(frames):
        for band in range(bands):
            for i in range(fixed.shape[1]):
                out[frame, band, i] = fixed[band, i]
        _write_levels(within[:, frame], level, floor, out[frame])
        for column in range(first_time, first_fact):
            span_s = centres_s[frame] if column == first_time else gap_s - centres_s[frame]
            out[frame, :, column] = np.log1p(min(span_s, _LONGEST_S) / _TIME_UNIT_S)
    return out
