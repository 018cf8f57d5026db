"""What every codec does."""

from abc import ABC, abstractmethod

import numpy as np

from transports.packet import AudioFormat


class Codec(ABC):
    """One stream's way from payloads to samples and back. Audio is float64 (samples, channels).

    A `stateful` codec must be given a stream's payloads in order, each one once.
    """

    stateful = False
    samples_a_tick = 1  # of RTP's timestamps
    sample_bytes = 0  # where a payload may be cut between any two samples; else 0

    def __init__(self, form: AudioFormat) -> None:
        self.format = form

    @abstractmethod
    def samples(self, payload: bytes) -> int:
        """How long `payload` lasts, or `BadPacket`. It is not decoded, and no state changes."""

    @abstractmethod
    def decode(self, payload: bytes) -> np.ndarray: ...

    @abstractmethod
    def encode(self, audio: np.ndarray) -> bytes: ...
