"""Passages of the past that sounded like the audio around a gap.

The dictionary names the frames that are alike, and correlation finds the exact lag near each.
The passages are then weighted, band by band, by how well they match the audio that did arrive.
Their sum y is a prior mean: the fill is y, plus the posterior of what y leaves over.
"""

from functools import lru_cache

import numpy as np

from plc.model import fourier
from plc.model.vectors import copy, dot, exp, f32, log, total
from plc.stream import ring as rings
from plc.stream.context import GapContext, Signal, stretch
from plc.stream.lag_search import best_lags
from plc.stream.sliding import SlidingModel
from transports.kernels import kernel
from transports.kernels.types import Doubles3, Floats, Floats2, Floats3, Ints

_WARP_HZ, _BAND_STEP = 200, 0.9  # bands are even in log(f + 200 Hz)
_WHITENING = 0.7  # 1 lets every bin count alike, and 0 only the loudest
_RIDGE, _RIDGE_BINS = 0.03, 2.0  # shrinks the weights, the more in a band with few bins
_MARGIN_S = 0.005  # for the bands' filters to settle, and for a passage to fade at the present
_BEFORE_S = 0.025  # of the past beyond the predictor's span, whose residual a posterior reads
_LOUDEST = f32(1e6)  # times the audio beside the gap; more could overflow float32


class Repeats:
    """The prior mean y around one gap."""

    def __init__(
        self,
        context: GapContext,
        model: SlidingModel,
        x: Signal,
        v: np.ndarray,
        reach: int,
        alike: np.ndarray,
    ) -> None:
        """x's frame that ends `reach` into the gap has the spectrum v.

        `alike` holds the positions at which the frames that resemble it ended.
        """
        profile, ring = model.profile, model.ring
        self._context, self._ring, self._margin = context, ring, round(_MARGIN_S * context.rate)
        self._before = profile.order + 1 + round(_BEFORE_S * context.rate)
        self._after = min(context.future.shape[1], profile.conditioned)
        shortest = max(reach, context.gap + profile.conditioned) + self._margin
        longest = context.position - max(0, ring.end - ring.capacity) - profile.frame
        rough, bounds = context.position + reach - alike, (shortest, longest)
        self._lags = best_lags(context, ring.audio, rough, profile.hop, bounds, self._after)
        if used := len(self._lags):
            passages = _passages(context, ring.audio, self._lags, reach - profile.frame, reach)
            own, (edges, _) = stretch(x, -profile.frame, reach), _bands(context.rate, len(v))
            gram = _gram(passages, own, v, profile.window, profile.tables, edges)
            # The frame's own power is in the ridge, so that a faint passage is never turned up.
            powers = np.maximum(gram.diagonal(0, 1, 2)[:, :used], gram[:, used, used:]) + 1e-20
            ridge = (_RIDGE + _RIDGE_BINS / np.maximum(np.diff(edges), 1))[:, None] * powers
            normal = gram[:, :used, :used] + ridge[:, None] * np.eye(used)
            self._weights = np.linalg.solve(normal, gram[:, :used, used:])[..., 0].astype(f32)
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
        context, margin = self._context, self._margin
        if not len(self._lags):
            return np.zeros((len(context.past), stop - start), f32)
        passages = _passages(context, self._ring.audio, self._lags, start - margin, stop + margin)
        tables = fourier.tables_for(fourier.size_for(passages.shape[2]))
        filters = self._weights.T @ _bands(context.rate, tables.shape[1] + 1)[1]
        return _filtered_sum(passages, filters, tables)[:, margin:][:, : stop - start]


@lru_cache(maxsize=32)
def _bands(rate: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The bins at which one band gives way to the next, and (bands, bins) triangles."""
    places = np.log1p(np.linspace(0, rate / 2, bins) / _WARP_HZ) / _BAND_STEP
    centres = np.arange(int(places[-1]) + 2)
    edges = np.searchsorted(places, np.append(centres - 0.5, np.inf))
    return edges, np.maximum(1 - np.abs(places - centres[:, None]), 0).astype(f32)


@kernel
def _passages(context: GapContext, held: Floats2, lags: Ints, start: int, stop: int) -> Floats3:
    """(channels, passages, samples). A passage fades out where it reaches the gap itself."""
    out, fade = np.zeros((len(held), len(lags), stop - start), f32), round(_MARGIN_S * context.rate)
    for k in range(len(lags)):
        count, left = max(0, min(stop, lags[k]) - start), lags[k] - start
        x = rings.read(held, context.position - left + count, count)
        for channel in range(len(held)):
            shift, scale = f32(context.offset[channel]), f32(context.scale)
            for t in range(count):
                level = min(max((x[channel, t] - shift) / scale, -_LOUDEST), _LOUDEST)
                out[channel, k, t] = level * min(f32(np.int32(left - t)) / f32(fade), f32(1))
    return out


@kernel
def _gram(
    passages: Floats3, own: Floats2, v: Floats, window: Floats, tables: Floats2, edges: Ints
) -> Doubles3:
    """(bands, signals, signals) products of the whitened spectra of the passages and own's end."""
    signals, bins = passages.shape[1] + 1, len(v)
    gram = np.zeros((len(edges) - 1, signals, signals))
    floor, weights = f32(1e-7 * total(v) / bins + 1e-12), np.empty(bins, f32)
    for f in range(bins):
        weights[f] = exp(f32(-_WHITENING / 2) * log(v[f] + floor))
    frames = np.zeros((signals, 2 * (bins - 1)), f32)
    for channel in range(len(own)):
        for k in range(signals):
            source = passages[channel, k] if k < signals - 1 else own[channel, -len(window) :]
            for t in range(len(window)):
                frames[k, t] = source[t] * window[t]
        spectra = fourier.forward(frames, tables)
        for part in range(2):
            for i in range(signals):
                for f in range(bins):
                    spectra[i, part, f] *= weights[f]
                for band in range(len(gram)):
                    within = spectra[i, part, edges[band] : edges[band + 1]]
                    for j in range(i + 1):
                        gram[band, i, j] += dot(within, spectra[j, part, edges[band] :])
                        gram[band, j, i] = gram[band, i, j]
    return gram


@kernel
def _filtered_sum(passages: Floats3, filters: Floats2, tables: Floats2) -> Floats2:
    """(channels, size): the passages, each through its row of filters (passages, bins), added."""
    channels, (count, bins) = len(passages), filters.shape
    mix = np.zeros((channels, 2, bins), f32)
    frames = np.zeros((count, 2 * tables.shape[1]), f32)
    for channel in range(channels):
        for k in range(count):
            copy(passages[channel, k], frames[k])
        spectra = fourier.forward(frames, tables)
        for k in range(count):
            for part in range(2):
                for f in range(bins):
                    mix[channel, part, f] += filters[k, f] * spectra[k, part, f]
    return fourier.inverse(mix, tables)
