"""Cuts a fill and the audio around it into short frames, and adds chosen amounts of them up."""

from typing import NamedTuple

import numpy as np

from plc.model import fourier
from plc.model.vectors import at, copy, f32
from plc.stream.background import Background
from plc.stream.context import GapContext, stretch
from plc.stream.shaping.bands import BACK, Bands, add_powers, smooth
from transports.kernels import inner
from transports.kernels.types import Floats2

POSTERIOR, TO_GUESS, NOISE, BACKGROUND = PARTS = range(4)  # what a fill is mixed from
EDGE_S = 0.0015  # the change comes in over this long, to leave the posterior's seams whole
_PAUSE, _APERIODIC, _AHEAD = range(BACK, BACK + 3)  # the looks after those at the past


class Scene(NamedTuple):
    """All that the shaping knows of a gap, apart from its estimates."""

    context: GapContext
    bands: Bands
    windows_ahead: Floats2
    background: Background
    period: int  # of the voice before the gap
    voicing: tuple[float, float]
    correlation: float  # by which the stream's steadiness is judged


@inner
def _windowed(x: np.ndarray, window: np.ndarray, frame: np.ndarray) -> None:
    for t in range(len(window)):
        frame[t] = x[t] * window[t]


@inner
def surveyed(scene: Scene, pause_gain: float) -> tuple[np.ndarray, np.ndarray]:
    """The powers (looks, bands) beside the gap, and the spectra (2, channels, 2, bins) of two
    noises: one like that audio, and one like the stream's pauses."""
    past, future, bands = scene.context.past, scene.context.future, scene.bands
    size, (ahead, held) = len(bands.window), scene.windows_ahead.shape
    looks = _AHEAD + ahead
    powers = np.zeros((looks, len(bands.edges)), f32)
    noises = np.empty((2, len(past), 2, len(bands.upper)), f32)
    frames = np.zeros((looks, 2 * bands.tables.shape[1]), f32)
    for channel in range(len(past)):
        for look in range(BACK):
            seen = past[channel, -size - bands.look_ends[look] :]
            _windowed(seen, bands.look_windows[look], frames[look])
        _windowed(scene.background.quietest[channel], bands.look_windows[0], frames[_PAUSE])
        _windowed(past[channel, -size - scene.period :], bands.look_windows[0], frames[_APERIODIC])
        for t in range(size):
            frames[_PAUSE, t] *= f32(pause_gain)
            frames[_APERIODIC, t] -= frames[0, t]
        for look in range(ahead):
            for t in range(held):
                sample = future[channel, at(held - 1 - t)]
                frames[_AHEAD + look, t] = sample * scene.windows_ahead[look, t]
        spectra = fourier.forward(frames, bands.tables)
        for look in range(looks):
            add_powers(spectra[look], bands, powers[look])
        for part in range(2):
            copy(spectra[0, part], noises[0, channel, part])
            copy(spectra[_PAUSE, part], noises[1, channel, part])
        for f in range(len(bands.upper) if held else 0):  # conjugated, as it ran backwards
            noises[0, channel, 0, f] += spectra[_AHEAD, 0, f]
            noises[0, channel, 1, f] -= spectra[_AHEAD, 1, f]
    gain = np.sqrt(frames.shape[1] / bands.hop)
    smooth(noises[0], gain * np.sqrt(0.5) if held else gain)
    smooth(noises[1], gain)
    return powers, noises


@inner
def analysed(
    scene: Scene, posterior: np.ndarray, guess: np.ndarray, start: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra (channels * count * 2, 2, bins) of the posterior and of the step to the guess, and
    powers (count, 3, bands) of the posterior, the guess and that step, for `count` frames."""
    context, bands, channels = scene.context, scene.bands, len(posterior)
    frames = np.zeros((channels * count * 2, 2 * bands.tables.shape[1]), f32)
    for which, fill in enumerate((posterior, guess)):
        x = (context.past, fill, context.future)
        audio = stretch(x, bands.hop - len(bands.window), start + count * bands.hop)
        for row in range(channels * count):
            first = start + row % count * bands.hop
            _windowed(audio[row // count, first:], bands.window, frames[2 * row + which])
    spectra = fourier.forward(frames, bands.tables)
    powers = np.zeros((count, 3, len(bands.edges)), f32)
    for row in range(channels * count):
        own, other = spectra[2 * row + POSTERIOR], spectra[2 * row + TO_GUESS]
        add_powers(own, bands, powers[row % count, 0])
        add_powers(other, bands, powers[row % count, 1])
        for part in range(2):
            for f in range(len(bands.upper)):
                other[part, f] -= own[part, f]
        add_powers(other, bands, powers[row % count, 2])
    return spectra, powers


@inner
def _spread(amounts: np.ndarray, bands: Bands) -> np.ndarray:
    """From (bands, parts) to (parts, bins)."""
    out = np.empty((amounts.shape[1], len(bands.upper)), f32)
    for band in range(len(amounts) - 1):
        for part in range(len(out)):
            lower, rise = amounts[band, part], amounts[band + 1, part] - amounts[band, part]
            for f in range(at(bands.edges[band]), at(bands.edges[band + 1])):
                out[part, f] = lower + rise * bands.upper[f]
    return out


@inner
def changes(
    scene: Scene,
    spectra: np.ndarray,
    noises: np.ndarray,
    amounts: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """What the amounts (frames, bands, parts) add to the posterior, as (channels, samples)."""
    context, bands = scene.context, scene.bands
    count, channels, bins = len(amounts), noises.shape[1], len(bands.upper)
    mix = np.empty((channels * count, 2, bins), f32)
    for n in range(count):
        amount = _spread(amounts[n], bands)
        for channel in range(channels):
            row = channel * count + n
            for part in range(2):
                own, step = spectra[2 * row, part], spectra[2 * row + TO_GUESS, part]
                for f in range(bins):
                    mix[row, part, f] = (
                        amount[POSTERIOR, f] * own[f] + amount[TO_GUESS, f] * step[f]
                    )
            for kind in range(2):
                # One random phase for all channels, on their own spectra, keeps the stereo image.
                seed = (context.position + start + n * bands.hop + kind) % 1_000_003
                first = seed * seed * 7919 % (bands.phasors.shape[1] - bins)
                cos, sin = bands.phasors[0, first:], bands.phasors[1, first:]
                for f in range(bins):
                    re, im = noises[kind, channel, 0, f], noises[kind, channel, 1, f]
                    mix[row, 0, f] += amount[NOISE + kind, f] * (re * cos[f] - im * sin[f])
                    mix[row, 1, f] += amount[NOISE + kind, f] * (re * sin[f] + im * cos[f])
    frames, size = fourier.inverse(mix, bands.tables), len(bands.window)
    out, edge = np.empty((channels, stop - start), f32), f32(EDGE_S * bands.rate)
    for channel in range(channels):
        change = np.zeros(count * bands.hop + size, f32)
        for n in range(count):
            target = change[n * bands.hop :]
            for t in range(size):
                target[t] += frames[channel * count + n, t] * bands.window[t]
        change, end = change[size - bands.hop :], f32(context.gap or np.inf)
        for t in range(stop - start):
            from_edge = f32(np.int32(start + t)) + f32(0.5)
            rise = min(min(from_edge, end - from_edge) / edge, f32(1))
            out[channel, t] = rise * rise * (f32(3) - f32(2) * rise) * change[t]
    return out
