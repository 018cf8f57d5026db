"""What every codec does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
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
    delay_samples: int  # from the encoder's input to the decoder's output
    spoilt_samples: int  # after a hole, however well that was filled
    future_gain = 1.0  # makes up for what the audio after a guessed hole lacks in level
    guesses = 1  # at a hole before its fill; each costs about as much as the fill

    @abstractmethod
    def copy(self) -> Self:
        """A codec whose decoder goes on from this one's state."""

    @abstractmethod
    def go_back_to(self, earlier: Self) -> None:
        """Take over the decoder of a `copy`."""

    @abstractmethod
    def is_doubtful(self, payload: bytes) -> bool:
        """Whether an encoder would hardly write this, as the next payload, for loud audio."""

    @abstractmethod
    def mending_format(
        self, before: bytes, after: bytes, sizes: Sequence[int]
    ) -> AudioFormat | None:
        """In what to fill a hole between these; None where the decoder is better left alone."""

    def after_hole(
        self, past: np.ndarray, guess: np.ndarray, sizes: Sequence[int], following: bytes
    ) -> Self:
        """A copy in the likeliest state for `following`, given a `guess` at the hole before it."""
        twin = self.copy()
        for payload in self.stand_ins(past, guess, sizes, following):
            twin.decode(payload)
        return twin

    @abstractmethod
    def stand_ins(
        self,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: Self | None = None,
    ) -> list[bytes]:
        """Payloads of these `sizes` in samples, from which the decoder would make `audio`.

        `past` is what it gave last, and `audio` runs `delay_samples` beyond the payloads. `like`
        is a neighbour whose mode they share, and `aim` has the state that they should lead to.
        The decoder's own state does not change.
        """

    def lost_payload(self, samples: int, like: bytes | None = None) -> bytes | None:
        """A payload that has the decoder conceal up to `samples` by itself, if it can do so."""
        return None

    def repeated_samples(self, payload: bytes) -> int:
        """How much of the audio before it `payload` carries a second time."""
        return 0

    def decode_repeated(self, payload: bytes) -> np.ndarray:
        return np.zeros((0, self.format.channels))
