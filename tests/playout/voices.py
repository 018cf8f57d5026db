"""Speech-like audio for the codecs, which treat tones as music."""

import numpy as np

from plc.evaluate.case import Case
from plc.evaluate.coded import CODINGS

LOST = np.isin(np.arange(80), (20, 33, 47, 48, 66))


def voice(rate, channels=1):
    """A vowel whose pitch wanders, with some breath in it."""
    time_s = np.arange(80 * rate // 50) / rate
    phase = 2 * np.pi * np.cumsum(140 + 12 * np.sin(5 * time_s)) / rate
    audio = sum(0.15 / k * np.sin(k * phase + k) for k in range(1, 20))
    audio += 0.002 * np.random.default_rng(0).standard_normal(len(audio))
    return (audio[:, None] * [1.0, 0.6][:channels]).astype(np.float32)


def case_of(name, lost=LOST, channels=1):
    rate = CODINGS[name].sample_rate
    return Case(voice(rate, channels), rate, rate // 50, lost, speech=True)
