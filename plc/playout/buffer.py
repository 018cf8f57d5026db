"""One stream's jitter buffer, and the audio at its cursor: received, filled or quiet.

The buffer knows what comes next but not when. `PacedPlayout` and `UnpacedPlayout` add the timing.
"""

import bisect
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from operator import attrgetter

import numpy as np

from plc.playout.block import Block
from plc.playout.fill import new_filler
from plc.playout.fill.filler import Later
from plc.playout.fill.pcm import MAX_SPEECH_RATE_HZ
from plc.playout.stats import ReceiverStats
from plc.playout.timeline import JOIN_S, Entry, Timeline, log_notice
from plc.stream.engine import FUTURE_S
from plc.stream.settings import Settings
from transports.codecs import pcm
from transports.packet import AudioFormat, Message

MAX_BUFFERED_S, MAX_BUFFERED_PACKETS = 10.0, 20_000
# The engine uses no later audio from further away than this.
_MAX_FUTURE_OFFSET_S = 0.2
# With nothing in hand a fill may run over a packet that is about to come, so it stays short.
_MIN_BLIND_FILL_S, _MAX_BLIND_FILL_S = 0.0025, 0.04
# A known hole is filled in pieces of at least this, since each fill has a fixed cost.
_MIN_FILL_S = 0.01
_FLOATS = frozenset({"f32le", "f64le"})


class State(Enum):
    """A stream's life, which only moves on."""

    OPEN = auto()
    ENDING = auto()  # the sender has said that it stops, but stragglers may still come
    DRAINING = auto()  # no more packets are waited for
    DONE = auto()  # and the buffer is empty


class Activity(Enum):
    """What the buffer gave last."""

    BUFFERING = auto()  # nothing yet
    PLAYING = auto()  # received audio
    BRIDGING = auto()  # a fill or a pause, with a later packet in hand
    STARVED = auto()  # the same, with none


# Looking a member up on its class would be a large part of a clean packet's cost.
OPEN, ENDING, DRAINING, DONE = State
BUFFERING, PLAYING, BRIDGING, STARVED = Activity


class JitterBuffer:
    """The one owner of a stream's `state` and `activity`."""

    def __init__(
        self,
        form: AudioFormat,
        settings: Settings | None,
        stats: ReceiverStats,
        notify: Callable[[str], None] = log_notice,
    ) -> None:
        self.rate, self.stats = form.sample_rate, stats
        self.timeline = Timeline(self.rate, stats, notify)
        self.reception = self.timeline.reception
        self._filler = new_filler(form, settings, stats, lazy=self.rate <= MAX_SPEECH_RATE_HZ)
        self.state, self.activity = OPEN, BUFFERING
        self._entries: deque[Entry] = deque()
        self.buffered_samples = self.cursor = 0
        self._join, self._most_samples = round(JOIN_S * self.rate), MAX_BUFFERED_S * self.rate
        self._played_sequence = self._played_end = 0  # of the last packet that left the buffer
        self._unbroken_from = 0  # from here on, the engine's history runs as the positions do
        self._silence: Message | None = None
        # Where a payload says how long it lasts, damage may change that.
        self._states_its_length, self.played_samples = not self._filler.codec.sample_bytes, 0

    @property
    def head(self) -> Entry | None:
        return self._entries[0] if self._entries else None

    @property
    def half_full(self) -> bool:
        return (
            2 * self.buffered_samples > self._most_samples
            or 2 * len(self._entries) > MAX_BUFFERED_PACKETS
        )

    def push(self, message: Message) -> list[Entry]:
        """Take a packet, and return the entries that it gave, the late ones too."""
        if self._states_its_length and self._entries:
            self._check_length(self._entries[-1], message)
        placed, entries = self.timeline.place(message), self._entries
        for entry in placed:
            if entry.message.lost is not False or entry.message.format.encoding in _FLOATS:
                entry.message = _with_plain_loss(entry.message)
            if entry.message.end and self.state is OPEN:
                self.state = ENDING
            is_past = entry.sequence <= self._played_sequence and self.activity is not BUFFERING
            if is_past or self.state is DONE:
                self._discard(entry)
                continue
            if not entries or entry.sequence > entries[-1].sequence:
                entries.append(entry)
            else:
                bisect.insort(entries, entry, key=attrgetter("sequence"))
            self.buffered_samples += entry.end - entry.position
            while self.buffered_samples > self._most_samples or len(entries) > MAX_BUFFERED_PACKETS:
                self._discard(self._take())
        return placed

    def start(self) -> None:
        first = self._entries[0]
        self.activity, self._played_sequence = PLAYING, first.sequence - 1
        self.cursor = self._played_end = self._unbroken_from = first.position

    def close(self) -> None:
        """Wait for no more packets."""
        self.state = DRAINING if self._entries else DONE

    def move_cursor(self, position: int) -> None:
        """Back, to make a gap last longer, or forward, to skip. What has played is gone."""
        self._settle()
        self.cursor = self._unbroken_from = position

    def is_pause(self) -> bool:
        """Whether the sender left out the audio at the cursor on purpose."""
        if self._silence is not None:
            return True
        if self._entries:
            return self._pause_samples() > 0 and self.cursor < self._entries[0].position
        # Several packets in a row without audio: a key is held down.
        top = self.reception.top
        return top > self._played_sequence + 1 and self.reception.all_came(top - 2, top)

    def is_ready(self) -> bool:
        """Whether `render` would give a packet's own audio."""
        self._tidy()
        head = self.head
        return head is not None and head.position <= self.cursor and head.message.lost is not True

    def is_settled(self) -> bool:
        """Whether no packet that may still come could change what `render` would give."""
        if self.is_ready() and self._states_its_length and len(self._entries) == 1:
            # A change of length is believed once the next timestamp bears it out.
            return self.played_samples in (0, self._entries[0].message.samples)
        return self.is_ready() or (bool(self._entries) and self._pause_samples() > 0)

    def render(self, play_s: float, hurry: bool) -> Block:
        """The next stretch of audio, about a packet long. It is empty only once `DONE`."""
        entries = self._entries
        if not (
            self.activity is PLAYING
            and entries
            and entries[0].position == self.cursor < entries[0].end
        ):
            self._tidy()
        if entries and entries[0].position <= self.cursor:
            block = self._play(self._take(), play_s, hurry)
        elif self.state is DONE:
            return Block(0, b"", self._filler.codec)
        else:
            self.activity = BRIDGING if entries else STARVED
            if self.is_pause():
                noise_dbov = self._silence.noise_dbov if self._silence else None
                block = self._filler.quiet(self._gap_samples(), noise_dbov)
            else:
                block = self._fill(self._gap_samples(), hurry)
                self._settle()
        self.cursor += block.samples
        return block

    def _check_length(self, last: Entry, following: Message) -> None:
        """Take `last` for lost if the timestamps show that it has not changed its length."""
        was = self._entries[-2].message.samples if len(self._entries) > 1 else self.played_samples
        message = last.message
        step = (following.timestamp - message.timestamp) % 2**32
        is_next = (following.sequence - message.sequence) % 2**16 == 1
        if is_next and message.samples and 0 < step == was != message.samples:
            self.stats.packets_discarded += 1
            self.buffered_samples += step - message.samples
            last.message, last.end = replace(message, samples=step, lost=True), last.position + step

    def _settle(self) -> None:
        if self._filler.unsettled_samples and self._entries:
            self._filler.settle(self._pause_samples())

    def _pause_samples(self) -> int:
        """The length of the hole before the head, if no packet is missing from it."""
        head = self._entries[0]
        hole = head.position - self._played_end
        paused = hole > self._join and self.reception.all_came(self._played_sequence, head.sequence)
        return hole if paused else 0

    def _tidy(self) -> None:
        """Join near-miss timestamps, and clear away what lies behind the cursor."""
        self._settle()
        while self._entries:
            head = self._entries[0]
            miss = abs(head.position - self.cursor)
            joinable = 0 < miss <= self._join and self.cursor == self._played_end
            if joinable and self.reception.all_came(self._played_sequence, head.sequence):
                self.cursor = self._unbroken_from = head.position
            if head.end > self.cursor:
                return
            self._discard(self._take())

    def _take(self) -> Entry:
        entry = self._entries.popleft()
        message = entry.message
        self.buffered_samples -= message.samples
        self._played_sequence, self._played_end = entry.sequence, entry.end
        self.played_samples = message.samples
        self._silence = message if message.silence else None
        if message.end or self.state is DRAINING:
            self.close()
        return entry

    def _discard(self, entry: Entry) -> None:
        if entry.message.lost is not True and entry.message.samples:
            self.stats.packets_discarded += 1
            self._correct(entry)

    def _correct(self, entry: Entry) -> None:
        if self.activity is not BUFFERING and self._unbroken_from <= entry.position < self.cursor:
            self._filler.correct(entry.message, self.cursor - entry.position)

    def _play(self, entry: Entry, play_s: float, hurry: bool) -> Block:
        message, samples = entry.message, entry.end - self.cursor
        self.activity = BRIDGING if message.silence or message.lost is True else PLAYING
        if message.lost is True:
            block = self._fill(samples, hurry)
            self._filler.settle()
            return block
        if samples < message.samples:  # it came in time for its end alone
            self._correct(entry)
        if play_s > message.arrival_s:
            self.stats.jitter_buffer_delay += (play_s - message.arrival_s) * samples
        self.stats.jitter_buffer_emitted_count += samples
        return self._filler.play(message, message.samples - samples, hurry)

    def _gap_samples(self) -> int:
        size = self.timeline.packet_samples
        if not self._entries:
            return round(
                min(max(size, _MIN_BLIND_FILL_S * self.rate), _MAX_BLIND_FILL_S * self.rate)
            )
        hole = self._entries[0].position - self.cursor
        size = max(size, round(_MIN_FILL_S * self.rate))
        return hole if hole <= size + self._join else size

    def _fill(self, samples: int, hurry: bool) -> Block:
        return self._filler.fill(samples, self._later(self.cursor + samples), hurry)

    def _later(self, after: int) -> Later:
        """The packets in hand from position `after` on, as far as a fill can use them."""
        later: list[tuple[int, Message]] = []
        reach = _MAX_FUTURE_OFFSET_S * self.rate + 1
        for entry in self._entries:
            message, at = entry.message, entry.position - after
            if at >= reach:
                break
            if at >= 0 and message.samples and message.lost is not True:
                reach = reach if later else at + round(FUTURE_S * self.rate)
                later.append((at, message))
        return later


def _with_plain_loss(message: Message) -> Message:
    """`message` with `lost` a mask only if some of it is left. NaN or infinity loses it whole."""
    lost, (_, channels, encoding) = message.lost, message.format
    if lost is True:
        return message
    mask = lost if isinstance(lost, np.ndarray) and lost.any() and not message.silence else None
    spoilt = mask is not None and bool(mask.all())
    if encoding in _FLOATS and not message.silence:
        audio = pcm.decode(message.payload or b"", encoding, channels)
        spoilt = spoilt or not np.isfinite(audio if mask is None else audio[~mask]).all()
    plain = spoilt or (False if mask is None else mask)
    return message if plain is lost else replace(message, lost=plain)
