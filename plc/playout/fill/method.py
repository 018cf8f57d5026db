"""What mending needs to know about a codec."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from transports.codecs.codec import StatefulCodec
from transports.packet import AudioFormat

C = TypeVar("C", bound=StatefulCodec)


class Hole(NamedTuple, Generic[C]):
    """The lost packets that are to be made now, and what came before them."""

    sizes: Sequence[int]
    like: bytes  # a neighbour, whose mode they share
    decoder: C
    past: np.ndarray  # what it gave last
    last_true: C  # the decoder before any earlier packets of this loss were made
    lost_samples: int  # from there to the hole's end


class Method(ABC, Generic[C]):
    """The way to mend one codec's holes. It has no state, and changes none of a `Hole`'s.

    Its lengths count samples at 16 kHz, which is where both codecs are mended.
    """

    delay_samples: int  # from the encoder's input to the decoder's output
    spoilt_samples: int  # after a hole, however well that was filled

    @abstractmethod
    def is_doubtful(self, decoder: C, payload: bytes) -> bool:
        """Whether an encoder would hardly write this, as the next payload, for loud audio."""

    @abstractmethod
    def format_for(
        self, before: bytes, after: bytes, sizes_s: Sequence[float]
    ) -> AudioFormat | None:
        """In what to fill a hole between these; None where the decoder is better left alone."""

    @abstractmethod
    def after_hole(
        self, hole: Hole[C], later: Sequence[bytes], guess: Callable[[int], np.ndarray]
    ) -> tuple[C, float]:
        """A decoder in the best state for the `later` payloads, and the gain that its audio needs.

        `guess` carries the past on by so many samples, at the cost of a fill.
        """

    @abstractmethod
    def stand_ins(self, hole: Hole[C], audio: np.ndarray, aim: C | None) -> list[bytes]:
        """Payloads that decode to `audio`, which runs `delay_samples` beyond the hole.

        `aim` has the state that they should lead to.
        """

    def turn_down(self, aim: C, gain: float) -> None:
        """Change `aim` so that it plays less loud, if a quieter stand-in alone does not do that."""

    def adopt(self, decoder: C, aim: C) -> bool:
        """Give a decoder of our own what stand-ins only lead towards, if its state can be set."""
        return False
