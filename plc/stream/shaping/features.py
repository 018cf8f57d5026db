"""What the shaping's networks are told about each band of a gap, and about each frame of it.

Every feature is a ratio or a time, so the audio's own level never matters. After a change here,
raise VERSION and fit the networks again with `python -m plc.training`.
"""

import numpy as np

from plc.model.vectors import exp, f32, log
from plc.stream.shaping.bands import BACK, NEAR
from transports.kernels import inner, kernel
from transports.kernels.types import Floats2, Floats3

VERSION = 2
_FLOOR = 1e-8  # of the total power beside the gap: anything quieter is silence
_TOP_BAND = 13  # bands above 8 kHz are treated like that one
_TIME_UNIT_S, _LONGEST_S = 0.02, 0.3
_LOOKS = BACK + 2 + NEAR  # the past, its pauses, what its period does not explain, and the future
_PLACE, FACTS = 6, 8  # features of a band's place in the spectrum, and of the whole gap
OF_A_BAND, OF_A_FRAME = 2 * _LOOKS + _PLACE + FACTS, 8

Facts = tuple[float, float, float, float, float, float, float, float]


@inner
def _squash(ratios: np.ndarray) -> None:
    """2 tanh(log(ratio) / 6): a log scale that keeps extremes within the networks' experience."""
    flat = ratios.reshape(-1)
    for i in range(len(flat)):
        flat[i] = f32(2) - f32(4) / (exp(log(flat[i] + f32(1e-30)) / f32(3)) + f32(1))


@inner
def _write_levels(powers: np.ndarray, beside: np.ndarray, floor: float, out: np.ndarray) -> None:
    """powers (kinds, bands) over those beside the gap, by band and in all, as 2 kinds columns."""
    kinds, bands = powers.shape
    ratios, loudness_beside = np.empty((kinds, bands + 1), f32), f32(0)
    for band in range(bands):
        loudness_beside += np.sqrt(beside[band])
    for kind in range(kinds):
        loudness = f32(0)
        for band in range(bands):
            power = powers[kind, band] + f32(floor)
            ratios[kind, band] = power / beside[band]
            loudness += np.sqrt(power)
        ratios[kind, bands] = (loudness / loudness_beside) ** 2
    _squash(ratios)
    for band in range(bands):
        for kind in range(kinds):
            out[band, 2 * kind], out[band, 2 * kind + 1] = ratios[kind, band], ratios[kind, bands]


@kernel
def features(
    within: Floats3,
    around: Floats2,
    loudest: float,
    times_s: tuple[float, float, float],
    facts: Facts,
) -> tuple[Floats2, Floats2]:
    """(bands, OF_A_BAND) and (frames * bands, OF_A_FRAME).

    within:  (frames, 3, bands) powers of the estimates
    around:  (looks, bands) powers of the audio on each side; the future's are last, if it is known
    loudest: the power of the stream's loudest recent frame
    times_s: the first frame's centre from the gap's start, the hop, and the gap's length or 0
    facts:   numbers that hold for the whole gap
    """
    (frames, _, bands), (first_s, hop_s, gap_s) = within.shape, times_s
    level, total = np.empty(bands, f32), 0.0
    for band in range(bands):
        level[band] = (around[0, band] + around[-NEAR, band]) / 2 if gap_s else around[0, band]
        total += level[band]
    floor = _FLOOR * total + 1e-24
    for band in range(bands):
        level[band] += floor
    total += bands * floor

    of_bands, ratios = np.zeros((bands, OF_A_BAND), f32), np.empty((bands, _PLACE - 2), f32)
    _write_levels(around, level, floor, of_bands)
    for band in range(bands):
        ratios[band, 0] = level[band] / level[max(band - 1, 0)]
        ratios[band, 1] = level[band] / level[min(band + 1, bands - 1)]
        ratios[band, 2] = 30 * total / max(loudest, total)
        ratios[band, 3] = 3000 * level[band] / max(loudest, total)
    _squash(ratios)
    for band in range(bands):
        of_bands[band, 2 * _LOOKS] = 2 * min(band, _TOP_BAND) / _TOP_BAND - 1
        of_bands[band, 2 * _LOOKS + 1] = log(f32(level[band] / total)) / 6 + 1
        for i in range(_PLACE - 2):
            of_bands[band, 2 * _LOOKS + 2 + i] = ratios[band, i]
        for i in range(FACTS):
            of_bands[band, 2 * _LOOKS + _PLACE + i] = facts[i]

    of_frames = np.zeros((frames * bands, OF_A_FRAME), f32)
    for frame in range(frames):
        rows, centre_s = of_frames[frame * bands :], first_s + frame * hop_s
        _write_levels(within[frame], level, floor, rows)
        since = log(f32(1 + min(centre_s, _LONGEST_S) / _TIME_UNIT_S))
        until = log(f32(1 + max(gap_s - centre_s, -_TIME_UNIT_S / 2) / _TIME_UNIT_S))
        for band in range(bands):
            rows[band, -2], rows[band, -1] = since, until if gap_s else 0
    return of_bands, of_frames


def fingerprint() -> np.ndarray:
    """The features of a made-up gap. The weights keep a copy, and a test holds the two equal."""
    powers = np.exp(3 * np.sin(np.arange((3 + _LOOKS) * 14.0) ** 2)).reshape(-1, 14).astype(f32)
    facts = tuple(np.linspace(0, 1, FACTS).tolist())
    return np.hstack(features(powers[None, :3], powers[3:], 100.0, (0.005, 0.005, 0.02), facts))
