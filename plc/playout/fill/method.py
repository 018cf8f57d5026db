"""What mending needs to know about a codec."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from transports.codecs.codec import StatefulCodec
from transports.packet import AudioFormat

C = TypeVar("C", bound=StatefulCodec)


class Method(ABC, Generic[C]):
    """The way to mend one codec's holes. It has no state, and changes none of a decoder's.

    Its lengths count samples at 16 kHz, which is where both codecs are mended.
    """

    delay_samples: int  # from the encoder's input to the decoder's output
    spoilt_samples: int  # after a hole, however well that was filled
    future_gain = 1.0  # makes up for what the audio after a guessed hole lacks in level
    guesses = 1  # at a hole before its fill; each costs about as much as the fill

    @abstractmethod
    def is_doubtful(self, decoder: C, payload: bytes) -> bool:
        """Whether an encoder would hardly write this, as the next payload, for loud audio."""

    def rings(self, decoder: C) -> bool:
        """Whether it will ring after a wrong guess. Followed back into a hole, that would swell."""
        return False

    @abstractmethod
    def format_for(
        self, before: bytes, after: bytes, sizes_s: Sequence[float]
    ) -> AudioFormat | None:
        """In what to fill a hole between these; None where the decoder is better left alone."""

    def after_hole(
        self,
        decoder: C,
        past: np.ndarray,
        guess: np.ndarray,
        sizes: Sequence[int],
        following: bytes,
    ) -> C:
        """A copy in the likeliest state for `following`, given a `guess` at the hole before it."""
        twin = decoder.copy()
        for payload in self.stand_ins(decoder, past, guess, sizes, following):
            twin.decode(payload)
        return twin

    @abstractmethod
    def stand_ins(
        self,
        decoder: C,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: C | None = None,
    ) -> list[bytes]:
        """Payloads of these `sizes`, from which `decoder` would make `audio`.

        `past` is what it gave last, and `audio` runs `delay_samples` beyond the payloads. `like`
        is a neighbour whose mode they share, and `aim` has the state that they should lead to.
        """
