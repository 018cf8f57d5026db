"""Numbers one stream's packets on an axis that neither wraps nor restarts, and knows its holes.

A live `Timeline` forgets a hole after two seconds. Here a packet finds its place however late it
is, and needs no format, so that streams which cannot be decoded are counted too.
"""

import bisect
import math
from array import array
from enum import Enum, auto

from transports.packet import wrapped_difference

# A step of up to so many numbers is believed with no other evidence (RFC 3550, A.1).
_NEAR_PACKETS = 100
_RECENT_PACKETS = 512  # whose timestamps are kept, to tell a copy from a reused number
# The first packet again, after so long, is a sender that plays its recording once more.
_REPLAY_S = 1.0
_USUAL_PACKET_S = 0.02


class Kind(Enum):
    NEW = auto()
    LATE = auto()
    COPY = auto()
    STRANGE = auto()  # a restart, if the next packet follows it


NEW, LATE, COPY, STRANGE = Kind


class Sequence:
    """`starts` and `stops` bound the runs of numbers that have not come, in order."""

    def __init__(self) -> None:
        self.top = self._bottom = -1
        self.starts, self.stops = array("q"), array("q")
        self._timestamps = array("I", bytes(4 * _RECENT_PACKETS))
        self._sent = self._timestamp = 0  # of the top packet
        self._arrival_s = 0.0
        self._run_start, self._run_start_s = 0, 0.0  # since the latest restart
        self._packet_ticks = 0

    @property
    def bursts(self) -> list[int]:
        return [stop - start for start, stop in zip(self.starts, self.stops, strict=True)]

    def place(self, sent: int, timestamp: int, arrival_s: float) -> tuple[Kind, int]:
        """What a packet with these numbers is, and its index on the axis."""
        if self.top < 0:
            self._bottom = 0
            return NEW, self.restart(sent, timestamp, arrival_s)
        step = (sent - self._sent + 0x8000) % 0x10000 - 0x8000
        index = self.top + step
        if step == 1:
            if 0 < timestamp - self._timestamp < 2**16:
                self._packet_ticks = timestamp - self._timestamp
        elif step <= 0:
            return self._place_behind(index, timestamp, arrival_s), index
        elif step <= _NEAR_PACKETS or self._is_outage(step, timestamp, arrival_s):
            self.starts.append(self.top + 1)
            self.stops.append(index)
        else:
            return STRANGE, index
        self.top, self._sent, self._timestamp, self._arrival_s = index, sent, timestamp, arrival_s
        self._timestamps[index % _RECENT_PACKETS] = timestamp
        return NEW, index

    def restart(self, sent: int, timestamp: int, arrival_s: float) -> int:
        """Let a packet follow the top one, whatever its number, and return its index."""
        self.top = self._run_start = self.top + 1
        self._sent, self._timestamp = sent, timestamp
        self._arrival_s = self._run_start_s = arrival_s
        self._timestamps[self.top % _RECENT_PACKETS] = timestamp
        return self.top

    def _is_outage(self, step: int, timestamp: int, arrival_s: float) -> bool:
        """Whether both the clock and the timestamps leave room for so many lost packets."""
        mean_s = (self._arrival_s - self._run_start_s) / max(self.top - self._run_start, 1)
        # Pauses lengthen the mean.
        waited = arrival_s - self._arrival_s >= step * min(mean_s, _USUAL_PACKET_S) / 2
        return waited and self._timestamp_fits(step, timestamp)

    def _timestamp_fits(self, step: int, timestamp: int) -> bool:
        due = step * self._packet_ticks or math.inf
        return 0.5 <= wrapped_difference(timestamp, self._timestamp, 32) / due <= 4

    def _place_behind(self, index: int, timestamp: int, arrival_s: float) -> Kind:
        step, hole = index - self.top, bisect.bisect_right(self.starts, index) - 1
        if index < self._run_start and self._run_start > 0:
            return STRANGE
        if hole >= 0 and index < self.stops[hole]:
            self._fill(hole, index)
        elif index < self._bottom:
            if -step > _NEAR_PACKETS and not self._timestamp_fits(step, timestamp):
                return STRANGE
            if index + 1 < self._bottom:
                self.starts.insert(0, index + 1)
                self.stops.insert(0, self._bottom)
            self._bottom = index
        elif index == self._run_start and arrival_s - self._run_start_s > _REPLAY_S:
            return STRANGE
        elif -step < _RECENT_PACKETS:
            return COPY if self._timestamps[index % _RECENT_PACKETS] == timestamp else STRANGE
        else:
            return COPY if self._timestamp_fits(step, timestamp) else STRANGE
        if -step < _RECENT_PACKETS:
            self._timestamps[index % _RECENT_PACKETS] = timestamp
        return LATE

    def _fill(self, hole: int, index: int) -> None:
        around = ((self.starts[hole], index), (index + 1, self.stops[hole]))
        left = [(start, stop) for start, stop in around if start < stop]
        self.starts[hole : hole + 1] = array("q", [start for start, _ in left])
        self.stops[hole : hole + 1] = array("q", [stop for _, stop in left])
