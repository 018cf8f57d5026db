"""Puts a stream's packets on one unbroken axis of sequence numbers and sample positions.

Loss is counted by sequence number and audio is placed by timestamp. Both wrap, and both jump
when a sender restarts; the arrival time tells a jump from a real pause.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plc.model.samples import to_float
from plc.playout.stats import ReceiverStats
from transports.packet import Packet, is_marker, wrapped_difference

# Timestamps this close to the previous packet's end are rounding, not a gap or an overlap.
JOIN_S = 0.002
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
    """A placed packet. `audio` is float64 with NaN where lost, or None if all of it is."""

    sequence: int
    position: int
    end: int
    audio: np.ndarray | None
    masked: bool
    packet: Packet
    arrival_s: float


class _Mark(NamedTuple):
    """The newest packet that had a position."""

    sequence: int
    timestamp: int
    position: int
    samples: int
    arrival_s: float


class Timeline:
    def __init__(self, sample_rate: int, stats: ReceiverStats) -> None:
        self._rate, self._stats = sample_rate, stats
        self.packet_samples = sample_rate // 50  # the size that packets have had lately
        self.top = -1  # the highest sequence number, on our axis
        self._bottom = self._top_as_sent = 0
        self._top_arrival_s = 0.0
        self._seen: set[int] = set()
        self._mark: _Mark | None = None
        self._suspect: tuple[Packet, float] | None = None
        self._transit_s: float | None = None
        self._previous_samples = 0

    def place(self, packet: Packet, arrival_s: float) -> list[Entry]:
        """What is now known to belong in the buffer: nothing, this packet, or one before too."""
        self._stats.packets_received += not (packet.lost is True or is_marker(packet))
        return self._place(packet, arrival_s)

    def all_came(self, after: int, before: int) -> bool:
        """Whether no packet is missing between these two sequence numbers."""
        return all(sequence in self._seen for sequence in range(after + 1, before))

    def is_behind(self, packet: Packet) -> bool:
        """Whether `packet` is one of the recent ones, late or repeated."""
        step = wrapped_difference(packet.sequence, self._top_as_sent, 16)
        most = max(_MAX_LATE_PACKETS, _MAX_LATE_S * self._rate / self.packet_samples)
        return -min(most, _REMEMBERED_PACKETS) < step <= 0

    def _place(self, packet: Packet, arrival_s: float) -> list[Entry]:
        if not self._seen:
            return self._admit(packet, arrival_s, 0)
        sequence = self.top + wrapped_difference(packet.sequence, self._top_as_sent, 16)
        suspect, self._suspect = self._suspect, None
        if self._is_in_step(packet, arrival_s, sequence):
            self._stats.packets_discarded += suspect is not None
            return self._admit(packet, arrival_s, sequence)
        step = wrapped_difference(packet.sequence, suspect[0].sequence, 16) if suspect else 0
        if suspect and 0 < step <= _CONFIRMING_PACKETS:
            return self._resynchronise(*suspect) + self._place(packet, arrival_s)
        self._stats.packets_discarded += suspect is not None
        self._suspect = (packet, arrival_s)
        return []

    def _is_in_step(self, packet: Packet, arrival_s: float, sequence: int) -> bool:
        waited_s = arrival_s - self._top_arrival_s
        if sequence <= self.top:
            # Old numbers after a pause are a sender that started again, more likely than copies.
            return self.is_behind(packet) and not (sequence in self._seen and waited_s > _LEAD_S)
        missing = sequence - self.top - 1
        if missing * self.packet_samples / self._rate > waited_s + _MAX_LEAD_S:
            return False
        untimed = packet.audio is None or self._mark is None
        return not missing or untimed or self._is_timely(packet, arrival_s, sequence)

    def _is_timely(self, packet: Packet, arrival_s: float, sequence: int) -> bool:
        """Whether the timestamp of a packet after the mark can be believed."""
        assert self._mark is not None
        lead_s = min((sequence - self._mark.sequence) * _LEAD_S, _MAX_LEAD_S)
        waited_s = max(arrival_s - self._mark.arrival_s, 0)
        return -JOIN_S <= self._gap(packet) / self._rate <= waited_s + lead_s

    def _gap(self, packet: Packet) -> int:
        assert self._mark is not None
        return wrapped_difference(packet.timestamp, self._mark.timestamp, 32) - self._mark.samples

    def _resynchronise(self, packet: Packet, arrival_s: float) -> list[Entry]:
        missing = wrapped_difference(packet.sequence, self._top_as_sent, 16) - 1
        if self._mark is not None and missing > 0:
            gap, due = self._gap(packet), missing * self.packet_samples
            most_s = arrival_s - self._mark.arrival_s + _CONFIRMED_LEAD_S
            if due / 2 <= gap <= min(2 * due, most_s * self._rate):  # both agree on a long loss
                position = self._mark.position + self._mark.samples + gap
                return self._admit(packet, arrival_s, self.top + 1 + missing, position)
        return self._admit(packet, arrival_s, self.top + 1)

    def _admit(
        self, packet: Packet, arrival_s: float, sequence: int, position: int | None = None
    ) -> list[Entry]:
        if sequence in self._seen:
            self._stats.packets_duplicated += 1
            return []
        self._count(packet, arrival_s, sequence)
        if packet.audio is None:
            return []
        if position is None and (position := self._position(packet, arrival_s, sequence)) is None:
            self._stats.packets_discarded += 1
            return []
        samples = packet.samples
        if self._mark is None or sequence > self._mark.sequence:
            self._mark = _Mark(sequence, packet.timestamp, position, samples, arrival_s)
        if samples:
            self._measure(samples, arrival_s - position / self._rate)
        return [Entry(sequence, position, position + samples, *_audio(packet), packet, arrival_s)]

    def _count(self, packet: Packet, arrival_s: float, sequence: int) -> None:
        stats = self._stats
        stats.packets_lost += packet.lost is True
        stats.packets_concealed_upstream += packet.concealed
        if sequence > self.top:
            stats.packets_lost += sequence - self.top - 1
            self.top, self._top_as_sent, self._top_arrival_s = sequence, packet.sequence, arrival_s
        else:
            stats.packets_reordered += 1
            stats.packets_lost += max(self._bottom - sequence, 0) - 1
            self._bottom = min(self._bottom, sequence)
        self._seen.add(sequence)
        if len(self._seen) > 2 * _REMEMBERED_PACKETS:
            self._seen = {seen for seen in self._seen if seen > self.top - _REMEMBERED_PACKETS}

    def _position(self, packet: Packet, arrival_s: float, sequence: int) -> int | None:
        mark = self._mark
        if mark is None:
            return 0
        step = self._gap(packet) + mark.samples
        if sequence < mark.sequence:
            believed = -(_MAX_LATE_S + _CONFIRMED_LEAD_S) * self._rate <= step <= 0
            return mark.position + step if believed else None
        if self._is_timely(packet, arrival_s, sequence):
            return mark.position + step
        waited = round((arrival_s - mark.arrival_s) * self._rate)
        paused = waited > mark.samples + _LEAD_S * self._rate
        return mark.position + (waited if paused else mark.samples)

    def _measure(self, samples: int, transit_s: float) -> None:
        # The larger of two, since some senders follow each full packet with a short rest.
        self.packet_samples, self._previous_samples = max(samples, self._previous_samples), samples
        if self._transit_s is not None:  # RFC 3550, A.8
            self._stats.jitter += (abs(transit_s - self._transit_s) - self._stats.jitter) / 16
        self._transit_s = transit_s


def _audio(packet: Packet) -> tuple[np.ndarray | None, bool]:
    """A private copy of the samples, and whether only some of them are lost."""
    if packet.lost is True or packet.audio is None:
        return None, False
    audio = to_float(packet.audio)
    if packet.silence:
        return np.zeros_like(audio), False
    if packet.lost is False or not packet.lost.any():
        return (audio if np.isfinite(audio).all() else None), False
    if packet.lost.all() or not np.isfinite(audio[~packet.lost]).all():
        return None, False
    audio[packet.lost] = np.nan
    return audio, True
