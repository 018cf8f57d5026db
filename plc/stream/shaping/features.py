"""What the shaping's networks are told about each band of a gap, and about each frame of it.

Every feature is a ratio or a time, so the audio's own level never matters. After a change here,
raise VERSION and fit the networks again with `python -m plc.training`.
"""

import numpy as np

from plc.model.jit import inner, kernel
from plc.stream.shaping.bands import BACK, NEAR

VERSION = 2
_FLOOR = 1e-8  # of the total power beside the gap: anything quieter is silence
_TOP_BAND = 13  # bands above 8 kHz are treated like that one
_TIME_UNIT_S, _LONGEST_S = 0.02, 0.3
_LOOKS = BACK + 2 + NEAR  # the past, its pauses, what its period does not explain, and the future
_PLACE, FACTS = 6, 8  # features of a band's place in the spectrum, and of the whole gap
OF_A_BAND, OF_A_FRAME = 2 * _LOOKS + _PLACE + FACTS, 8


@inner
def _squashed(ratio: float) -> float:
    """2 tanh(log(ratio) / 6): a log scale that keeps extremes within the networks' experience."""
    root = np.exp(np.log(np.float32(ratio)) / np.float32(3))
    return np.float32(2) - np.float32(4) / (root + np.float32(1))


@inner
def _write_levels(powers: np.ndarray, beside: np.ndarray, floor: float, out: np.ndarray) -> None:
    """powers (kinds, bands) over those beside the gap, by band and in all, as 2 kinds columns."""
    kinds, bands = powers.shape
    for kind in range(kinds):
        loudness = loudness_beside = 0.0
        for band in range(bands):
            power = powers[kind, band] + floor
            out[band, 2 * kind] = _squashed(power / beside[band])
            loudness += np.sqrt(power)
            loudness_beside += np.sqrt(beside[band])
        in_all = _squashed((loudness / loudness_beside) ** 2)
        for band in range(bands):
            out[band, 2 * kind + 1] = in_all


@kernel("UniTuple(f4[:, ::1], 2)(f8[:, :, ::1], f8[:, ::1], f8, f8, f8, f8, f8[::1])")
def features(
    within: np.ndarray,
    around: np.ndarray,
    loudest: float,
    first_s: float,
    hop_s: float,
    gap_s: float,
    facts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(bands, OF_A_BAND) and (frames * bands, OF_A_FRAME).

    within:  (frames, 3, bands) powers of the estimates
    around:  (looks, bands) powers of the audio on each side; the future's are last, if it is known
    loudest: the power of the stream's loudest recent frame
    first_s: the first frame's centre, from the gap's start
    gap_s:   0 if the gap's end is not in sight
    facts:   (FACTS,) numbers that hold for the whole gap
    """
    frames, _, bands = within.shape
    level, total = np.empty(bands), 0.0
    for band in range(bands):
        level[band] = (around[0, band] + around[-NEAR, band]) / 2 if gap_s else around[0, band]
        total += level[band]
    floor = _FLOOR * total + 1e-24
    for band in range(bands):
        level[band] += floor
    total += bands * floor

    of_bands = np.zeros((bands, OF_A_BAND), np.float32)
    _write_levels(around, level, floor, of_bands)
    for band in range(bands):
        row = of_bands[band, 2 * _LOOKS :]
        row[0] = 2 * min(band, _TOP_BAND) / _TOP_BAND - 1
        row[1] = np.log(level[band] / total) / 6 + 1
        row[2] = _squashed(level[band] / level[max(band - 1, 0)])
        row[3] = _squashed(level[band] / level[min(band + 1, bands - 1)])
        row[4] = _squashed(30 * total / max(loudest, total))
        row[5] = _squashed(3000 * level[band] / max(loudest, total))
        for i in range(FACTS):
            row[_PLACE + i] = facts[i]

    of_frames = np.zeros((frames * bands, OF_A_FRAME), np.float32)
    for frame in range(frames):
        rows, centre_s = of_frames[frame * bands :], first_s + frame * hop_s
        _write_levels(within[frame], level, floor, rows)
        since = np.log1p(min(centre_s, _LONGEST_S) / _TIME_UNIT_S)
        until = np.log1p(max(gap_s - centre_s, -_TIME_UNIT_S / 2) / _TIME_UNIT_S) if gap_s else 0.0
        for band in range(bands):
            rows[band, -2], rows[band, -1] = since, until
    return of_bands, of_frames


def fingerprint() -> np.ndarray:
    """The features of a made-up gap. The weights keep a copy, and a test holds the two equal."""
    powers = np.exp(3 * np.sin(np.arange((3 + _LOOKS) * 14.0) ** 2)).reshape(-1, 14)
    of_bands, of_frames = features(
        powers[None, :3], powers[3:], 100.0, 0.005, 0.005, 0.02, np.linspace(0, 1, FACTS)
    )
    return np.hstack([of_bands, of_frames])
