"""Gives a stream's packets their positions on one unbroken axis of samples.

`Reception` has put them in order and counted the losses. Audio is placed by timestamp, unless that
has jumped: the arrival time, or the numbers of lost packets, must account for a skip.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from plc.playout.stats import ReceiverStats
from transports.packet import Message, wrapped_difference
from transports.rtp.reception import Heard, Reception

# Timestamps this close to the previous packet's end are rounding, not a gap or an overlap.
JOIN_S = 0.002
# Some senders stamp packets with the time of sending. A skip shorter than a packet, and than
# this, is therefore no pause. For a while after one, holes too are taken for whole packets.
_MAX_UNEVEN_S, _UNEVEN_PACKETS = 0.04, 50
# How far a timestamp may run ahead of the arrival clock and be believed: for the packet itself,
# and again for each missing packet before it, up to `MAX_LEAD_S`.
LEAD_S, MAX_LEAD_S = 0.2, 1.2
# The same for a loss that the numbers bear out. More would keep a listener waiting through it.
_LIVE_LOSS_S = 5.0
_MAX_LATE_S, _MAX_LATE_PACKETS = 2.0, 100  # whichever is more; RFC 3550 suggests the 100


def log_notice(message: str) -> None:
    logging.getLogger("plc").warning("a stream: %s", message)


@dataclass(slots=True, eq=False)
class Entry:
    """A message at its place on the axis."""

    sequence: int
    position: int
    end: int
    message: Message


class Timeline:
    """The places of one stream's messages.

    `longest_loss_s` is the longest loss that keeps its length with no arrival time to show it.
    """

    def __init__(
        self, sample_rate: int, stats: ReceiverStats, notify: Callable[[str], None] = log_notice
    ) -> None:
        self._rate, self._stats = sample_rate, stats
        self.reception = Reception[Message](stats, notify)
        self.packet_samples = sample_rate // 50  # the size that packets have had lately
        self.longest_loss_s = _LIVE_LOSS_S
        self._newest: Entry | None = None
        self._slip = 0  # how far the newest lies beyond where its timestamp would have it
        self._previous_samples = 0
        self._uneven_until: float = float("-inf")  # a sequence number

    def place(self, message: Message, foreign_hz: int = 0) -> list[Entry]:
        """What is now known to belong in the buffer: nothing, this packet, or one before too.

        `foreign_hz` is the clock of audio that could not be read, and is only counted.
        """
        if self._goes_on_steadily(message):  # as nearly all do
            return [self.place_run(message, (message.arrival_s,))]
        samples, stats = message.samples, self._stats
        if message.lost is not True and not message.recovered:
            stats.packets_received += bool(samples) or not message.is_marker
        clock_hz = self._rate if samples and not message.recovered else foreign_hz
        header = (message.sequence, message.timestamp, message.arrival_s, clock_hz, samples)
        entries = []
        for heard in self.reception.take(Heard(message, *header, message.starts)):
            message = heard.item
            if message.lost is True or message.recovered:
                stats.packets_lost += 1
                stats.packets_reordered -= message.recovered and heard.index < self.reception.top
            stats.packets_concealed_upstream += message.concealed
            if message.payload is not None:
                entries.append(self._enter(message, heard.index))
        return entries

    def place_run(self, last: Message, arrivals_s: Sequence[float]) -> Entry:
        """Place packets that are all like the newest one and follow it exactly, up to `last`."""
        assert self._newest is not None
        header = (last.sequence, last.timestamp, last.arrival_s, self._rate, last.samples)
        self.reception.take_run(Heard(last, *header), arrivals_s)
        self._stats.packets_received += len(arrivals_s)
        end = self._newest.end + last.samples * len(arrivals_s)
        self._newest, self._slip = Entry(self.reception.top, end - last.samples, end, last), 0
        self.packet_samples = self._previous_samples = last.samples
        return self._newest

    def is_behind(self, message: Message) -> bool:
        """Whether `message` is one of the recent ones, late or repeated."""
        most = max(_MAX_LATE_PACKETS, _MAX_LATE_S * self._rate / self.packet_samples)
        return -most < self.reception.step_to(message.sequence) <= 0

    def gap(self, before: Message, after: Message) -> int:
        """The samples between two messages, by their timestamps."""
        ticks = wrapped_difference(after.timestamp, before.timestamp, 32)
        return round(ticks / self.reception.clock.ratio) - before.samples

    def _goes_on_steadily(self, message: Message) -> bool:
        """Whether `message` is plain audio, just like the newest, and follows it exactly."""
        newest, reception, samples = self._newest, self.reception, message.samples
        return (
            newest is not None
            and newest.sequence == reception.top
            and message.sequence % 2**16 == reception.following
            and (message.timestamp - newest.message.timestamp) % 2**32 == samples
            and samples == newest.message.samples
            and message.payload is not None
            and message.lost is False
            and not (message.recovered or message.concealed or message.starts)
            and reception.is_steady(samples)
        )

    def _enter(self, message: Message, sequence: int) -> Entry:
        newest, samples, position, slip = self._newest, message.samples, 0, 0
        if newest is not None:
            gap = self.gap(newest.message, message)
            position = newest.end
            if gap or sequence != newest.sequence + 1:
                position += self._believed_gap(newest, message, sequence, gap)
                slip = position - newest.end - gap
        entry = Entry(sequence, position, position + samples, message)
        if newest is None or sequence > newest.sequence:
            self._newest, self._slip = entry, slip
        if samples:
            # The larger of two, since some senders follow each full packet with a short rest.
            previous, self._previous_samples = self._previous_samples, samples
            self.packet_samples = samples if samples > previous else previous
        return entry

    def _believed_gap(self, newest: Entry, message: Message, sequence: int, gap: int) -> int:
        """How far after the newest packet's end `message` belongs, whose timestamp says `gap`."""
        between, rate = sequence - newest.sequence - 1, self._rate
        due = between * self.packet_samples
        if abs(gap - self._slip - due) < abs(gap - due) - _MAX_UNEVEN_S * rate:
            gap -= self._slip  # the newest packet's timestamp alone was wild
        gap = self._evened(newest, sequence, gap)
        if between < 0:
            is_past = 2 * due - _LIVE_LOSS_S * rate <= gap <= -newest.message.samples
            return gap if is_past else due
        holes = self.reception.holes.within(newest.sequence + 1, sequence)
        lost = sum(map(len, holes)) * self.packet_samples
        waited = round((message.arrival_s - newest.message.arrival_s) * rate)
        lead = min((between + 1) * LEAD_S, MAX_LEAD_S) * rate
        if -JOIN_S * rate <= gap <= waited + max(lead, min(2 * lost, self.longest_loss_s * rate)):
            return gap
        if waited > newest.message.samples + LEAD_S * rate:
            return waited - newest.message.samples
        return lost if lost <= lead else 0

    def _evened(self, newest: Entry, sequence: int, gap: int) -> int:
        """`gap`, less what is only an uneven timestamp."""
        size, between = newest.message.samples, sequence - newest.sequence - 1
        miss, most = abs(gap - between * size), min(size, _MAX_UNEVEN_S * self._rate)
        if between == 0 and 0 < miss < most:
            self._uneven_until = sequence + _UNEVEN_PACKETS
        if sequence > self._uneven_until:
            return gap
        if between > 0 and self.reception.all_came(newest.sequence, sequence):
            return 0 if abs(gap) < most else gap  # the packets between them had no audio
        return between * size if miss < most * (1 if between else 2) else gap
