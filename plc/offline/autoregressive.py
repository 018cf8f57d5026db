"""The paper's autoregressive baselines on one channel. Every predictor is fitted by Burg."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, linalg

from plc.errors import InputError
from plc.model.ar import burg, extrapolate
from plc.model.frames import Framing, runs, squared
from plc.model.toeplitz_inverse import ToeplitzInverse
from plc.offline.options import Options

_MAX_GAPWISE_SAMPLES = 16_384  # Janssen's solve grows with the square of the gap
_RIDGE = 1e-12  # keeps the normal equations definite when the predictor has a zero at DC
_HEADROOM = 2.0  # how far a fill may pass the received peak before it counts as a runaway
_REFITS_A_CONTEXT = 8  # gaps that lie closer share a predictor: scattered loss stays quick

Fills = Iterator[np.ndarray]  # the missing samples after each iteration


def ceiling(signal: np.ndarray) -> float:
    """The largest magnitude that a fill for `signal` may have."""
    peak = float(np.abs(signal).max())
    return _HEADROOM * peak if peak > 1 else min(1.0, _HEADROOM * peak)


def cross_faded(signal: np.ndarray, missing: np.ndarray, order: int, context: int) -> np.ndarray:
    """`signal` with each gap extrapolated from the left and from the right, and cross-faded."""
    forward = _extrapolated(signal, missing, order, context)
    backward = _extrapolated(signal[::-1], missing[::-1], order, context)[::-1]
    for start, stop in runs(missing):
        if start == 0:
            forward[:stop] = backward[:stop]
        elif stop < len(signal):
            rise = np.sin(0.5 * np.pi * (np.arange(stop - start) + 0.5) / (stop - start)) ** 2
            forward[start:stop] += rise * (backward[start:stop] - forward[start:stop])
    return forward


def _extrapolated(signal: np.ndarray, missing: np.ndarray, order: int, context: int) -> np.ndarray:
    """Fill the gaps from left to right, so that earlier fills serve as context."""
    x, limit, first = signal.copy(), ceiling(signal), int(np.argmin(missing))
    a, refit_at = np.ones(1), 0
    for start, stop in runs(missing):
        past = x[max(first, start - context) : start]
        if start >= refit_at:
            a = burg(past, min(order, len(past) // 2))
            refit_at = start + len(past) // _REFITS_A_CONTEXT
        x[start:stop] = np.clip(extrapolate(a, past, stop - start), -limit, limit)
    return x


def least_squares_fill(x: np.ndarray, missing: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Janssen's signal step: the missing samples that minimise |a * x|^2, with zeros around x."""
    order, places = len(a) - 1, np.flatnonzero(missing)
    size = fft.next_fast_len(len(x) + order + 1, real=True)
    response = squared(fft.rfft(a, size))
    lags = np.zeros(max(len(x), order + 1))
    lags[: order + 1] = fft.irfft(response, size)[: order + 1]
    lags[0] *= 1.0 + _RIDGE
    target = -fft.irfft(response * fft.rfft(np.where(missing, 0.0, x), size), size)
    # Samples more than `order` apart are not coupled.
    groups = np.split(places, np.flatnonzero(np.diff(places) > order) + 1)
    return np.concatenate([_solve_group(lags, order, group, target[group]) for group in groups])


def _solve_group(
    lags: np.ndarray, order: int, places: np.ndarray, target: np.ndarray
) -> np.ndarray:
    count = len(places)
    if places[-1] - places[0] + 1 == count:
        return ToeplitzInverse(lags[:count]).solve(target)
    width = int((np.searchsorted(places, places + order, "right") - np.arange(count)).max())
    bands = np.zeros((width, count))
    for k in range(width):
        bands[k, : count - k] = lags[places[k:] - places[: count - k]]
    return linalg.solveh_banded(bands, target, lower=True, check_finite=False)


def extrapolation(signal: np.ndarray, missing: np.ndarray, options: Options) -> Fills:
    """Etter's cross-faded extrapolation. It has nothing to iterate."""
    yield cross_faded(signal, missing, options.order, options.context)[missing]


def framewise_janssen(signal: np.ndarray, missing: np.ndarray, options: Options) -> Fills:
    """Alternates the predictor and the missing samples in each windowed frame, from zeros."""
    framing, limit = Framing(len(signal), options.frame_length, options.hop), ceiling(signal)
    masks = framing.split_mask(missing)
    damaged = np.flatnonzero(masks.any(axis=1))
    frames, masks = framing.split(signal)[damaged], masks[damaged]
    while True:
        for frame, mask in zip(frames, masks, strict=True):
            fill = least_squares_fill(frame, mask, burg(frame, options.order))
            frame[mask] = np.clip(fill, -limit, limit)
        yield framing.fold(frames, damaged)[missing]


def gapwise_janssen(signal: np.ndarray, missing: np.ndarray, options: Options) -> Fills:
    """The same alternation on each gap with its unwindowed context."""
    order, context, limit, filled = options.order, options.context, ceiling(signal), signal.copy()
    spans: list[list[int]] = []  # gaps that start within one context are solved together
    for start, stop in runs(missing):
        if stop - start > _MAX_GAPWISE_SAMPLES:
            raise InputError(
                f"a gap of {stop - start} samples is too long for 'janssen-gapwise': its "
                f"limit is {_MAX_GAPWISE_SAMPLES}; use the method 'auto'"
            )
        if start == 0 or stop == len(signal):
            # With one side only, the least-squares fill is that side's extrapolation.
            filled[start:stop] = cross_faded(signal, missing, order, context)[start:stop]
        elif spans and start < spans[-1][0] + context:
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    while True:
        for start, stop in spans:
            low = max(0, start - context)
            x = filled[low : stop + context]
            unknown = np.zeros(len(x), bool)
            unknown[start - low : stop - low] = missing[start:stop]
            a = burg(x, min(order, len(x) // 2))
            free = np.pad(unknown, order, constant_values=True)  # beyond x is unknown, not zero
            padded = np.pad(x, order)
            padded[free] = least_squares_fill(padded, free, a)
            x[unknown] = np.clip(padded[order:-order][unknown], -limit, limit)
        yield filled[missing]


BASELINES = {
    "janssen": framewise_janssen,
    "janssen-gapwise": gapwise_janssen,
    "extrapolation": extrapolation,
}
