"""Signals for the benchmark's tests."""

import numpy as np

from plc.evaluate.case import Case


def vowel(rate=16_000, size=320, *, packets=50, lost=(30, 40, 41), channels=1, speech=True):
    """A steady voiced sound, with a pitch that does not divide the packet."""
    time_s = np.arange(packets * size)[:, None] / rate
    tone = sum(0.2 / k * np.sin(2 * np.pi * 173 * k * time_s + k) for k in range(1, 9))
    audio = tone * 0.5 ** np.arange(channels)
    audio += np.random.default_rng(0).normal(0, 1e-4, audio.shape)
    return Case(audio.astype(np.float32), rate, size, np.isin(np.arange(packets), lost), speech)
