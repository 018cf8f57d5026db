"""What the two fillers have in common: what they are asked, their counters, and quiet."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from plc.playout.block import Block
from plc.playout.stats import ReceiverStats
from transports.codecs.codec import Codec
from transports.packet import Message

_FADE_TO_QUIET_S = 0.004
# A peer's comfort noise is never played louder than this.
_MAX_NOISE_DBOV = -20.0

# Packets after a hole, in order, each with its distance in samples from the end of the fill.
Later = Sequence[tuple[int, Message]]


class Filler(ABC):
    """The maker of audio for one stream's holes. It is shown the stream's packets in order.

    A caller who forwards packets uses `hear`, `stand_ins` and `pass_over`, and one who plays them
    uses the rest. A fill with no later packet in hand may turn out to lie in a pause, or after the
    stream's end, so fills are counted only by `settle`.
    """

    def __init__(self, codec: Codec, stats: ReceiverStats) -> None:
        self.codec, self._stats = codec, stats
        self._rate, self._channels = codec.format[:2]
        self.unsettled_samples = 0
        self._last: Block | None = None  # None in a pause, and at the start
        self._gap_is_counted = False
        self._fills = (0, 0)  # the model's and the fallback's fills that are accounted for

    @abstractmethod
    def hear(self, message: Message) -> None:
        """Take note of a packet whose audio is not wanted here."""

    @abstractmethod
    def objection(self, after: Message) -> str | None:
        """Why the hole before `after` is better left: "encryption", "fec", or None."""

    @abstractmethod
    def stand_ins(self, sizes: Sequence[int], later: Later, hurry: bool = False) -> list[bytes]:
        """Payloads for lost packets of these lengths; none if the far end does better alone."""

    def pass_over(self, samples: int, after: Message) -> None:  # noqa: B027
        """Take note of a hole or a pause, just before `after`, that is left to the far end."""

    @abstractmethod
    def play(self, message: Message, skipped: int, hurry: bool) -> Block:
        """A packet's audio after its first `skipped` samples, with the fade from a fill."""

    @abstractmethod
    def fill(self, samples: int, later: Later, hurry: bool = False) -> Block: ...

    @abstractmethod
    def quiet(self, samples: int, noise_dbov: float | None) -> Block:
        """The audio of a pause."""

    def correct(self, message: Message, age_samples: int) -> None:  # noqa: B027
        """Put a packet that came too late to play in the place of its fill, for later fills."""

    def settle(self, pause_samples: int = 0) -> None:
        """Count the fills so far, less those samples in which the sender had paused."""
        concealed, self.unsettled_samples = self.unsettled_samples - pause_samples, 0
        if concealed > 0:
            self._stats.concealed_samples += concealed
            self._stats.concealment_events += not self._gap_is_counted
            self._gap_is_counted = True
        self._count_fills(counted=not pause_samples)

    @abstractmethod
    def _fills_so_far(self) -> tuple[int, int]: ...

    def _count_fills(self, counted: bool = True) -> None:
        before, self._fills = self._fills, self._fills_so_far()
        if counted:
            self._stats.model_fills += self._fills[0] - before[0]
            self._stats.fallback_fills += self._fills[1] - before[1]

    def _hush(self, samples: int, noise_dbov: float | None) -> Block:
        """Silence or white noise, entered without a click."""
        audio = np.zeros((samples, self._channels))
        if noise_dbov is not None:
            level = 10 ** (min(noise_dbov, _MAX_NOISE_DBOV) / 20)
            audio += level * self._noise.standard_normal(audio.shape)
        if self._last is not None:
            fade = np.linspace(1, 0, round(_FADE_TO_QUIET_S * self._rate), endpoint=False)
            audio[: len(fade)] += fade[:samples, None] * self._last.audio[-1]
        self._last = None
        return self._made(np.clip(audio, -1, 1), False)

    @cached_property
    def _noise(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def _made(self, audio: np.ndarray, concealed: bool) -> Block:
        block = Block(len(audio), None, self.codec, concealed, audio)
        self._last = block if concealed else self._last
        return block
