"""The one rule for what is a loss, a copy, a late packet or a restart, and for jitter.

It needs no audio format, so streams that cannot be decoded are counted like any other. Sequence
numbers and timestamps decide, and arrival times only hasten a decision:

| A packet's number is | and its timestamp                 | so it is                             |
|----------------------|-----------------------------------|--------------------------------------|
| the next             | anything                          | new                                  |
| a little ahead       | leaves room for those between     | new, after a loss                    |
| in a hole            | lies as far back                  | late                                 |
| one that has come    | is the same                       | a copy                               |
| anything else        |                                   | a suspect, until the next one comes  |

A suspect that the next packet does not follow is a stray. One that it follows ends a long loss if
its timestamp has leapt as far as its number, and is else a restart, which loses nothing.
"""

import bisect
import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from transports.packet import wrapped_difference
from transports.rtp.clock import ClockRatio

# So many packets may be lost with no time passing, as the reports of a key go beside the audio.
# A suspect is also followed by a packet whose number is this near.
_FEW_PACKETS = 8
# A loss of up to so many is believed from one packet (RFC 3550, A.1).
_NEAR_PACKETS = 100
# A pause beside a loss may last this long. A new random timestamp falls in it once in 1000 times.
_PAUSE_TICKS = 2**22
_RECENT_PACKETS = 512  # whose timestamps are kept, to tell a copy from a reused number
# Old packets after this much quiet, or the first one this much later, may be a recording replayed.
_QUIET_S, _REPLAY_S = 0.2, 1.0
_SHORTEST_WAIT_S = 0.01  # for each lost packet, if the arrival time is to vouch for a long loss
# A change of transit is no jitter if it is this long and the timestamps have jumped, or if it ends
# a hold: one that the marker bit shows, or one that is too long for any network.
_JUMP_S, _MARKED_HOLD_S, _HOLD_S = 0.2, 1.0, 10.0
_LIVE_HOLES = 2048

T = TypeVar("T")


@dataclass(kw_only=True)
class ReceptionStats:
    """The counters that every receiver has. docs/counters.md says what each one counts."""

    packets_received: int = 0
    packets_lost: int = 0
    packets_discarded: int = 0
    packets_duplicated: int = 0
    packets_reordered: int = 0
    jitter: float = 0.0


@dataclass(slots=True)
class Heard(Generic[T]):
    """A packet's header, with whatever its receiver wants back once it has a place."""

    item: T
    sequence: int
    timestamp: int
    arrival_s: float
    clock_hz: int = 0  # 0 unless it is audio, whose timestamp says when it was sent
    ticks: int = 0  # how long its payload lasts, where that is known
    marked: bool = False
    index: int = 0  # its place, on an axis that neither wraps nor restarts


class Jitter:
    """RFC 3550's estimate (A.8), in seconds, with the sum and the worst of its `count` values."""

    def __init__(self) -> None:
        self.now_s = self.total_s = self.worst_s = 0.0
        self.count = 0

    def add(self, change_s: float) -> None:
        if change_s < _HOLD_S:
            self.now_s = now_s = self.now_s + (change_s - self.now_s) / 16
            self.total_s += now_s
            self.count += 1
            if now_s > self.worst_s:
                self.worst_s = now_s


class Holes:
    """The runs of indices that have not come, in order. Only the latest `most` are kept."""

    def __init__(self, most: float) -> None:
        self._starts, self._stops, self._most = array("q"), array("q"), most

    def lengths(self) -> list[int]:
        return [stop - start for start, stop in zip(self._starts, self._stops, strict=True)]

    def within(self, start: int, stop: int) -> list[range]:
        first, last = bisect.bisect(self._stops, start), bisect.bisect_left(self._starts, stop)
        runs = zip(self._starts[first:last], self._stops[first:last], strict=True)
        return [run for low, high in runs if (run := range(max(low, start), min(high, stop)))]

    def add(self, start: int, stop: int) -> None:
        if start < stop:
            at = bisect.bisect(self._starts, start)
            self._starts.insert(at, start)
            self._stops.insert(at, stop)
            if len(self._starts) > self._most:
                del self._starts[0], self._stops[0]

    def fill(self, index: int) -> None:
        at = bisect.bisect(self._starts, index) - 1
        start, stop = self._starts.pop(at), self._stops.pop(at)
        self.add(start, index)
        self.add(index + 1, stop)


class Reception(Generic[T]):
    """One stream's packets, numbered and counted. The caller counts `packets_received`.

    `notify` hears once of a clock that runs at the wrong ratio.
    """

    def __init__(
        self, stats: ReceptionStats, notify: Callable[[str], None], most_holes: float = _LIVE_HOLES
    ) -> None:
        self.holes, self.jitter, self.clock = Holes(most_holes), Jitter(), ClockRatio(0)
        self.bottom, self.top = 0, -1  # the lowest and the highest index
        self.suspect: Heard[T] | None = None
        self._stats, self._notify, self._told_of_clock = stats, notify, False
        self._timestamps = array("q", [-1]) * _RECENT_PACKETS
        self._top_sequence, self._heard_s = 0, -math.inf
        self._first: Heard[T]  # since the latest restart
        self._newest: Heard[T]  # the highest whose timestamp can be trusted to move on
        self._timed: Heard[T] | None = None  # the last audio to come
        self._last_step = self._packet_ticks = 0  # of the timestamps; the latter is steady

    def take(self, heard: Heard[T]) -> list[Heard[T]]:
        """What now has its `index`: nothing, this packet, or the suspect before it too."""
        after_quiet, self._heard_s = heard.arrival_s - self._heard_s > _QUIET_S, heard.arrival_s
        step = self.step_to(heard.sequence)
        if self.top < 0:
            return [self._restart(heard)]
        if self.suspect is not None and (taken := self._judge_suspect(heard, step)) is not None:
            return taken
        if step == 1 or (step > 1 and self._is_plain_loss(heard, step)):
            self._drop_suspect()
            return [self._advance(heard, step)]
        if step <= 0 and self._is_late(heard, step):
            return [self._fill(heard, self.top + step)]
        first = self._first
        is_replay = self.top + step == first.index and heard.arrival_s - first.arrival_s > _REPLAY_S
        if self._has_come(heard) and not (after_quiet or is_replay):
            self._stats.packets_duplicated += 1
        else:
            self._drop_suspect()
            self.suspect = heard
        return []

    def step_to(self, sequence: int) -> int:
        """How far a number, as it was sent, lies beyond the top."""
        return (sequence - self._top_sequence + 0x8000) % 0x10000 - 0x8000

    @property
    def following(self) -> int | None:
        """The number, as sent, that is due next. None while there is a suspect."""
        return None if self.suspect else (self._top_sequence + 1) % 2**16

    def all_came(self, after: int, before: int) -> bool:
        """Whether every index between these two has come."""
        if before - after <= 1:
            return True
        is_known = self.bottom <= after + 1 and before - 1 <= self.top
        return is_known and not self.holes.within(after + 1, before)

    def is_steady(self, ticks: int) -> bool:
        """Whether more packets of this length, stamped to match, would teach nothing new."""
        is_latest = self._timed is self._newest and self._newest.index == self.top
        is_even = 0 < self._packet_ticks <= ticks == self._last_step
        return is_latest and is_even and self.clock.ratio == 1

    def take_run(self, last: Heard[T], arrivals_s: Sequence[float]) -> None:
        """`take` for the next packets of a steady stream, up to `last`, at a part of the cost."""
        before_s, timestamp = self._newest.arrival_s, self._newest.timestamp
        packet_s, add_jitter = last.ticks / last.clock_hz, self.jitter.add
        for index, arrival_s in enumerate(arrivals_s, self.top + 1):
            timestamp += last.ticks
            self._timestamps[index % _RECENT_PACKETS] = timestamp & 0xFFFFFFFF
            add_jitter(abs(arrival_s - before_s - packet_s))
            before_s = arrival_s
        self.clock.observe(1.0)
        self.top = last.index = self.top + len(arrivals_s)
        self._newest = self._timed = last
        self._top_sequence, self._heard_s = last.sequence, before_s
        self._stats.jitter = self.jitter.now_s

    def _judge_suspect(self, heard: Heard[T], step: int) -> list[Heard[T]] | None:
        """What `heard` brings in if it repeats or follows the suspect, and else None."""
        suspect = self.suspect
        assert suspect is not None
        apart = wrapped_difference(heard.sequence, suspect.sequence, 16)
        if not apart and heard.timestamp == suspect.timestamp:
            self._stats.packets_duplicated += 1
            return []
        if not 0 < abs(apart) <= _FEW_PACKETS or step == 1:
            return None
        fits = self._is_plain_loss(heard, step) if step > 0 else self._is_late(heard, step)
        if fits and self.step_to(suspect.sequence) <= 0:
            return None
        self.suspect = None
        first, second = (suspect, heard) if apart > 0 else (heard, suspect)
        leap = self.step_to(first.sequence)
        if leap > 0 and (leap <= _FEW_PACKETS or self._leaves_room(first, leap)):
            if apart < 0:  # as they came, for the jitter and the count of late ones
                return [self._advance(suspect, leap - apart), self._fill(heard, self.top + apart)]
            return [self._advance(suspect, leap), self._advance(heard, apart)]
        return [self._restart(first), self._advance(second, abs(apart))]

    def _drop_suspect(self) -> None:
        if self.suspect is not None:
            if self._has_come(self.suspect):
                self._stats.packets_duplicated += 1
            else:
                self._stats.packets_discarded += 1
            self.suspect = None

    def _has_come(self, heard: Heard[T]) -> bool:
        step = self.step_to(heard.sequence)
        if step <= -_RECENT_PACKETS:
            return self._leaves_room(heard, step)
        known = self._timestamps[(self.top + step) % _RECENT_PACKETS]
        return step <= 0 and known == heard.timestamp % 2**32

    def _is_plain_loss(self, heard: Heard[T], step: int) -> bool:
        if step > _NEAR_PACKETS:
            waited_s = heard.arrival_s - self._newest.arrival_s
            return waited_s >= step * _SHORTEST_WAIT_S and self._leaves_room(heard, step)
        if step <= _FEW_PACKETS and abs(self._ticks_to(heard)) < _PAUSE_TICKS:
            return True
        return not heard.clock_hz or self._leaves_room(heard, step)

    def _is_late(self, heard: Heard[T], step: int) -> bool:
        index = self.top + step
        if index < self._first.index and self._first.index > 0:  # from before a restart
            return False
        if index >= self.bottom and not self.holes.within(index, index + 1):
            return False
        behind = self._newest.index - index
        is_near = behind <= (_FEW_PACKETS if heard.clock_hz else _NEAR_PACKETS)
        return is_near or self._leaves_room(heard, -behind)

    def _leaves_room(self, heard: Heard[T], step: int) -> bool:
        """Whether the timestamp has moved as far as `step` packets take, with any pause."""
        due = abs(step) * max(self._packet_ticks or self._last_step, 1)
        ticks = self._ticks_to(heard) if step > 0 else -self._ticks_to(heard)
        return due / 2 <= ticks <= 4 * due + _PAUSE_TICKS

    def _ticks_to(self, heard: Heard[T]) -> int:
        return (heard.timestamp - self._newest.timestamp + 2**31) % 2**32 - 2**31

    def _restart(self, heard: Heard[T]) -> Heard[T]:
        self._first, self._newest, self._timed = heard, heard, None
        return self._advance(heard, 1)

    def _advance(self, heard: Heard[T], step: int) -> Heard[T]:
        if step > 1:
            self.holes.add(self.top + 1, self.top + step)
            self._stats.packets_lost += step - 1
        self.top = heard.index = self.top + step
        self._top_sequence, newest = heard.sequence, self._newest
        if heard.clock_hz or not newest.clock_hz:
            if newest.index == heard.index - 1 and newest.clock_hz == heard.clock_hz:
                self._learn(newest, self._ticks_to(heard))
            self._newest = heard
        return self._note(heard)

    def _fill(self, heard: Heard[T], index: int) -> Heard[T]:
        if index < self.bottom:
            self.holes.add(index + 1, self.bottom)
            self._stats.packets_lost += self.bottom - index - 1
            self.bottom = index
        else:
            self.holes.fill(index)
            self._stats.packets_lost -= 1
        self._stats.packets_reordered += 1
        heard.index = index
        return self._note(heard)

    def _learn(self, before: Heard[T], step: int) -> None:
        """Take the timestamps' step from a packet to the very next."""
        if 0 < step == self._last_step and not 0 < self._packet_ticks <= step:
            self._packet_ticks = step
        if 0 < step < _PAUSE_TICKS:
            self._last_step = step
        if before.ticks and before.clock_hz:
            clock = self.clock
            clock.observe(step / before.ticks)
            if clock.ratio != 1 and clock.is_wrong and not self._told_of_clock:
                self._told_of_clock = True
                self._notify(str(clock))

    def _note(self, heard: Heard[T]) -> Heard[T]:
        if self.top - heard.index < _RECENT_PACKETS:
            self._timestamps[heard.index % _RECENT_PACKETS] = heard.timestamp % 2**32
        if not heard.clock_hz:
            return heard
        before, self._timed = self._timed, heard
        if heard.clock_hz != self.clock.clock_hz:
            self.clock, self._packet_ticks = ClockRatio(heard.clock_hz), 0
        elif before is not None:
            hertz = heard.clock_hz * self.clock.ratio
            ticks = (heard.timestamp - before.timestamp + 2**31) % 2**32 - 2**31
            change_s = abs(heard.arrival_s - before.arrival_s - ticks / hertz)
            if change_s > _JUMP_S:
                due = (heard.index - before.index) * (self._packet_ticks or self._last_step)
                has_jumped = abs(ticks - due) / hertz > _JUMP_S
                if has_jumped or (heard.marked and change_s >= _MARKED_HOLD_S):
                    return heard
            self.jitter.add(change_s)
            self._stats.jitter = self.jitter.now_s
        return heard
