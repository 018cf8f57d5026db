"""Tells audio whose partials or level hold from audio that keeps changing.

It keeps the running correlation of the fine spectral structure of successive frames. That is near
0.15 for speech, and from 0.4 to 0.95 for music.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from plc.model import fourier
from plc.model.vectors import f32, running_sums, thinned, total
from plc.stream.profile import peaked_window
from transports.kernels import inner
from transports.kernels.types import Doubles, Floats, Floats2

_FRAME_S = 0.128  # longer than a vowel holds its pitch, shorter than most notes
_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ = 80, 2500, 150
_LEAST_RATE_HZ = 11_025  # a faster stream is thinned first, as only its low band counts
_MEMORY = 0.96  # a frame: about three seconds
# The correlation that makes audio steady, by its evenness: the squared mean of the frames' RMS
# over their mean square. Speech has pauses, and stays below 0.8. Noise and dense music hold their
# level, so they are steady although their partials are not.
_EVENNESS, _CORRELATION = (0.7, 0.89, 0.96), (0.5, 0.35, -0.3)
_TO_BECOME, _TO_STAY = 0.06, -0.08  # added to that, so that the choice does not flutter
_CAUTION = 0.5  # added to the first, over the frames that count: one long vowel is not music
_LEAST_EVEN_FRAMES = 8  # the silence before a first word is even too
_SILENT = 1e-100
_WIDEBAND_HZ = 32_000  # until audio says otherwise, a stream this fast is taken for music
_WIDEBAND_CORRELATION = 0.38  # and it never needs more than this
_OUTLIER = 1e12  # a past this many times as powerful as the present was a fault, and is forgotten

Verdict = tuple[bool, float]  # whether the audio is steady, and its correlation


class Steadiness(NamedTuple):
    """One stream's analysis, and what it remembers."""

    frame: int  # the samples of one look
    window: Floats
    tables: Floats2
    lowest: int  # the first bin that counts
    reach: int  # of the envelope, in bins to each side
    is_wideband: bool
    detail: Floats  # the last spectrum less its envelope
    sums: Doubles  # over recent frames, as `judged` names them


def start(rate: int) -> tuple[Steadiness, Verdict]:
    blank = _blank(rate)
    fresh = blank._replace(detail=blank.detail.copy(), sums=blank.sums.copy())
    return fresh, (blank.is_wideband, _CORRELATION[1])


@inner
def judged(steadiness: Steadiness, frame: np.ndarray, before: Verdict) -> Verdict:
    """The verdict after the next (channels, steadiness.frame) samples."""
    product, weight, level = _renew_detail(steadiness, frame)
    sums, was_steady = steadiness.sums, before[0]
    if _SILENT < level < sums[-1] / _OUTLIER:
        sums[:] = 0
        return before
    sums[0] *= _MEMORY  # squares fade twice as fast
    for i, term in enumerate((weight**2, product, weight, 1.0, np.sqrt(level), level)):
        sums[i] = _MEMORY * sums[i] + term
    squares, shared, weights, frames, rms, power = sums
    if not weights > 1e-30:
        return before
    evenness = rms**2 / (frames * power)
    if frames < _LEAST_EVEN_FRAMES and not was_steady:
        evenness = min(evenness, _EVENNESS[1])
    needed = min(_needed(evenness), _WIDEBAND_CORRELATION if steadiness.is_wideband else 1.0)
    margin = _TO_STAY if was_steady else _TO_BECOME + _CAUTION * squares / weights**2
    return shared / weights - margin > needed, shared / weights


@inner
def _needed(evenness: float) -> float:
    side = int(evenness > _EVENNESS[1])
    share = (evenness - _EVENNESS[side]) / (_EVENNESS[side + 1] - _EVENNESS[side])
    return _CORRELATION[side] + max(share, 0) * (_CORRELATION[side + 1] - _CORRELATION[side])


@cache
def _blank(rate: int) -> Steadiness:
    step = 1 << (max(rate // _LEAST_RATE_HZ, 1).bit_length() - 1)
    kept = round(_FRAME_S * rate / step)
    size, edges_hz = fourier.size_for(kept), (_LOW_HZ, _HIGH_HZ, _ENVELOPE_HZ // 2)
    lowest, highest, reach = (hz * size * step // rate for hz in edges_hz)
    window, tables = peaked_window(kept) ** 2, fourier.tables_for(size)
    state = np.zeros(highest - lowest, f32), np.zeros(6)
    return Steadiness(kept * step, window, tables, lowest, reach, rate >= _WIDEBAND_HZ, *state)


@inner
def _renew_detail(steadiness: Steadiness, frame: np.ndarray) -> tuple[float, float, float]:
    """The new detail's product with the old, the product of their norms, and the band's power."""
    _, window, tables, lowest, reach, _, detail, _ = steadiness
    step = frame.shape[1] // len(window)
    frame = thinned(frame, step) if step > 1 else frame
    span, power = 2 * reach + 1, fourier.power(frame, len(window), window, tables)
    loudness = power[lowest - reach :][: len(detail) + span]
    level = _SILENT + total(loudness)
    for f in range(len(loudness)):
        loudness[f] = np.sqrt(np.sqrt(loudness[f]))
    around, loudness = running_sums(loudness, span)[reach:], loudness[reach:]
    shared = old = new = f32(0)
    for f in range(len(detail)):
        fresh = loudness[f] - around[f] / f32(span)
        shared, old, new = shared + fresh * detail[f], old + detail[f] ** 2, new + fresh**2
        detail[f] = fresh
    return np.float64(shared), np.sqrt(np.float64(old) * new), level
