"""The damage that the detector was trained on, damage that it was not, and signals to leave be."""

import io

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from plc.training import damage as trained
from plc.training.damage import CODECS, faded_edits, gated_drums, to_16_bits

__all__ = ["CODECS", "faded_edits", "gated_drums", "to_16_bits"]

KINDS = ("zeros", "dither", "resampled", "filtered", *CODECS, "hold", "repeat")
# Bits a second, and the two tones in Hz.
MODEMS = {
    "baudot": (45.45, 1400, 1800),
    "baudot 50": (50, 1400, 1800),
    "bell 103": (300, 1270, 1070),
    "v.21": (300, 1650, 1850),
    "bell 202": (1200, 1200, 2200),
    "v.23": (75, 390, 450),
    "round": (100, 1000, 1500),
}


def place_gaps(samples, rate, rng, lengths_ms=(2, 80), every_s=0.6):
    return trained.place_gaps(samples, rate, rng, lengths_ms, every_s)


def damage(clean, rate, gaps, kind, rng):
    if kind != "repeat":
        return trained.damage(clean, rate, gaps, kind, rng)
    return looped(clean, gaps, 1)


def looped(clean, gaps, times):
    """Each gap holds the frame before it, so many `times` over."""
    x = to_16_bits(clean)
    for start, stop in gaps:
        x[start:stop] = np.resize(x[start - (stop - start) // times : start], stop - start)
    return x


def high_passed(x, rate, corner_hz=80):
    return to_16_bits(sosfilt(butter(2, corner_hz, "highpass", fs=rate, output="sos"), x, axis=0))


def through(x, subtype):
    file = io.BytesIO()
    soundfile.write(file, x, 8000, subtype, format="WAV")
    file.seek(0)
    return soundfile.read(file)[0]


def pips(samples, rate):
    """A time signal: 100 ms of 1 kHz at each second."""
    n = np.arange(samples)
    return 0.3 * np.sin(2 * np.pi * 1000 * n / rate) * (n % rate < rate // 10)


def modem(name, samples, rate, rng, continuous=True):
    baud, *tones_hz = MODEMS[name]
    n = np.arange(samples)
    hz = rng.choice(tones_hz, samples)[(n * baud / rate).astype(int)]
    return 0.4 * np.sin(2 * np.pi * (np.cumsum(hz) if continuous else hz * n) / rate)


def answer_tone(samples, rate):
    """A modem's 2100 Hz, which is reversed every 450 ms."""
    n = np.arange(samples)
    return 0.3 * np.sin(2 * np.pi * 2100 * n / rate + np.pi * (n // round(0.45 * rate)))
