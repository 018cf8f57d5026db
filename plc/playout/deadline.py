"""Says when a stream's next packet is so overdue that it had better be made."""

import math

from plc.playout.timeline import Entry
from transports.rtp.reception import Reception

# The deadline holds for so many packets after a loss. A newer hole may still be a late packet.
_WARY_PACKETS, _SETTLED_PACKETS = 500, 4
# Packets are made for this long, by when the engine has faded to silence.
_LONGEST_S = 0.85
# The share of a packet's lateness that is taken for a slower path or clock. More follows sooner.
_CREEP = 1 / 64
# What is kept of the worst lateness from packet to packet, and the most that is remembered of it.
_KEPT, _WORST_S = 0.995, 0.2
# With a lateness beyond this and the deadline, too many of the made packets would be needless.
_CALM_S = 0.02


class Deadline:
    """The clock of one stream's arrivals. A packet is overdue once it is the slowest of late."""

    def __init__(self, deadline_s: float, sample_rate: int) -> None:
        self._deadline_s, self._rate = deadline_s, sample_rate
        self._start_s = math.inf  # when position 0 would have come by the quickest way
        self._worst_s = 0.0

    def lateness_s(self, end: int, arrival_s: float) -> float:
        """Of a packet whose audio ends at position `end`."""
        return arrival_s - end / self._rate - self._start_s

    def observe(self, end: int, arrival_s: float) -> None:
        late_s = self.lateness_s(end, arrival_s)
        self._start_s = arrival_s - end / self._rate - max(late_s, 0) * (1 - _CREEP)
        self._worst_s = min(max(late_s, _KEPT * self._worst_s), _WORST_S)

    def due_s(self, reception: Reception, last: Entry, made: int) -> float | None:
        """When to make the packet that follows `last` and those `made` after it; None for never."""
        size, top = last.message.samples, reception.top
        is_calm = self._worst_s <= max(self._deadline_s, _CALM_S)
        is_even = last.sequence == top and reception.is_steady(size)
        if not (is_calm and is_even) or made * size >= _LONGEST_S * self._rate:
            return None
        if not reception.holes.within(top - _WARY_PACKETS, top - _SETTLED_PACKETS):
            return None
        quickest_s = self._start_s + (last.end + (made + 1) * size) / self._rate
        return quickest_s + self._deadline_s + self._worst_s

    @staticmethod
    def is_wary(reception: Reception) -> bool:
        """Whether the stream may have a deadline now, or soon."""
        return bool(reception.holes.within(reception.top - _WARY_PACKETS, reception.top))
