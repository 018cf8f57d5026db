"""Passages of the past that sounded like the audio around a gap.

The dictionary names the frames that are alike, and correlation finds the exact lag near each.
The passages are then weighted, band by band, by how well they match the audio that did arrive.
Their sum y is a prior mean: the fill is y, plus the posterior of what y leaves over.
"""

from functools import lru_cache

import numpy as np

from plc.model import fourier
from plc.model.jit import kernel
from plc.model.vectors import copy, dot
from plc.stream import ring as rings
from plc.stream.context import GapContext
from plc.stream.lag_search import best_lags
from plc.stream.profile import Profile

_WARP_HZ, _BAND_STEP = 200, 0.9  # bands are even in log(f + 200 Hz)
_WHITENING = 0.7  # 1 lets every bin count alike, and 0 only the loudest
_RIDGE, _RIDGE_BINS = 0.03, 2.0  # shrinks the weights, the more in a band with few bins
_MARGIN_S = 0.005  # for the bands' filters to settle, and for a passage to fade at the present


class Repeats:
    def __init__(
        self,
        context: GapContext,
        profile: Profile,
        frame: np.ndarray,
        v: np.ndarray,
        reach: int,
        alike: np.ndarray,
    ) -> None:
        """`frame` (channels, samples) has the spectrum v, and ends `reach` past the gap's start.

        `alike` holds the positions at which the frames that resemble it ended.
        """
        self._context, self._margin = context, round(_MARGIN_S * context.rate)
        shortest = max(reach, context.gap + profile.conditioned) + self._margin
        self._lags = best_lags(context, profile, context.position + reach - alike, shortest)
        if len(self._lags):
            passages = self._passages(reach - profile.frame, reach)
            places = _places(context.rate, len(v))
            gram = _gram(passages, frame, v, profile.window, profile.tables, places)
            used = len(self._lags)
            bins = np.bincount((places + 0.5).astype(int), minlength=len(gram))
            # The frame's own power is in the ridge, so that a faint passage is never turned up.
            powers = np.maximum(gram.diagonal(0, 1, 2)[:, :used], gram[:, used, used:]) + 1e-20
            ridge = (_RIDGE + _RIDGE_BINS / np.maximum(bins, 1))[:, None] * powers
            normal = gram[:, :used, :used] + ridge[:, None] * np.eye(used)
            self._weights = np.linalg.solve(normal, gram[:, :used, used:])[..., 0]

    def audio(self, start: int, stop: int) -> np.ndarray:
        """y as (channels, samples), between these distances from the gap's start."""
        if not len(self._lags):
            return np.zeros((len(self._context.past), stop - start))
        passages = self._passages(start - self._margin, stop + self._margin)
        tables = fourier.tables_for(fourier.size_for(passages.shape[2]))
        places = _places(self._context.rate, tables.shape[1] + 1)
        y = _weighted_sum(passages, self._weights, tables, places)
        return y[:, self._margin :][:, : stop - start]

    def _passages(self, start: int, stop: int) -> np.ndarray:
        context = self._context
        level = (context.offset, context.scale)
        return _passages(
            context.ring.audio, context.position, self._lags, start, stop, self._margin, *level
        )


@lru_cache(maxsize=32)
def _places(rate: int, bins: int) -> np.ndarray:
    """A bin at place 2.25 belongs three quarters to band 2, and a quarter to band 3."""
    return np.log1p(np.linspace(0, rate / 2, bins) / _WARP_HZ) / _BAND_STEP


@kernel("f8[:, :, ::1](f4[:, ::1], i8, i8[::1], i8, i8, i8, f8[::1], f8)")
def _passages(
    held: np.ndarray,
    position: int,
    lags: np.ndarray,
    start: int,
    stop: int,
    fade: int,
    offset: np.ndarray,
    scale: float,
) -> np.ndarray:
    """(passages, channels, samples). A passage fades out where it reaches the gap itself."""
    out = np.zeros((len(lags), len(held), stop - start))
    for k in range(len(lags)):
        count = max(0, min(stop, lags[k]) - start)
        x = rings.read(held, position - lags[k] + start + count, count)
        for channel in range(len(held)):
            source, target, shift, left = (
                x[channel],
                out[k, channel],
                offset[channel],
                lags[k] - start,
            )
            for t in range(count):
                target[t] = (source[t] - shift) / scale * min((left - t) / fade, 1.0)
    return out


@kernel("f8[:, :, ::1](f8[:, :, ::1], f8[:, :], f8[::1], f8[::1], f8[:, ::1], f8[::1])")
def _gram(
    passages: np.ndarray,
    frame: np.ndarray,
    v: np.ndarray,
    window: np.ndarray,
    tables: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    """(bands, signals, signals) products of the whitened spectra of the passages, and the frame."""
    signals, bins = len(passages) + 1, len(v)
    gram = np.zeros((int(places[-1]) + 2, signals, signals))
    floor, weights = 1e-7 * v.sum() / bins + 1e-30, np.empty(bins)
    for f in range(bins):
        if f % 4 == 0 or places[f] < 3:  # a power is slow, and high bins need little detail
            weight = np.float32(v[f] + floor) ** np.float32(-_WHITENING / 2)
        weights[f] = weight
    edges = np.zeros(len(gram) + 1, np.int64)
    for f in range(bins):
        edges[int(places[f] + 0.5) + 1] = 2 * f + 2
    spectra = np.empty((signals, 2 * bins))
    for channel in range(len(frame)):
        for k in range(signals):
            if k < len(passages):
                spectrum = fourier.forward(passages[k, channel], window, tables)
            else:
                spectrum = fourier.forward(frame[channel], window, tables)
            for f in range(bins):
                spectra[k, 2 * f] = weights[f] * spectrum[f].real
                spectra[k, 2 * f + 1] = weights[f] * spectrum[f].imag
        for band in range(len(gram)):
            low, high = edges[band], edges[band + 1]
            for i in range(signals):
                for j in range(i + 1):
                    gram[band, i, j] += dot(spectra[i, low:high], spectra[j, low:high])
                    gram[band, j, i] = gram[band, i, j]
    return gram


@kernel("f8[:, ::1](f8[:, :, ::1], f8[:, :], f8[:, ::1], f8[::1])")
def _weighted_sum(
    passages: np.ndarray, weights: np.ndarray, tables: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """(channels, samples): the passages, filtered by their (bands, passages) weights and added."""
    _, channels, count = passages.shape
    out, flat = np.empty((channels, count)), np.ones(count)
    for channel in range(channels):
        total = np.zeros(len(places), np.complex128)
        for k in range(len(passages)):
            spectrum = fourier.forward(passages[k, channel], flat, tables)
            for f in range(len(places)):
                band = np.uint32(places[f])
                weight = weights[band, k]
                weight += (places[f] - band) * (weights[band + np.uint32(1), k] - weight)
                total[f] += complex(weight * spectrum[f].real, weight * spectrum[f].imag)
        copy(fourier.inverse(total, tables)[:count], out[channel])
    return out
