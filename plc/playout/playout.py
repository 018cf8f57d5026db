"""Plays one track to a listener: a steady flow of samples, held near the target delay."""

import math
from collections import deque

import numpy as np

from plc.playout import splice
from plc.playout.delay import DelayLimits, make_delay
from plc.playout.track import Block, Track
from transports.packet import Packet

# Up to this much surplus delay is worked off, or with a fixed delay kept from the start. More is
# skipped at once. It must cover the wait of a stream that takes over from another.
_MAX_SURPLUS_S = 0.3
# Splices work off an error in about this time. Shorter is heard as a change of tempo.
_CATCH_UP_S = 1.2
# A small error waits this long for audio that splices well.
_PATIENCE_S, _SMALL_ERROR_S, _GOOD_LIKENESS = 0.3, 0.04, 0.8
_RETRY_S = 0.04
# A delay too short for the caller's reads would miss every packet. After this long it gives way.
_MAX_MISSING_S = 0.7
_SKIP_FADE_S = 0.01
# Callers wake unevenly. Our clock follows theirs this slowly, unless it jumps.
_CLOCK_SETTLES_S, _CLOCK_JUMP_S = 2.0, 0.15


class Playout:
    def __init__(self, track: Track, limits: DelayLimits) -> None:
        self.track = track
        self._rate = track.rate
        self._delay = make_delay(limits)
        self._ready: deque[Block] = deque()
        self._ready_samples = 0
        self._clock_s = 0.0
        self._kept_surplus_s = 0.0
        self._missing_since_s: float | None = None  # since when packets come, but too late
        self._next_splice_s = -math.inf
        self._waiting_since_s: float | None = None

    @property
    def done(self) -> bool:
        return self.track.done and not self._ready

    def push(self, packet: Packet, arrival_s: float) -> None:
        for entry in self.track.push(packet, arrival_s):
            self._delay.packet_s = self.track.timeline.packet_samples / self._rate
            # An end marker is sent early, and so says nothing about the network.
            only_ends = entry.packet.end and entry.end == entry.position
            if not only_ends or self._delay.floor_s == math.inf:
                self._delay.observe(entry.arrival_s - entry.position / self._rate, entry.arrival_s)

    def start_s(self, read_samples: int) -> float | None:
        """When the first sample is due, for a caller who will read this many at a time."""
        head = self.track.head
        if head is None:
            return None
        self._delay.reach_s = read_samples / self._rate
        return head.position / self._rate + self._delay.target_s

    def read(self, samples: int, now_s: float, hurry: bool = False) -> Block:
        """The audio that starts to play at `now_s`; fewer samples only when the track is done."""
        if not self.track.started:
            self._start(now_s)
        self._follow_clock(samples, now_s)
        while self._ready_samples < samples and not self.track.done:
            block = self._next(self._clock_s + self._ready_samples / self._rate, hurry)
            if len(block.audio):
                self._ready.append(block)
                self._ready_samples += len(block.audio)
        self._clock_s += samples / self._rate
        return self._take(min(samples, self._ready_samples))

    def _start(self, now_s: float) -> None:
        self._clock_s = now_s
        self.track.start()
        surplus_s = self._error_s(now_s)
        if surplus_s > _MAX_SURPLUS_S:
            self.track.move_cursor(self._target_cursor(now_s))
        elif not self._delay.adaptive:
            self._kept_surplus_s = max(surplus_s, 0)

    def _follow_clock(self, samples: int, now_s: float) -> None:
        read_s, behind_s = samples / self._rate, now_s - self._clock_s
        if abs(behind_s) > _CLOCK_JUMP_S:
            self._clock_s, behind_s = now_s, 0
        share = min(read_s / _CLOCK_SETTLES_S, 1)
        self._clock_s += share * behind_s
        reach_s = read_s + max(-behind_s, 0)
        self._delay.reach_s = max(reach_s, self._delay.reach_s * (1 - share / 4))

    def _error_s(self, play_s: float) -> float:
        """How much later than the target the sample at the cursor plays."""
        return play_s - self.track.cursor / self._rate - self._delay.target_s

    def _target_cursor(self, play_s: float) -> int:
        return round((play_s - self._delay.target_s) * self._rate)

    def _next(self, play_s: float, hurry: bool) -> Block:
        track, delay = self.track, self._delay
        if track.in_gap:
            self._steer_through_gap(play_s)
        error_s = self._error_s(play_s)
        track.stats.target_delay_ms = target_ms = 1000 * delay.delay_s
        track.stats.delay_ms = target_ms + 1000 * error_s
        block = track.render(play_s, hurry)
        if not track.in_gap:
            self._missing_since_s = None
        if track.done:
            return block
        beyond_s = error_s - delay.over_s
        if beyond_s > _MAX_SURPLUS_S and beyond_s > delay.ceiling_s - delay.target_s:
            return self._skip(block, play_s, hurry)
        if -delay.under_s <= error_s <= delay.over_s + self._kept_surplus_s:
            self._waiting_since_s = None
        elif not track.in_gap and play_s >= self._next_splice_s:
            return self._splice(block, play_s, error_s)
        return block

    def _steer_through_gap(self, play_s: float) -> None:
        """Change the delay where that is free: nothing is being heard that could be spoilt."""
        track, delay, head = self.track, self._delay, self.track.head
        error_s, wanted = self._error_s(play_s), self._target_cursor(play_s)
        if head is not None and head.position < track.cursor and not head.packet.end:
            if error_s < -delay.under_s:
                track.move_cursor(wanted)
                self._kept_surplus_s = 0.0
            if track.starved and head.position < track.cursor:
                self._meet_late_packet(head.position, play_s)
        elif not -delay.under_s <= error_s <= delay.over_s and track.is_pause():
            track.move_cursor(wanted if head is None else min(wanted, head.position))
            self._kept_surplus_s = 0.0

    def _meet_late_packet(self, position: int, play_s: float) -> None:
        """Go back to play it after all, or leave it to be discarded."""
        delay, since_s = self._delay, self._missing_since_s
        if since_s is None:
            # Past the limit, the whole backlog is let go: the cursor is still on target.
            if delay.adaptive and play_s - position / self._rate <= delay.ceiling_s:
                self.track.move_cursor(position)
            else:
                self._missing_since_s = play_s
        elif play_s - since_s > _MAX_MISSING_S:
            self.track.move_cursor(position)
            self._kept_surplus_s = min(max(self._error_s(play_s), 0), delay.reach_s)

    def _skip(self, old: Block, play_s: float, hurry: bool) -> Block:
        self.track.move_cursor(max(self._target_cursor(play_s), self.track.cursor))
        self._kept_surplus_s = 0.0
        new = self.track.render(play_s, hurry)
        overlap = min(len(old.audio), len(new.audio), round(_SKIP_FADE_S * self._rate))
        joint = splice.crossfade(old.audio[:overlap], new.audio[:overlap])
        return new._replace(audio=np.concatenate([joint, new.audio[overlap:]]))

    def _splice(self, block: Block, play_s: float, error_s: float) -> Block:
        track, delay = self.track, self._delay
        # Passing the target is fine, but passing the far edge of its band would call for undoing.
        room_s = abs(error_s) + (delay.under_s if error_s > 0 else delay.over_s)
        longest = round(min(splice.MAX_LAG_S, room_s) * self._rate)
        audio, concealed = block
        while len(audio) < 2 * longest and track.is_ready():
            more = track.render(play_s + len(audio) / self._rate, False)
            audio, concealed = np.concatenate([audio, more.audio]), concealed or more.concealed
        longest = min(longest, len(audio) // 2)
        shortest = min(round(splice.MIN_LAG_S * self._rate), longest // 2)
        if not shortest:
            return Block(audio, concealed)
        lag, likeness = splice.best_lag(audio, shortest, longest)
        if self._waiting_since_s is None:
            self._waiting_since_s = play_s
        can_wait = abs(error_s) < _SMALL_ERROR_S and play_s - self._waiting_since_s < _PATIENCE_S
        if likeness < _GOOD_LIKENESS and can_wait:
            self._next_splice_s = play_s + _RETRY_S
            return Block(audio, concealed)
        self._next_splice_s = play_s + _CATCH_UP_S * min(lag / self._rate / abs(error_s), 0.25)
        if error_s > 0:
            track.stats.removed_samples_for_acceleration += lag
            return Block(splice.shorten(audio, lag, longest), concealed)
        track.stats.inserted_samples_for_deceleration += lag
        return Block(splice.lengthen(audio, lag, longest), concealed)

    def _take(self, samples: int) -> Block:
        self._ready_samples -= samples
        self.track.stats.total_samples_received += samples
        parts, concealed = [], False
        while samples:
            block = self._ready.popleft()
            if len(block.audio) > samples:
                self._ready.appendleft(Block(block.audio[samples:], block.concealed))
            parts.append(block.audio[:samples])
            concealed |= block.concealed
            samples -= len(parts[-1])
        if len(parts) == 1:
            return Block(parts[0], concealed)
        return Block(np.concatenate([np.zeros((0, self.track.channels)), *parts]), concealed)
