"""Short frames and broad bands, in which a fill's level is judged and set."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plc.model import fourier
from plc.model.vectors import add_correlation, at, f32
from plc.stream.profile import peaked_window
from transports.kernels import inner
from transports.kernels.types import Floats, Floats2, Ints

_FRAME_S = 0.02  # two periods of a low voice, so that a band's level does not flicker
HOPS_A_FRAME = 2
_WARP_HZ, _BAND_STEP = 500, 0.22  # bands are even in log(f + 500 Hz): 14 of them up to 8 kHz
# Looks at the audio beside a gap, as (frames away from it, share of the frame that is seen).
_NEAR_LOOKS = ((0, 1), (0, 1 / 2), (0, 1 / 4))
_EARLIER_LOOKS = tuple((away, 1) for away in (0.5, 1.25, 2, 3, 5, 8, 12))
NEAR, BACK = len(_NEAR_LOOKS), len(_NEAR_LOOKS) + len(_EARLIER_LOOKS)
_RIPPLE = np.array([1, 2, 3, 4, 3, 2, 1, 0], f32) / 16  # smooths a spectrum that noise is made from
_RIPPLE_CENTRE = 3
_PRIME = 1_000_003


class Bands(NamedTuple):
    """The tables for one sample rate. Powers are per sample, so frames, looks and rates compare."""

    rate: int
    hop: int
    window: Floats
    tables: Floats2
    # The bins from edges[b] up to edges[b + 1] lie between the centres of band b and the next,
    # and `upper` is the next one's share of each.
    edges: Ints
    upper: Floats
    look_ends: Ints  # how far before the gap
    look_windows: Floats2
    phasors: Floats2  # (2, many): fixed and scrambled, so that noise is the same on every run


@lru_cache(maxsize=16)
def bands_for(rate: int) -> Bands:
    hop = round(_FRAME_S * rate / HOPS_A_FRAME)
    frame, looks = HOPS_A_FRAME * hop, _NEAR_LOOKS + _EARLIER_LOOKS
    size = fourier.size_for(frame)
    places = np.log1p(np.linspace(0, rate / 2, size // 2 + 1) / _WARP_HZ) / _BAND_STEP
    count = round(places[-1]) + 1
    places[-1] = count
    places = np.minimum(places, count - 1 - 1e-9)
    index = np.arange(4 * size)
    angles = 2 * np.pi / _PRIME * (index**3 % _PRIME * 618_034 % _PRIME)
    return Bands(
        rate=rate,
        hop=hop,
        window=peaked_window(frame) * f32(np.sqrt(2 / HOPS_A_FRAME)),
        tables=fourier.tables_for(size),
        edges=np.searchsorted(places, np.arange(count)),
        upper=(places % 1).astype(f32),
        look_ends=np.array([int(away * _FRAME_S * rate) for away, _ in looks], np.int64),
        look_windows=np.array([_look_window(frame, int(share * frame)) for _, share in looks]),
        phasors=np.array([np.cos(angles), np.sin(angles)], f32),
    )


def _look_window(frame: int, seen: int) -> np.ndarray:
    """A window on a frame's last `seen` samples that leans towards its end."""
    shape = peaked_window(seen, 0.7) ** 2
    window = np.zeros(frame, f32)
    window[-seen:] = shape * np.sqrt(frame / HOPS_A_FRAME / (shape @ shape))
    return window


@lru_cache(maxsize=64)
def windows_ahead(frame: int, held: int) -> np.ndarray:
    """(NEAR, held): the near looks at the future's start, as far as it goes, and backwards."""
    if not held:
        return np.zeros((0, 0), f32)
    seen = [min(held, int(share * frame)) for _, share in _NEAR_LOOKS]
    return np.array([_look_window(frame, count)[-held:] for count in seen])


@inner
def add_powers(spectrum: np.ndarray, bands: Bands, powers: np.ndarray) -> None:
    """Add a spectrum's power to each band's, to a scale that is common to all frames."""
    for band in range(len(bands.edges) - 1):
        whole = upper = f32(0)
        for f in range(at(bands.edges[band]), at(bands.edges[band + 1])):
            power = spectrum[0, f] ** 2 + spectrum[1, f] ** 2
            whole += power
            upper += bands.upper[f] * power
        powers[band] += max(whole - upper, f32(0))
        powers[band + 1] += upper


@inner
def smooth(spectra: np.ndarray, gain: float) -> None:
    """Scale the spectra (channels, 2, bins) that noise is made from, and take out their chance
    ripple, which would ring."""
    channels, _, bins = spectra.shape
    power, change = np.zeros(bins + len(_RIPPLE), f32), np.zeros(bins, f32)
    own = power[_RIPPLE_CENTRE:]
    for channel in range(channels):
        for f in range(bins):
            own[f] += spectra[channel, 0, f] ** 2 + spectra[channel, 1, f] ** 2
    add_correlation(power, _RIPPLE.copy(), change)
    for f in range(bins):
        change[f] = f32(gain) * np.sqrt(change[f] / (own[f] + f32(1e-30)))
    for channel in range(channels):
        for f in range(bins):
            spectra[channel, 0, f] *= change[f]
            spectra[channel, 1, f] *= change[f]
