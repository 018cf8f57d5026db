"""Synthetic audio for the engine's tests."""

import numpy as np
from scipy.signal import lfilter

import plc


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


def noise(rate, seconds, seed=0):
    """Steady noise that falls off towards the top, as a dense mix does."""
    white = np.random.default_rng(seed).normal(size=round(rate * seconds))
    return 0.04 * lfilter([1], [1, -0.9], white)


def conceal(audio, rate, packet, ahead, *lost, **settings):
    """The output with `ahead` packets of look-ahead, and a flag on each lost sample."""
    marked = flags(audio, packet, *lost)
    options = {"lookahead_ms": ahead * packet / rate * 1000, "settings": plc.Settings(**settings)}
    out = plc.conceal(audio, rate, marked, packet_size=packet, **options)
    return out, marked.repeat(packet)[: len(audio)]
