"""Signals, masks and the score that the offline tests share."""

import numpy as np
from scipy.signal import lfilter

RATE = 8000


def chord(samples, rate=RATE):
    """Held tones that share no period, over faint noise."""
    t = np.arange(samples)[:, None] / rate
    tones = np.sin(2 * np.pi * np.array([220.0, 277.2, 331.7, 1046.5]) * t + np.arange(4))
    return 0.15 * tones.sum(axis=1) + 1e-3 * np.random.default_rng(0).standard_normal(samples)


def vowel(samples, rate=RATE):
    """Harmonics of a pitch that wanders as a voice's does, through one formant."""
    drift = np.random.default_rng(0).uniform(110, 170, 2 + samples * 8 // rate)
    pitch = np.interp(np.arange(samples) * 8 / rate, np.arange(len(drift)), drift)
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    source = sum(np.cos(k * phase) / k for k in range(1, 16))
    voiced = lfilter([1], [1, -1.9 * np.cos(2 * np.pi * 600 / rate), 0.9025], source)
    return 0.5 * voiced / np.abs(voiced).max()


def mask(samples, *gaps):
    missing = np.zeros(samples, bool)
    for start, stop in gaps:
        missing[start:stop] = True
    return missing


def gap_snr_db(clean, estimate, missing):
    return 10 * np.log10(np.sum(clean[missing] ** 2) / np.sum((clean - estimate)[missing] ** 2))
