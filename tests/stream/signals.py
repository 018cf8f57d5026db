"""Synthetic audio for the engine's tests."""

import numpy as np


def chord(rate, seconds, partials=(220.0, 331.0, 587.0, 1210.0)):
    times = np.arange(round(rate * seconds)) / rate
    return sum(np.sin(2 * np.pi * hz * times + hz) for hz in partials) * 0.6 / len(partials)


def voice(rate, seconds, seed=0):
    """Harmonics on a pitch that keeps moving, in syllables, over a little noise."""
    times = np.arange(round(rate * seconds)) / rate
    phase = 2 * np.pi * np.cumsum(150 + 35 * np.sin(2 * np.pi * 1.7 * times + seed)) / rate
    harmonics = sum(np.sin(k * phase) / k for k in range(1, 16))
    noise = np.random.default_rng(seed).normal(size=len(times))
    return 0.2 * harmonics * (0.6 + 0.4 * np.sin(2 * np.pi * 3.1 * times)) + 0.002 * noise


def flags(audio, packet, *lost):
    marked = np.zeros(-(-len(audio) // packet), bool)
    for index in lost:
        marked[index] = True
    return marked


def snr_db(clean, out, where=slice(None)):
    return 10 * np.log10(np.sum(clean[where] ** 2) / np.sum((clean - out)[where] ** 2))


def rms(audio):
    return np.sqrt(np.mean(np.square(audio)))
