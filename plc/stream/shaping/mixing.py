"""Cuts a fill's parts into short frames, and adds them up again in chosen amounts."""

import numpy as np

from plc.model import fourier
from plc.model.jit import kernel
from plc.model.vectors import copy
from plc.stream.shaping.bands import HOPS_A_FRAME, add_powers

POSTERIOR, TO_GUESS, NOISE, BACKGROUND = PARTS = range(4)  # what a fill is mixed from


@kernel(
    "Tuple((c16[:, :, :, ::1], f8[:, :, ::1]))"
    "(f8[:, ::1], f8[:, :], f8[:, :], f8[:, ::1], i8, i8, f8[::1], f8[:, ::1], f8[::1])"
)
def analysed(
    past: np.ndarray,
    posterior: np.ndarray,
    guess: np.ndarray,
    future: np.ndarray,
    start: int,
    frames: int,
    window: np.ndarray,
    tables: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra (frames, 2, channels, bins) of the posterior and of the step to the guess, and
    powers (frames, 3, bands) of the posterior, the guess and that step."""
    hop = len(window) // HOPS_A_FRAME
    lead, reach = len(window) - hop, start + frames * hop
    spectra = np.empty((frames, 2, len(past), len(places)), np.complex128)
    powers = np.zeros((frames, 3, int(places[-1]) + 2))
    for channel in range(len(past)):
        x, filled = np.zeros((2, lead + reach)), min(posterior.shape[1], reach)
        copy(past[channel, -lead:], x[0])
        copy(future[channel, : reach - filled], x[0, lead + filled :])
        for t in range(filled):
            x[0, lead + t] = posterior[channel, t]
            x[1, lead + t] = guess[channel, t] - posterior[channel, t]
        for n in range(frames):
            at = start + n * hop
            own = fourier.forward(x[0, at : at + len(window)], window, tables)
            step = fourier.forward(x[1, at : at + len(window)], window, tables)
            add_powers(own, places, powers[n, 0])
            add_powers(step, places, powers[n, 2])
            for f in range(len(places)):
                spectra[n, POSTERIOR, channel, f], spectra[n, TO_GUESS, channel, f] = (
                    own[f],
                    step[f],
                )
                own[f] += step[f]
            add_powers(own, places, powers[n, 1])
    return spectra, powers


@kernel(
    "f8[:, ::1](f8[:, :], c16[:, :, :, ::1], f8[:, :, ::1], c16[:, ::1], c16[:, ::1], c16[::1],"
    " i8, i8, i8, f8, f8[::1], f8[:, ::1], f8[::1])"
)
def synthesised(
    posterior: np.ndarray,
    spectra: np.ndarray,
    amounts: np.ndarray,
    noise: np.ndarray,
    pause: np.ndarray,
    phasors: np.ndarray,
    position: int,
    start: int,
    gap: int,
    edge: float,
    window: np.ndarray,
    tables: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    """The posterior (channels, samples) with the chosen amounts of each part added."""
    frames, hop, bins = len(spectra), len(window) // HOPS_A_FRAME, len(places)
    out, mix = np.empty(posterior.shape), np.empty(bins, np.complex128)
    for channel in range(len(out)):
        change = np.zeros(frames * hop + len(window))
        for n in range(frames):
            # One random phase for all channels, on their own spectra, keeps the stereo image.
            seed = (position + start + n * hop) % 1_000_003
            turns = phasors[seed * seed * 7919 % (len(phasors) - bins) :]
            for f in range(bins):
                band = np.uint32(places[f])
                upper = places[f] - band
                total = 0j
                parts = (
                    spectra[n, POSTERIOR, channel, f],
                    spectra[n, TO_GUESS, channel, f],
                    noise[channel, f] * turns[f],
                    pause[channel, f] * turns[np.uint64(bins - f)],
                )
                for part, value in enumerate(parts):
                    amount = amounts[n, band, part]
                    amount += upper * (amounts[n, band + np.uint32(1), part] - amount)
                    total += complex(amount * value.real, amount * value.imag)
                mix[f] = total
            frame, target = fourier.inverse(mix, tables), change[n * hop :]
            for t in range(len(window)):
                target[t] += frame[t] * window[t]
        change = change[len(window) - hop :]
        for t in range(posterior.shape[1]):
            from_edge = start + t + 0.5
            rise = min((min(from_edge, gap - from_edge) if gap else from_edge) / edge, 1.0)
            out[channel, t] = posterior[channel, t] + rise * rise * (3 - 2 * rise) * change[t]
    return out
