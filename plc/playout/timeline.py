"""Puts a stream's packets on one unbroken axis of sequence numbers and sample positions.

This is the one rule for what is a loss, a pause, a restart or a late packet. Loss is counted by
sequence number and audio is placed by timestamp. Both wrap, and both jump when a sender restarts;
the arrival time tells a jump from a real pause.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from plc.playout.stats import ReceiverStats
from transports.packet import Message, wrapped_difference

# Timestamps this close to the previous packet's end are rounding, not a gap or an overlap.
JOIN_S = 0.002
# Some senders stamp packets with the time of sending. A skip shorter than a packet, and than
# this, is therefore no pause. For a while after one, holes too are taken for whole packets.
_MAX_UNEVEN_S, _UNEVEN_PACKETS = 0.04, 50
# How far a timestamp may run ahead of the arrival clock and be believed: for the packet itself,
# and again for each missing packet before it, up to `_MAX_LEAD_S`.
_LEAD_S, _MAX_LEAD_S = 0.2, 1.2
# The same, once a second packet has confirmed the first.
_CONFIRMED_LEAD_S = 5.0
_MAX_LATE_S, _MAX_LATE_PACKETS = 2.0, 100  # whichever is more; RFC 3550 suggests the 100
_CONFIRMING_PACKETS = 8
_REMEMBERED_PACKETS = 2048


@dataclass(slots=True, eq=False)
class Entry:
    """A message at its place on the axis."""

    sequence: int
    position: int
    end: int
    message: Message


class Timeline:
    """`trusted_s` is the longest pause or loss that is believed with no arrival time to show it."""

    def __init__(self, sample_rate: int, stats: ReceiverStats, trusted_s: float = 0.0) -> None:
        self._rate, self._stats, self._trusted_s = sample_rate, stats, trusted_s
        self.packet_samples = sample_rate // 50  # the size that packets have had lately
        self.top = -1  # the highest sequence number, on our axis
        self._bottom = self._top_as_sent = 0
        self._top_arrival_s = 0.0
        self._missing: set[int] = set()
        self._newest: Entry | None = None
        self._suspect: Message | None = None
        self._transit_s: float | None = None
        self._previous_samples = 0
        self._uneven_until: float = float("-inf")  # a sequence number

    def place(self, message: Message) -> list[Entry]:
        """What is now known to belong in the buffer: nothing, this packet, or one before too."""
        newest, samples = self._newest, message.samples
        if (
            newest is not None
            and (message.sequence - self._top_as_sent) % 2**16 == 1
            and (message.timestamp - newest.message.timestamp) % 2**32 == newest.message.samples
            and samples
            and message.lost is False
            and not message.recovered
            and self._suspect is None
        ):  # the very next packet, as nearly all are
            self._stats.packets_received += 1
            return self._admit(message, self.top + 1, newest.end)
        self._stats.packets_received += not (
            message.lost is True or message.recovered or message.is_marker
        )
        return self._place(message)

    def place_run(self, last: Message, arrivals_s: Sequence[float]) -> Entry:
        """Place packets that are all like the newest one and follow it exactly, up to `last`."""
        assert self._newest is not None and self._transit_s is not None
        position, before_s, jitter = self._newest.position, self._transit_s, self._stats.jitter
        samples, rate = last.samples, self._rate
        for arrival_s in arrivals_s[:-1]:
            position += samples
            transit_s = arrival_s - position / rate
            jitter += (abs(transit_s - before_s) - jitter) / 16
            before_s = transit_s
        self._stats.jitter, self._transit_s = jitter, before_s
        self._stats.packets_received += len(arrivals_s)
        self.top += len(arrivals_s) - 1
        return self._admit(last, self.top + 1, position + samples)[0]

    @property
    def following(self) -> int | None:
        """The sequence number, as sent, that is due next. None while a restart is suspected."""
        return None if self._suspect else (self._top_as_sent + 1) % 2**16

    def missing(self, after: int, before: int) -> list[int]:
        """The numbers between these two that have not come, as far back as they are remembered."""
        first = max(after + 1, before - _REMEMBERED_PACKETS)
        return [sequence for sequence in range(first, before) if not self._came(sequence)]

    def all_came(self, after: int, before: int) -> bool:
        return all(map(self._came, range(before - 1, after, -1)))

    def is_behind(self, message: Message) -> bool:
        """Whether `message` is one of the recent ones, late or repeated."""
        step = wrapped_difference(message.sequence, self._top_as_sent, 16)
        most = max(_MAX_LATE_PACKETS, _MAX_LATE_S * self._rate / self.packet_samples)
        return -min(most, _REMEMBERED_PACKETS) < step <= 0

    def _came(self, sequence: int) -> bool:
        return self._bottom <= sequence <= self.top and sequence not in self._missing

    def _place(self, message: Message) -> list[Entry]:
        if self.top < 0:
            return self._admit(message, 0)
        sequence = self.top + wrapped_difference(message.sequence, self._top_as_sent, 16)
        suspect, self._suspect = self._suspect, None
        if self._is_in_step(message, sequence):
            self._stats.packets_discarded += suspect is not None
            return self._admit(message, sequence)
        step = wrapped_difference(message.sequence, suspect.sequence, 16) if suspect else 0
        if suspect and 0 < step <= _CONFIRMING_PACKETS:
            return self._resynchronise(suspect) + self._place(message)
        self._stats.packets_discarded += suspect is not None
        self._suspect = message
        return []

    def _is_in_step(self, message: Message, sequence: int) -> bool:
        waited_s = message.arrival_s - self._top_arrival_s
        untimed = message.payload is None or self._newest is None
        if sequence <= self.top:
            if not self._came(sequence):
                return self.is_behind(message)
            # Old numbers after a pause, or with new timestamps, are a sender that started again.
            is_copy = waited_s <= _LEAD_S and (untimed or self._is_in_the_past(message))
            return is_copy and self.is_behind(message)
        missing = sequence - self.top - 1
        if missing * self.packet_samples / self._rate > waited_s + _MAX_LEAD_S:
            return False
        return not missing or untimed or self._is_timely(message, sequence)

    def _is_timely(self, message: Message, sequence: int) -> bool:
        """Whether the timestamp of a packet after the newest can be believed."""
        assert self._newest is not None
        lead_s = min((sequence - self._newest.sequence) * _LEAD_S, _MAX_LEAD_S)
        waited_s = max(message.arrival_s - self._newest.message.arrival_s, self._trusted_s)
        return -JOIN_S <= self._gap(message) / self._rate <= waited_s + lead_s

    def _is_in_the_past(self, message: Message) -> bool:
        assert self._newest is not None
        step_s = (self._gap(message) + self._newest.message.samples) / self._rate
        return -(_MAX_LATE_S + _CONFIRMED_LEAD_S + self._trusted_s) <= step_s <= 0

    def _gap(self, message: Message) -> int:
        assert self._newest is not None
        newest = self._newest.message
        return wrapped_difference(message.timestamp, newest.timestamp, 32) - newest.samples

    def _resynchronise(self, message: Message) -> list[Entry]:
        missing = wrapped_difference(message.sequence, self._top_as_sent, 16) - 1
        if self._newest is not None and missing > 0:
            gap, due = self._gap(message), missing * self.packet_samples
            waited_s = max(message.arrival_s - self._newest.message.arrival_s, self._trusted_s)
            if due / 2 <= gap <= min(2 * due, (waited_s + _CONFIRMED_LEAD_S) * self._rate):
                # Both numbers agree on a long loss.
                return self._admit(message, self.top + 1 + missing, self._newest.end + gap)
        return self._admit(message, self.top + 1)

    def _admit(self, message: Message, sequence: int, position: int | None = None) -> list[Entry]:
        stats = self._stats
        if sequence > self.top:
            if sequence > self.top + 1:
                self._miss(self.top + 1, sequence)
            self.top, self._top_as_sent = sequence, message.sequence
            self._top_arrival_s = message.arrival_s
        elif self._came(sequence):
            stats.packets_duplicated += 1
            return []
        else:
            stats.packets_reordered += not message.recovered
            self._count_late(sequence)
        stats.packets_lost += message.lost is True or message.recovered
        stats.packets_concealed_upstream += message.concealed
        if message.payload is None:
            return []
        if position is None and (position := self._position(message, sequence)) is None:
            stats.packets_discarded += 1
            return []
        samples = message.samples
        entry = Entry(sequence, position, position + samples, message)
        if self._newest is None or sequence > self._newest.sequence:
            self._newest = entry
        if samples:
            # The larger of two, since some senders follow each full packet with a short rest.
            previous, self._previous_samples = self._previous_samples, samples
            self.packet_samples = samples if samples > previous else previous
            transit_s = message.arrival_s - position / self._rate
            if self._transit_s is not None:  # RFC 3550, A.8
                stats.jitter += (abs(transit_s - self._transit_s) - stats.jitter) / 16
            self._transit_s = transit_s
        return [entry]

    def _miss(self, first: int, stop: int) -> None:
        self._stats.packets_lost += stop - first
        self._missing.update(range(max(first, stop - _REMEMBERED_PACKETS), stop))
        if len(self._missing) > 2 * _REMEMBERED_PACKETS:
            self._missing = {each for each in self._missing if each > stop - _REMEMBERED_PACKETS}

    def _count_late(self, sequence: int) -> None:
        if sequence < self._bottom:
            self._miss(sequence, self._bottom)
            self._bottom = sequence
        self._stats.packets_lost -= 1
        self._missing.discard(sequence)

    def _position(self, message: Message, sequence: int) -> int | None:
        newest = self._newest
        if newest is None:
            return 0
        if sequence < newest.sequence:
            believed = self._is_in_the_past(message)
            return newest.end + self._evened(message, sequence) if believed else None
        gap = self._evened(message, sequence)
        if self._is_timely(message, sequence):
            return newest.end + gap
        waited = round((message.arrival_s - newest.message.arrival_s) * self._rate)
        paused = waited > newest.message.samples + _LEAD_S * self._rate
        return newest.position + waited if paused else newest.end

    def _evened(self, message: Message, sequence: int) -> int:
        """The gap after the newest packet, less what is only an uneven timestamp."""
        assert self._newest is not None
        gap, size = self._gap(message), self._newest.message.samples
        between = sequence - self._newest.sequence - 1
        miss, most = abs(gap - between * size), min(size, _MAX_UNEVEN_S * self._rate)
        if between == 0 and 0 < miss < most:
            self._uneven_until = sequence + _UNEVEN_PACKETS
        if sequence > self._uneven_until:
            return gap
        if between > 0 and self.all_came(self._newest.sequence, sequence):
            return 0 if abs(gap) < most else gap  # the packets between them had no audio
        return between * size if miss < most * (1 if between else 2) else gap
