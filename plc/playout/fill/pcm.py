"""Fills the holes of a stream whose samples each stand alone."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from plc.playout.block import Block, join
from plc.playout.fill.filler import Filler, Later
from plc.playout.fill.history import History
from plc.playout.fill.pauses import Pauses
from plc.playout.stats import ReceiverStats
from plc.stream.engine import FUTURE_S, Engine
from plc.stream.settings import Settings
from transports.codecs import open_codec
from transports.codecs.codec import Codec
from transports.codecs.randomness import looks_random
from transports.packet import AudioFormat, Message

# Up to this rate a stream is taken for speech, whose fills need only the last moments.
MAX_SPEECH_RATE_HZ = 16_000
# What a lazy filler keeps of the past. Shorter is cheaper, but no longer tells music from speech.
_PAST_S = 0.5
_HURRIED_PAST_S = 0.06  # enough for the fallback, which repeats a pitch period
# A filler that keeps up shows the engine this much at once, since each call has a fixed cost.
_LESSON_S = 0.01


class PcmFiller(Filler):
    """The filler of PCM and G.711, where received audio passes through as payloads.

    A `lazy` one decodes it, and lets the model learn it, only when a hole comes.
    """

    def __init__(
        self, form: AudioFormat, settings: Settings | None, stats: ReceiverStats, *, lazy: bool
    ) -> None:
        super().__init__(open_codec(form), stats)
        self._settings, self._lazy = settings, lazy
        self._past_samples = round(_PAST_S * self._rate)
        self._unseen = History[Block](self._past_samples if lazy else math.inf)  # by the engine
        self._will_fade = False  # as the engine's, which may not exist yet
        self._pauses = Pauses(self._rate)

    def hear(self, message: Message) -> None:
        self._remember(self._block_of(message))

    def objection(self, after: Message) -> str | None:
        """SRTP with no tag keeps to its timestamps, so only its bytes give it away."""
        return "encryption" if looks_random(after.payload or b"") else None

    def stand_ins(self, sizes: Sequence[int], later: Later, hurry: bool = False) -> list[bytes]:
        if hurry:
            self._unseen.cut_to(_HURRIED_PAST_S * self._rate)
        audio = self.fill(sum(sizes), later, hurry).audio
        stops = accumulate(sizes)
        return [
            self.codec.encode(audio[stop - size : stop])
            for size, stop in zip(sizes, stops, strict=True)
        ]

    def play(self, message: Message, skipped: int, hurry: bool) -> Block:
        block = self._block_of(message)
        if message.lost is False and not (skipped or message.silence):
            return self._fade_in(block)
        audio = audio_of(message, self.codec)[skipped:]
        if np.isnan(audio).any():
            return self._made(self._play_masked(audio, hurry), True)
        return self._fade_in(self._made(audio, message.concealed))

    def fill(self, samples: int, later: Later, hurry: bool = False) -> Block:
        if not later:
            return self._made(self._fill(samples, self._engine.nothing, 0, hurry), True)
        future, (offset, following) = self._future(later), later[0]
        if self._last and not (offset or self._will_fade) and self._rate <= MAX_SPEECH_RATE_HZ:
            audio = self._pauses.fill(self._last, samples, future[: following.samples])
            if audio is not None:
                self.unsettled_samples += samples
                return self._remember(
                    Block(samples, self.codec.encode(audio), self.codec, True, audio)
                )
        return self._made(self._fill(samples, future, offset, hurry), True)

    def quiet(self, samples: int, noise_dbov: float | None) -> Block:
        block = self._fade_in(self._hush(samples, noise_dbov))
        self._last = None
        return block

    def correct(self, message: Message, age_samples: int) -> None:
        if message.lost is False and age_samples <= _PAST_S * self._rate:
            audio = audio_of(message, self._codec_for(message))[:age_samples]
            self._engine_at_present().correct(audio, age_samples)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._rate, self._channels, self._settings)

    def _codec_for(self, message: Message) -> Codec:
        return self.codec if message.format == self.codec.format else open_codec(message.format)

    def _block_of(self, message: Message) -> Block:
        if message.format != self.codec.format:
            self.codec = open_codec(message.format)
        return Block(message.samples, message.payload, self.codec, message.concealed)

    def _remember(self, block: Block) -> Block:
        self._unseen.add(block, block.samples)
        self._last, self._gap_is_counted, self._will_fade = block, False, False
        if not self._lazy and self._unseen.samples >= _LESSON_S * self._rate:
            self._engine_at_present()
        return block

    def _engine_at_present(self) -> Engine:
        if self._unseen.samples:
            audio = join(self._unseen.take()).audio
            self._engine.receive(audio[-self._past_samples :] if self._lazy else audio)
        return self._engine

    def _fade_in(self, block: Block) -> Block:
        if not self._will_fade:
            return self._remember(block)
        self._last = block.with_audio(self._engine_at_present().receive(block.audio))
        self._will_fade, self._gap_is_counted = self._engine.will_fade, False
        return self._last

    def _fill(self, samples: int, future: np.ndarray, offset: int, hurry: bool) -> np.ndarray:
        out = self._engine_at_present().conceal(samples, future, offset, hurry)
        self.unsettled_samples += samples
        self._will_fade = self._engine.will_fade
        return out

    def _future(self, later: Later) -> np.ndarray:
        """The audio of `later` from its start on, with NaN in its holes."""
        start, (last_at, last) = later[0][0], later[-1]
        if len(later) == 1:
            return audio_of(last, self._codec_for(last))
        length = min(last_at + last.samples - start, round(FUTURE_S * self._rate))
        future = np.full((length, self._channels), np.nan)
        for at, message in later:
            place = future[max(at - start, 0) :][: message.samples]
            place[:] = audio_of(message, self._codec_for(message))[: len(place)]
        return future

    def _play_masked(self, audio: np.ndarray, hurry: bool) -> np.ndarray:
        """Play a packet whose lost samples are NaN."""
        lost, engine = np.isnan(audio[:, 0]), self._engine_at_present()
        if hurry:  # one cheap fill over all of its holes
            start, stop = int(lost.argmax()), len(lost) - int(lost[::-1].argmax())
            self._gap_is_counted &= not start
            parts = [engine.receive(audio[:start]), self._fill(stop - start, audio[stop:], 0, True)]
            self.settle()
            out = np.concatenate([*parts, engine.receive(audio[stop:])])
        else:
            gaps, out = engine.gaps, engine.process(audio, len(audio))
            self._stats.concealed_samples += int(lost.sum())
            self._stats.concealment_events += engine.gaps - gaps
            self._count_fills()
        self._will_fade, self._gap_is_counted = engine.will_fade, bool(lost[-1])
        return out

    def _fills_so_far(self) -> tuple[int, int]:
        return self._engine.model_fills, self._engine.fallback_fills


def audio_of(message: Message, codec: Codec) -> np.ndarray:
    """The samples of a message that is not wholly lost, with NaN where its mask says so."""
    if message.silence:
        return np.zeros((message.samples, message.format.channels))
    audio = codec.decode(message.payload or b"")
    if isinstance(message.lost, np.ndarray):
        audio[message.lost] = np.nan
    return audio
