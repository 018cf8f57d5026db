"""What the shaping's networks are told about each short frame and band of a gap.

Every feature is a ratio or a time, so the audio's own level never matters. Changing one means
fitting the networks again, with `python -m plc.training`.
"""

import numpy as np

from plc.model.jit import inner, kernel
from plc.stream.shaping.bands import EARLIER, NEAR

LANES = 32  # a loop over whole multiples of this has no slow scalar tail
_FLOOR = 1e-8  # of the total power beside the gap: anything quieter is silence
_TOP_BAND = 13  # bands above 8 kHz are treated like that one
_PLACE = 4  # features of a band's place in the spectrum
_TIME_UNIT_S, _LONGEST_S = 0.02, 0.3


@inner
def _squashed(ratio: float) -> float:
    """2 tanh(log(ratio) / 6): a log scale that keeps extremes within the networks' experience."""
    root = np.exp(np.log(np.float32(ratio)) / np.float32(3))
    return np.float32(2) - np.float32(4) / (root + np.float32(1))


@inner
def _write_levels(
    powers: np.ndarray, beside: np.ndarray, floor: float, out: np.ndarray, column: int
) -> None:
    """powers (kinds, bands) over those beside the gap, by band and in all: 2 kinds of rows."""
    kinds, bands = powers.shape
    for kind in range(kinds):
        loudness = loudness_beside = 0.0
        for band in range(bands):
            power = powers[kind, band] + floor
            out[kind, column + band] = _squashed(power / beside[band])
            loudness += np.sqrt(power)
            loudness_beside += np.sqrt(beside[band])
        out[kinds + kind, column : column + bands] = _squashed((loudness / loudness_beside) ** 2)


@kernel("f4[:, ::1](f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8, f8, f8, f8[::1])")
def features(
    within: np.ndarray,
    back: np.ndarray,
    ahead: np.ndarray,
    first_s: float,
    hop_s: float,
    gap_s: float,
    facts: np.ndarray,
) -> np.ndarray:
    """(features, frames * bands), with the columns padded to a multiple of LANES.

    within:      (frames, kinds, bands) powers of the estimates
    back, ahead: (looks, bands) powers of the audio on each side
    first_s:     the first frame's centre, from the gap's start
    gap_s:       0 if the gap's end is not in sight
    facts:       numbers that hold for the whole gap
    """
    frames, kinds, bands = within.shape
    near = NEAR + EARLIER
    around, level, total = np.zeros((near + 2 + len(ahead), bands)), np.empty(bands), 0.0
    for band in range(bands):
        around[near, band] = np.inf
        for look in range(len(back)):
            if look < near:
                around[look, band] = back[look, band]
            else:
                around[near, band] = min(around[near, band], back[look, band])
                around[near + 1, band] += back[look, band] / (len(back) - near)
        for look in range(len(ahead)):
            around[near + 2 + look, band] = ahead[look, band]
        level[band] = (back[0, band] + ahead[0, band]) / 2 if len(ahead) else back[0, band]
        total += level[band]
    floor = _FLOOR * total + 1e-24
    for band in range(bands):
        level[band] += floor
    first_around = 2 * kinds
    first_place = first_around + 2 * len(around)
    first_time = first_place + _PLACE
    first_fact = first_time + (2 if gap_s else 1)

    out = np.zeros((first_fact + len(facts), -(-frames * bands // LANES) * LANES), np.float32)
    _write_levels(around, level, floor, out[first_around:], 0)
    for band in range(bands):
        out[first_place, band] = min(band, _TOP_BAND) / _TOP_BAND
        out[first_place + 1, band] = np.log(level[band] / (total + bands * floor)) / 8
        out[first_place + 2, band] = _squashed(level[band] / level[max(band - 1, 0)])
        out[first_place + 3, band] = _squashed(level[band] / level[min(band + 1, bands - 1)])
        for i in range(len(facts)):
            out[first_fact + i, band] = facts[i]
    for frame in range(frames):
        column, centre_s = frame * bands, first_s + frame * hop_s
        for row in range(first_around, len(out)):
            for band in range(bands):
                out[row, column + band] = out[row, band]
        _write_levels(within[frame], level, floor, out, column)
        for row in range(first_time, first_fact):
            span_s = centre_s if row == first_time else gap_s - centre_s
            out[row, column : column + bands] = np.log1p(min(span_s, _LONGEST_S) / _TIME_UNIT_S)
    return out
