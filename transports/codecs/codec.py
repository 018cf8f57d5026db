"""What every codec does."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from transports.packet import AudioFormat


class Codec(ABC):
    """One stream's way from payloads to samples and back. Audio is float64 (samples, channels)."""

    stateful = False
    sample_bytes: float = 0  # where a payload's size says how long it lasts; else 0

    def __init__(self, form: AudioFormat) -> None:
        self.format = form
        self.clock_hz = form.sample_rate  # of RTP's timestamps

    @abstractmethod
    def samples(self, payload: bytes) -> int:
        """How long `payload` lasts, or `BadPacket`. It is not decoded, and no state changes."""

    def fit(self, samples: int) -> int:
        """The length nearest below `samples` that a payload can have, or else the shortest."""
        return samples

    @abstractmethod
    def decode(self, payload: bytes) -> np.ndarray: ...

    @abstractmethod
    def encode(self, audio: np.ndarray) -> bytes:
        """Audio of a length that no payload can have is padded with silence."""


class StatefulCodec(Codec):
    """It must be given a stream's payloads in order, each one once.

    A loss leaves its decoder in the wrong state, which spoils the packets after the loss too.
    """

    stateful = True

    @abstractmethod
    def copy(self) -> Self:
        """A codec whose decoder goes on from this one's state."""

    def lost_payload(self, samples: int, like: bytes | None = None) -> bytes | None:
        """A payload that has the decoder conceal up to `samples` by itself, if it can do so."""
        return None

    def repeated_samples(self, payload: bytes) -> int:
        """How much of the audio before it `payload` carries a second time."""
        return 0

    def decode_repeated(self, payload: bytes) -> np.ndarray:
        return np.zeros((0, self.format.channels))
