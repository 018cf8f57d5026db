"""Plays one stream to a listener: a steady flow of samples, held near the target delay."""

import math

import numpy as np

from plc.playout import splice
from plc.playout.block import Block, BlockQueue, join
from plc.playout.buffer import BUFFERING, DONE, DRAINING, PLAYING, STARVED, JitterBuffer
from plc.playout.delay import AdaptiveDelay, DelayLimits, FixedDelay
from transports.packet import Message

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


class PacedPlayout:
    """The timing of one `JitterBuffer`, for a caller who reads at a steady rate."""

    def __init__(self, buffer: JitterBuffer, limits: DelayLimits) -> None:
        self.buffer = buffer
        self._rate = buffer.rate
        self._delay = AdaptiveDelay(limits) if limits.delay_ms is None else FixedDelay(limits)
        self._ready = BlockQueue()
        self._clock_s = 0.0
        self._kept_surplus_s = 0.0
        self._missing_since_s: float | None = None  # since when packets come, but too late
        self._next_splice_s = -math.inf
        self._waiting_since_s: float | None = None

    @property
    def played_out(self) -> bool:
        return self.buffer.state is DONE and not self._ready.samples

    def push(self, message: Message) -> None:
        buffer, delay = self.buffer, self._delay
        for entry in buffer.push(message):
            delay.packet_s = buffer.timeline.packet_samples / self._rate
            message = entry.message
            # An end marker is sent early, and so says nothing about the network.
            if message.samples or not message.end or delay.floor_s == math.inf:
                delay.observe(message.arrival_s - entry.position / self._rate, message.arrival_s)

    def start_s(self, read_samples: int) -> float | None:
        """When the first sample is due, for a caller who will read this many at a time."""
        head = self.buffer.head
        if head is None:
            return None
        self._delay.reach_s = self._delay.read_s = read_samples / self._rate
        return head.position / self._rate + self._delay.target_s

    def read(self, samples: int, now_s: float, hurry: bool = False) -> Block | None:
        """The audio that starts to play at `now_s`; fewer samples, or none, once played out."""
        buffer, ready = self.buffer, self._ready
        if buffer.activity is BUFFERING:
            self._start(now_s)
        self._follow_clock(samples, now_s)
        while ready.samples < samples and buffer.state is not DONE:
            ready.add(self._next(self._clock_s + ready.samples / self._rate, hurry))
        self._clock_s += samples / self._rate
        samples = samples if samples < ready.samples else ready.samples
        buffer.stats.total_samples_received += samples
        return ready.take(samples) if samples else None

    def _start(self, now_s: float) -> None:
        self._clock_s = now_s
        self.buffer.start()
        surplus_s = self._error_s(now_s)
        if surplus_s - self._delay.lead_s > _MAX_SURPLUS_S:
            self.buffer.move_cursor(self._target_cursor(now_s - self._delay.lead_s))
        elif not self._delay.adaptive:
            self._kept_surplus_s = min(max(surplus_s, 0), _MAX_SURPLUS_S)

    def _follow_clock(self, samples: int, now_s: float) -> None:
        read_s, behind_s = samples / self._rate, now_s - self._clock_s
        if not -_CLOCK_JUMP_S <= behind_s <= _CLOCK_JUMP_S:
            self._clock_s, behind_s = now_s, 0
        share = read_s / _CLOCK_SETTLES_S if read_s < _CLOCK_SETTLES_S else 1
        self._clock_s += share * behind_s
        reach_s = read_s - behind_s if behind_s < 0 else read_s
        remembered_s = self._delay.reach_s * (1 - share / 4)
        self._delay.reach_s = reach_s if reach_s > remembered_s else remembered_s

    def _error_s(self, play_s: float) -> float:
        """How much later than the target the sample at the cursor plays."""
        return play_s - self.buffer.cursor / self._rate - self._delay.target_s

    def _target_cursor(self, play_s: float) -> int:
        return round((play_s - self._delay.target_s) * self._rate)

    def _next(self, play_s: float, hurry: bool) -> Block:
        buffer, delay = self.buffer, self._delay
        if buffer.activity is not PLAYING:
            self._steer_through_gap(play_s)
        delay_s = delay.delay_s
        error_s = play_s - buffer.cursor / self._rate - delay.floor_s - delay_s
        buffer.stats.target_delay_ms = 1000 * delay_s
        buffer.stats.delay_ms = 1000 * (delay_s + error_s)
        block = buffer.render(play_s, hurry)
        if buffer.activity is PLAYING:
            self._missing_since_s = None
        if -delay.under_s <= error_s <= delay.over_s + self._kept_surplus_s:
            self._waiting_since_s = None
            if not delay.runs_ahead:
                delay.lead_s = 0.0
            return block
        if buffer.state is DONE or (error_s > 0 and delay.runs_ahead):
            return block
        # Only audio that is in hand can be skipped, and none that was sent ahead of its time.
        in_hand_s = buffer.buffered_samples / self._rate
        beyond_s = error_s - delay.lead_s - delay.over_s
        if (
            min(beyond_s, in_hand_s) > _MAX_SURPLUS_S
            and beyond_s > delay.ceiling_s - delay.target_s
        ):
            return self._skip(block, play_s - max(delay.lead_s, error_s - in_hand_s), hurry)
        starving = error_s > _SMALL_ERROR_S and not in_hand_s
        if buffer.activity is PLAYING and play_s >= self._next_splice_s and not starving:
            return self._splice(block, play_s, error_s)
        return block

    def _steer_through_gap(self, play_s: float) -> None:
        """Change the delay where that is free: nothing is being heard that could be spoilt."""
        buffer, delay, head = self.buffer, self._delay, self.buffer.head
        error_s, wanted = self._error_s(play_s), self._target_cursor(play_s)
        if head is not None and head.position < buffer.cursor and not head.message.end:
            if error_s < -delay.under_s:
                buffer.move_cursor(wanted)
                self._kept_surplus_s = 0.0
            if buffer.activity is STARVED and head.position < buffer.cursor:
                self._meet_late_packet(head.position, play_s)
        elif head and buffer.state is DRAINING and error_s - delay.lead_s > _MAX_SURPLUS_S:
            # The time of this gap has passed, and another stream may be waiting.
            buffer.move_cursor(max(min(wanted, head.position), buffer.cursor))
        elif -delay.under_s <= error_s <= delay.over_s or delay.runs_ahead:
            return
        elif buffer.is_pause():
            buffer.move_cursor(wanted if head is None else min(wanted, head.position))
            self._kept_surplus_s = 0.0

    def _meet_late_packet(self, position: int, play_s: float) -> None:
        """Go back to play it after all, or leave it to be discarded."""
        buffer, delay, since_s = self.buffer, self._delay, self._missing_since_s
        # Past the limit a backlog is let go. A slow sender has none, and its audio is all there is.
        within_limit = play_s - position / self._rate <= delay.ceiling_s
        no_backlog = buffer.buffered_samples <= 2 * buffer.timeline.packet_samples
        if delay.runs_ahead or (delay.adaptive and (no_backlog or (within_limit and not since_s))):
            buffer.move_cursor(position)
        elif since_s is None:
            self._missing_since_s = play_s
        elif play_s - since_s > _MAX_MISSING_S:
            buffer.move_cursor(position)
            self._kept_surplus_s = min(max(self._error_s(play_s), 0), delay.reach_s)

    def _skip(self, old: Block, play_s: float, hurry: bool) -> Block:
        self.buffer.move_cursor(max(self._target_cursor(play_s), self.buffer.cursor))
        self._kept_surplus_s = 0.0
        new = self.buffer.render(play_s, hurry)
        overlap = min(old.samples, new.samples, round(_SKIP_FADE_S * self._rate))
        joint = splice.crossfade(old.audio[:overlap], new.audio[:overlap])
        return new.with_audio(np.concatenate([joint, new.audio[overlap:]]))

    def _splice(self, block: Block, play_s: float, error_s: float) -> Block:
        buffer, delay = self.buffer, self._delay
        # Passing the target is fine, but passing the far edge of its band would call for undoing.
        room_s = abs(error_s) + (delay.under_s if error_s > 0 else delay.over_s)
        longest = round(min(splice.MAX_LAG_S, room_s) * self._rate)
        blocks, samples = [block], block.samples
        while samples < 2 * longest and buffer.is_ready():
            blocks.append(buffer.render(play_s + samples / self._rate, False))
            samples += blocks[-1].samples
        block, longest = join(blocks), min(longest, samples // 2)
        shortest = min(round(splice.MIN_LAG_S * self._rate), longest // 2)
        if not shortest:
            return block
        lag, likeness = splice.best_lag(block.audio, shortest, longest)
        if self._waiting_since_s is None:
            self._waiting_since_s = play_s
        can_wait = abs(error_s) < _SMALL_ERROR_S and play_s - self._waiting_since_s < _PATIENCE_S
        if likeness < _GOOD_LIKENESS and can_wait:
            self._next_splice_s = play_s + _RETRY_S
            return block
        self._next_splice_s = play_s + _CATCH_UP_S * min(lag / self._rate / abs(error_s), 0.25)
        if error_s > 0:
            buffer.stats.removed_samples_for_acceleration += lag
            return block.with_audio(splice.shorten(block.audio, lag, longest))
        buffer.stats.inserted_samples_for_deceleration += lag
        return block.with_audio(splice.lengthen(block.audio, lag, longest))
