"""Loads kernels and libraries beforehand, so that no listener waits for them."""

from contextlib import suppress

import numpy as np

from plc.playout.fill import g722_state
from plc.stream.concealer import Concealer
from plc.stream.settings import Settings
from transports.codecs.libopus import system_libopus
from transports.native import MissingLibrary


def warm_up(sample_rate: int, channels: int, settings: Settings | None) -> None:
    """Run every kind of fill once."""
    concealer = Concealer(sample_rate, channels, settings=settings)
    size = int(sample_rate) // 50
    audio = 0.1 * np.random.default_rng(0).standard_normal((size, int(channels)))
    for future, hurry in ((audio, False), (None, False), (audio, True)):
        for _ in range(4):
            concealer.process(audio)
        concealer.fill(size, future, hurry=hurry)
    concealer.correct(audio, age_samples=size)


def warm_up_service(settings: Settings | None) -> None:
    """For a relay or a proxy, which cannot know what its calls will speak."""
    warm_up(8000, 1, settings)
    warm_up(16_000, 1, settings)
    g722_state.shipped_layers()
    with suppress(MissingLibrary):  # a call that needs it says so
        system_libopus()
