"""One stream's jitter buffer, and the audio at its cursor: received, filled or quiet.

A track knows what comes next but not when. `Playout` and `Recorder` add the timing.
"""

import bisect
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from plc.playout.filler import Filler
from plc.playout.stats import ReceiverStats
from plc.playout.timeline import JOIN_S, Entry, Timeline
from plc.stream.settings import Settings
from transports.packet import Packet

MAX_BUFFERED_S, MAX_BUFFERED_PACKETS = 10.0, 4096
# The engine uses no later audio than this, and none from further away.
_FUTURE_S, _MAX_FUTURE_OFFSET_S = 0.05, 0.2
# With nothing in hand a fill may run over a packet that is about to come, so it stays short.
_MIN_BLIND_FILL_S, _MAX_BLIND_FILL_S = 0.0025, 0.04
# A known hole is filled in pieces of at least this, since each fill has a fixed cost.
_MIN_FILL_S = 0.01


class Block(NamedTuple):
    audio: np.ndarray
    concealed: bool = False


class Track:
    def __init__(
        self, sample_rate: int, channels: int, settings: Settings | None, stats: ReceiverStats
    ) -> None:
        self.rate, self.channels, self.stats = sample_rate, channels, stats
        self.timeline = Timeline(sample_rate, stats)
        self._filler = Filler(sample_rate, channels, settings, stats)
        self._join = round(JOIN_S * sample_rate)
        self._entries: list[Entry] = []
        self._buffered = 0
        self.started = False
        self.cursor = 0
        self.played_end = 0  # of the last packet that left the buffer
        self._played_sequence = 0
        self._unbroken_from = 0  # from here on, the engine's history runs as the positions do
        self._silence: Packet | None = None
        self.in_gap = False  # the last audio was not received audio
        self.starved = False  # and it was made with nothing in hand
        self.ended = False  # the sender has said that it stops
        self.finished = False  # nothing more will be pushed

    @property
    def head(self) -> Entry | None:
        return self._entries[0] if self._entries else None

    @property
    def done(self) -> bool:
        return self.finished and not self._entries

    @property
    def half_full(self) -> bool:
        return self._holds_more_than(0.5)

    def push(self, packet: Packet, arrival_s: float) -> list[Entry]:
        """Take a packet, and return the entries that it gave, the late ones too."""
        entries = self.timeline.place(packet, arrival_s)
        for entry in entries:
            self.ended |= entry.packet.end
            if self.done or (self.started and entry.sequence <= self._played_sequence):
                self._discard(entry)
                continue
            bisect.insort(self._entries, entry, key=attrgetter("sequence"))
            self._buffered += entry.end - entry.position
            while self._holds_more_than(1.0):
                self._discard(self._take())
        return entries

    def start(self) -> None:
        first = self._entries[0]
        self.started, self._played_sequence = True, first.sequence - 1
        self.cursor = self.played_end = self._unbroken_from = first.position

    def move_cursor(self, position: int) -> None:
        """Back, to make a gap last longer, or forward, to skip. What has played is gone."""
        self.settle()
        self.cursor = self._unbroken_from = position

    def is_pause(self) -> bool:
        """Whether the sender left out the audio at the cursor on purpose."""
        if self._silence is not None:
            return True
        if self._entries:
            return self._pause_samples() > 0 and self.cursor < self._entries[0].position
        # Several packets in a row without audio: a key is held down.
        top = self.timeline.top
        return top > self._played_sequence + 1 and self.timeline.all_came(top - 2, top)

    def is_ready(self) -> bool:
        """Whether `render` would give a packet's own audio."""
        self._tidy()
        head = self.head
        return head is not None and head.position <= self.cursor and head.audio is not None

    def render(self, play_s: float, hurry: bool) -> Block:
        """The next stretch of audio, about a packet long. It is empty only when `done`."""
        self._tidy()
        head = self.head
        if self.done:
            return Block(np.zeros((0, self.channels)))
        self.in_gap, self.starved = True, head is None
        if head is not None and head.position <= self.cursor:
            block = self._play(self._take(), play_s, hurry)
        elif self.is_pause():
            noise_dbov = self._silence.noise_dbov if self._silence else None
            block = Block(self._filler.quiet(self._gap_samples(), noise_dbov))
        else:
            block = Block(self._fill(self._gap_samples(), hurry), True)
            self.settle()
        self.cursor += len(block.audio)
        return block

    def settle(self) -> None:
        if self._filler.unsettled_samples and self._entries:
            self._filler.settle(self._pause_samples())

    def _holds_more_than(self, share: float) -> bool:
        return (
            self._buffered > share * MAX_BUFFERED_S * self.rate
            or len(self._entries) > share * MAX_BUFFERED_PACKETS
        )

    def _pause_samples(self) -> int:
        """The length of the hole before the head, if no packet is missing from it."""
        head = self._entries[0]
        hole = head.position - self.played_end
        paused = hole > self._join and self.timeline.all_came(self._played_sequence, head.sequence)
        return hole if paused else 0

    def _tidy(self) -> None:
        """Join near-miss timestamps, and clear away what lies behind the cursor."""
        self.settle()
        while self._entries:
            head = self._entries[0]
            miss = abs(head.position - self.cursor)
            joinable = 0 < miss <= self._join and self.cursor == self.played_end
            if joinable and self.timeline.all_came(self._played_sequence, head.sequence):
                self.cursor = self._unbroken_from = head.position
            if head.end > self.cursor:
                return
            self._discard(self._take())

    def _take(self) -> Entry:
        entry = self._entries.pop(0)
        self._buffered -= entry.end - entry.position
        self._played_sequence, self.played_end = entry.sequence, entry.end
        self._silence = entry.packet if entry.packet.silence else None
        self.finished |= entry.packet.end
        return entry

    def _discard(self, entry: Entry) -> None:
        if entry.audio is not None and len(entry.audio):
            self.stats.packets_discarded += 1
            self._correct(entry)

    def _correct(self, entry: Entry) -> None:
        heard_as_fill = self.started and self._unbroken_from <= entry.position < self.cursor
        if heard_as_fill and entry.audio is not None and not entry.masked:
            self._filler.correct(entry.audio, self.cursor - entry.position)

    def _play(self, entry: Entry, play_s: float, hurry: bool) -> Block:
        if entry.audio is None:
            audio = self._fill(entry.end - self.cursor, hurry)
            self._filler.settle()
            return Block(audio, True)
        self._correct(entry)  # its start, if it came in time for its end alone
        audio = entry.audio[self.cursor - entry.position :]
        self.stats.jitter_buffer_delay += max(play_s - entry.arrival_s, 0) * len(audio)
        self.stats.jitter_buffer_emitted_count += len(audio)
        self.in_gap = entry.packet.silence
        if entry.masked and np.isnan(audio).any():
            return Block(self._filler.play_masked(audio, hurry), True)
        return Block(self._filler.play(audio), entry.packet.concealed)

    def _gap_samples(self) -> int:
        size = self.timeline.packet_samples
        if not self._entries:
            return round(
                min(max(size, _MIN_BLIND_FILL_S * self.rate), _MAX_BLIND_FILL_S * self.rate)
            )
        hole = self._entries[0].position - self.cursor
        size = max(size, round(_MIN_FILL_S * self.rate))
        return hole if hole <= size + self._join else size

    def _fill(self, samples: int, hurry: bool) -> np.ndarray:
        future, start = self._future(self.cursor + samples)
        return self._filler.fill(samples, future, start - self.cursor - samples, hurry)

    def _future(self, after: int) -> tuple[np.ndarray | None, int]:
        """The audio in hand from position `after` on, with NaN in its holes, and its start."""
        future = np.full((round(_FUTURE_S * self.rate), self.channels), np.nan)
        start, length = None, 0
        for entry in self._entries:
            if start is None and entry.position > after + _MAX_FUTURE_OFFSET_S * self.rate:
                break
            if entry.audio is None or entry.position < after or entry.end == entry.position:
                continue
            start = entry.position if start is None else start
            at = max(entry.position - start, 0)
            if at >= len(future):
                break
            part = entry.audio[: len(future) - at]
            future[at : at + len(part)], length = part, at + len(part)
        return (None, after) if start is None else (future[:length], start)
