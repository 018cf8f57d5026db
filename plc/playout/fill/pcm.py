"""Fills the holes of one coded stream. It owns the stream's codec and its `Concealer`."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from plc.playout.block import Block, join
from plc.playout.fill.pauses import Pauses
from plc.playout.stats import ReceiverStats
from plc.stream.concealer import Concealer
from plc.stream.engine import FUTURE_S
from plc.stream.settings import Settings
from transports.codecs import open_codec
from transports.codecs.codec import Codec
from transports.codecs.randomness import looks_random
from transports.packet import AudioFormat, Message

# Up to this rate a stream is taken for speech, whose fills need only the last moments.
MAX_SPEECH_RATE_HZ = 16_000
# What a lazy filler keeps of the past. Shorter is cheaper, but no longer tells music from speech.
_PAST_S = 0.5
# A filler that keeps up shows the engine this much at once, since each call has a fixed cost.
_LESSON_S = 0.01
# The engine may fade from a fill into this much of the audio after it.
_FADE_IN_S = 0.01
_FADE_TO_QUIET_S = 0.004
# A peer's comfort noise is never played louder than this.
_MAX_NOISE_DBOV = -20.0

# Packets after a hole, in order, each with its distance in samples from the end of the fill.
Later = Sequence[tuple[int, Message]]


class Filler:
    """Received audio passes through as payloads, in order.

    A `lazy` filler decodes it, and lets the model learn it, only when a hole comes. A fill with no
    later packet in hand may turn out to lie in a pause, or after the stream's end, so fills are
    counted only by `settle`.
    """

    def __init__(
        self, form: AudioFormat, settings: Settings | None, stats: ReceiverStats, *, lazy: bool
    ) -> None:
        self.codec = open_codec(form)
        self._rate, self._channels = form[:2]
        self._settings, self._stats, self._lazy = settings, stats, lazy
        self._most_unseen = round((_PAST_S if lazy else _LESSON_S) * self._rate)
        self._unseen: deque[Block] = deque()  # by the engine
        self._unseen_samples = 0
        self._fading_samples = 0
        self._last: Block | None = None  # None in a pause, and at the start
        self._pauses = Pauses(self._rate)
        self._gap_is_counted = False
        self._fills = (0, 0)  # the engine's model and fallback fills that are accounted for
        self.unsettled_samples = 0

    def hear(self, message: Message) -> None:
        """Take note of a packet whose audio is not wanted here."""
        self._remember(self._block_of(message))

    def stand_ins(self, sizes: Sequence[int], later: Later) -> list[bytes]:
        """Payloads for lost packets of these lengths; none if the far end does better alone."""
        if looks_random(later[0][1].payload or b""):  # SRTP with no tag keeps to its timestamps
            return []
        samples, future = sum(sizes), self._future(later)
        audio = self._fill_pause(samples, future[: later[0][1].samples])
        if audio is None:
            audio = self._fill(samples, future, later[0][0], False)
        stops = accumulate(sizes)
        return [
            self.codec.encode(audio[stop - size : stop])
            for size, stop in zip(sizes, stops, strict=True)
        ]

    def pass_over(self, samples: int, after: Message) -> None:
        """Take note of a hole or a pause, just before `after`, that is left to the far end."""

    def play(self, message: Message, skipped: int, hurry: bool) -> Block:
        """A packet's audio after its first `skipped` samples, with the fade from a fill."""
        block = self._block_of(message)
        if message.lost is False and not (skipped or message.silence):
            return self._fade_in(block) if self._fading_samples else self._remember(block)
        audio = audio_of(message, self.codec)[skipped:]
        if np.isnan(audio).any():
            return self._made(self._play_masked(audio, hurry), True)
        return self._fade_in(self._made(audio, message.concealed))

    def fill(self, samples: int, later: Later, hurry: bool = False) -> Block:
        future = self._future(later) if later else None
        return self._made(self._fill(samples, future, later[0][0] if later else 0, hurry), True)

    def quiet(self, samples: int, noise_dbov: float | None) -> Block:
        """Silence or white noise, entered without a click."""
        audio = np.zeros((samples, self._channels))
        if noise_dbov is not None:
            level = 10 ** (min(noise_dbov, _MAX_NOISE_DBOV) / 20)
            audio += level * self._noise.standard_normal(audio.shape)
        if self._last is not None:
            fade = np.linspace(1, 0, round(_FADE_TO_QUIET_S * self._rate), endpoint=False)
            audio[: len(fade)] += fade[:samples, None] * self._last.audio[-1]
        block = self._fade_in(self._made(np.clip(audio, -1, 1), False))
        self._last = None
        return block

    def correct(self, message: Message, age_samples: int) -> None:
        """Put a packet that came too late to play in the place of its fill, for later fills."""
        if message.lost is False and age_samples <= _PAST_S * self._rate:
            audio = audio_of(message, self._codec_for(message))[:age_samples]
            self._engine_at_present().correct(audio, age_samples=age_samples)

    def settle(self, pause_samples: int = 0) -> None:
        """Count the fills so far, less those samples in which the sender had paused."""
        concealed, self.unsettled_samples = self.unsettled_samples - pause_samples, 0
        if concealed > 0:
            self._stats.concealed_samples += concealed
            self._stats.concealment_events += not self._gap_is_counted
            self._gap_is_counted = True
        self._count_fills(counted=not pause_samples)

    @cached_property
    def _concealer(self) -> Concealer:
        return new_concealer(self.codec.format, self._settings)

    @cached_property
    def _noise(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def _codec_for(self, message: Message) -> Codec:
        return self.codec if message.format == self.codec.format else open_codec(message.format)

    def _block_of(self, message: Message) -> Block:
        if message.format != self.codec.format:
            self.codec = open_codec(message.format)
        return Block(message.samples, message.payload, self.codec, message.concealed)

    def _made(self, audio: np.ndarray, concealed: bool) -> Block:
        block = Block(len(audio), None, self.codec, concealed, audio)
        self._last = block if concealed else self._last
        return block

    def _remember(self, block: Block) -> Block:
        unseen = self._unseen
        unseen.append(block)
        self._unseen_samples += block.samples
        self._last, self._gap_is_counted = block, False
        if self._lazy:
            while self._unseen_samples - unseen[0].samples >= self._most_unseen:
                self._unseen_samples -= unseen.popleft().samples
        elif self._unseen_samples >= self._most_unseen:
            self._engine_at_present()
        return block

    def _engine_at_present(self) -> Concealer:
        if self._unseen:
            audio = join(self._unseen).audio
            self._concealer.process(audio[-self._most_unseen :] if self._lazy else audio)
            self._unseen.clear()
            self._unseen_samples = 0
        return self._concealer

    def _fade_in(self, block: Block) -> Block:
        if not self._fading_samples:
            return self._remember(block)
        self._fading_samples = max(self._fading_samples - block.samples, 0)
        out = self._engine_at_present().process(block.audio)
        self._last = block if (out == block.audio).all() else block.with_audio(out)
        self._gap_is_counted = False
        return self._last

    def _fill(
        self, samples: int, future: np.ndarray | None, offset: int, hurry: bool
    ) -> np.ndarray:
        out = self._engine_at_present().fill(samples, future, future_offset=offset, hurry=hurry)
        self.unsettled_samples += samples
        self._fading_samples = round(_FADE_IN_S * self._rate)
        return out

    def _fill_pause(self, samples: int, after: np.ndarray) -> np.ndarray | None:
        if self._last is None or self._rate > MAX_SPEECH_RATE_HZ:
            return None
        audio = self._pauses.fill(self._last, samples, after)
        if audio is not None:
            self._remember(Block(samples, self.codec.encode(audio), self.codec, True))
        return audio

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
            parts = [engine.process(audio[:start]), self._fill(stop - start, audio[stop:], 0, True)]
            self.settle()
            out = np.concatenate([*parts, engine.process(audio[stop:])])
        else:
            events = engine.stats.concealment_events
            out = engine.process(audio, lost)
            self._stats.concealed_samples += int(lost.sum())
            self._stats.concealment_events += engine.stats.concealment_events - events
            self._count_fills()
        self._gap_is_counted = bool(lost[-1])
        self._fading_samples = round(_FADE_IN_S * self._rate)
        return out

    def _count_fills(self, counted: bool = True) -> None:
        before, self._fills = self._fills, self._fills_so_far()
        if counted:
            self._stats.model_fills += self._fills[0] - before[0]
            self._stats.fallback_fills += self._fills[1] - before[1]

    def _fills_so_far(self) -> tuple[int, int]:
        engine = self._concealer.stats
        return engine.model_fills, engine.fallback_fills


def new_concealer(form: AudioFormat, settings: Settings | None) -> Concealer:
    concealer = Concealer(form.sample_rate, form.channels, settings=settings)
    concealer.process(np.zeros((0, form.channels)))  # from here on, fills come in this type
    return concealer


def audio_of(message: Message, codec: Codec) -> np.ndarray:
    """The samples of a message that is not wholly lost, with NaN where its mask says so."""
    if message.silence:
        return np.zeros((message.samples, message.format.channels))
    audio = codec.decode(message.payload or b"")
    if isinstance(message.lost, np.ndarray):
        audio[message.lost] = np.nan
    return audio
