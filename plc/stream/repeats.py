"""Passages of the past that sounded like the audio around a gap.

The dictionary names the frames that are alike, and correlation finds the exact lag near each.
The passages are then weighted, band by band, by how well they match the audio that did arrive.
Their sum y is a prior mean: the fill is y, plus the posterior of what y leaves over.
"""

from functools import lru_cache

import numpy as np

from plc.model import fourier
from plc.model.vectors import copy, dot, exp, f32, log, total
from plc.stream import draw
from plc.stream import ring as rings
from plc.stream.context import GapContext
from plc.stream.lag_search import best_lags
from plc.stream.profile import Profile
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Doubles3, Floats, Floats2, Floats3, Ints

_WARP_HZ, _BAND_STEP = 200, 0.9  # bands are even in log(f + 200 Hz)
_WHITENING = 0.7  # 1 lets every bin count alike, and 0 only the loudest
_RIDGE, _RIDGE_BINS = 0.03, 2.0  # shrinks the weights, the more in a band with few bins
_MARGIN_S = 0.005  # for the bands' filters to settle, and for a passage to fade at the present
_LOUDEST = f32(1e6)  # times the audio beside the gap; more could overflow float32


class Repeats:
    """The prior mean y around one gap."""

    def __init__(
        self,
        context: GapContext,
        profile: Profile,
        x: np.ndarray,
        v: np.ndarray,
        reach: int,
        alike: np.ndarray,
    ) -> None:
        """x starts a frame before the gap. Its frame that ends `reach` into the gap has spectrum v.

        `alike` holds the positions at which the frames that resemble it ended.
        """
        self._context, self._margin = context, round(_MARGIN_S * context.rate)
        shortest = max(reach, context.gap + profile.conditioned) + self._margin
        self._lags = best_lags(context, profile, context.position + reach - alike, shortest)
        if len(self._lags):
            passages = self._passages(reach - profile.frame, reach)
            places = _places(context.rate, len(v))
            gram = _gram(passages, x, reach, v, profile.window, profile.tables, places)
            used = len(self._lags)
            bins = np.bincount((places + 0.5).astype(int), minlength=len(gram))
            # The frame's own power is in the ridge, so that a faint passage is never turned up.
            powers = np.maximum(gram.diagonal(0, 1, 2)[:, :used], gram[:, used, used:]) + 1e-20
            ridge = (_RIDGE + _RIDGE_BINS / np.maximum(bins, 1))[:, None] * powers
            normal = gram[:, :used, :used] + ridge[:, None] * np.eye(used)
            self._weights = np.linalg.solve(normal, gram[:, :used, used:])[..., 0].copy()
        self._before = draw.past_needed(profile.order, context.rate)
        self._after = min(context.future.shape[1], profile.conditioned)
        self._y = self._audio(-self._before, context.gap + self._after or profile.order)

    def left_over(self) -> tuple[np.ndarray, np.ndarray]:
        """The past and the future less y, as far as a posterior reads them."""
        context, before, after = self._context, self._before, self._after
        future = context.future[:, :after] - self._y[:, before + context.gap :][:, :after]
        return context.past[:, -before:] - self._y[:, :before], future

    def mean(self, samples: int) -> np.ndarray:
        """y over the first samples of the gap."""
        if (made := self._y.shape[1] - self._before) < samples:
            self._y = np.hstack([self._y, self._audio(made, samples)])
        return self._y[:, self._before :][:, :samples]

    def _audio(self, start: int, stop: int) -> np.ndarray:
        """y as (channels, samples), between these distances from the gap's start."""
        if not len(self._lags):
            return np.zeros((len(self._context.past), stop - start), f32)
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


@kernel
def _passages(
    held: Floats2,
    position: int,
    lags: Ints,
    start: int,
    stop: int,
    fade: int,
    offset: Doubles,
    scale: float,
) -> Floats3:
    """(channels, passages, samples). A passage fades out where it reaches the gap itself."""
    out = np.zeros((len(held), len(lags), stop - start), f32)
    for k in range(len(lags)):
        count, left = max(0, min(stop, lags[k]) - start), lags[k] - start
        x = rings.read(held, position - left + count, count)
        for channel in range(len(held)):
            shift = f32(offset[channel])
            for t in range(count):
                level = min(max((x[channel, t] - shift) / f32(scale), -_LOUDEST), _LOUDEST)
                out[channel, k, t] = level * min(f32(np.int32(left - t)) / f32(fade), f32(1))
    return out


@kernel
def _gram(
    passages: Floats3,
    x: Floats2,
    start: int,
    v: Floats,
    window: Floats,
    tables: Floats2,
    places: Doubles,
) -> Doubles3:
    """(bands, signals, signals) products of the whitened spectra of the passages and x's frame."""
    signals, bins = passages.shape[1] + 1, len(v)
    gram = np.zeros((int(places[-1]) + 2, signals, signals))
    floor, weights = f32(1e-7 * total(v) / bins + 1e-12), np.empty(bins, f32)
    for f in range(bins):
        weights[f] = exp(f32(-_WHITENING / 2) * log(v[f] + floor))
    edges = np.zeros(len(gram) + 1, np.int64)
    for f in range(bins):
        edges[int(places[f] + 0.5) + 1] = f + 1
    frames = np.zeros((signals, 2 * (bins - 1)), f32)
    for channel in range(len(x)):
        for k in range(signals):
            source = passages[channel, k] if k < signals - 1 else x[channel, start:]
            for t in range(len(window)):
                frames[k, t] = source[t] * window[t]
        spectra = fourier.forward(frames, tables)
        for part in range(2):
            for i in range(signals):
                for f in range(bins):
                    spectra[i, part, f] *= weights[f]
                for band in range(len(gram)):
                    own = spectra[i, part, edges[band] : edges[band + 1]]
                    for j in range(i + 1):
                        gram[band, i, j] += dot(own, spectra[j, part, edges[band] :])
                        gram[band, j, i] = gram[band, i, j]
    return gram


@kernel
def _weighted_sum(
    passages: Floats3, weights: Doubles2, tables: Floats2, places: Doubles
) -> Floats2:
    """(channels, size): the passages, filtered by their (bands, passages) weights and added."""
    channels, count, _ = passages.shape
    filters, mix = np.empty((count, len(places)), f32), np.zeros((channels, 2, len(places)), f32)
    for f in range(len(places)):
        band = int(places[f])
        for k in range(count):
            rise = weights[band + 1, k] - weights[band, k]
            filters[k, f] = weights[band, k] + (places[f] - band) * rise
    frames = np.zeros((count, 2 * tables.shape[1]), f32)
    for channel in range(channels):
        for k in range(count):
            copy(passages[channel, k], frames[k])
        spectra = fourier.forward(frames, tables)
        for k in range(count):
            for part in range(2):
                for f in range(len(places)):
                    mix[channel, part, f] += filters[k, f] * spectra[k, part, f]
    return fourier.inverse(mix, tables)
