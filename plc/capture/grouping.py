"""Which streams make a call, and which channel of its recording each one has."""

import bisect
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from operator import attrgetter

from plc.capture.stream import CapturedStream
from transports.packet import MAX_CHANNELS, Address
from transports.signalling.observer import ObservedDialog

# With no SIP, a new stream between the same two ports is a new call after this much quiet.
_SAME_CALL_S = 30.0
# Two directions that do not share their ports are one call if they start this close together.
_ANSWER_S = 2.0
# A direction may take over a channel while the one before it sends its last packets.
_HANDOVER_S = 0.5
_RIVALS = 64

_Direction = tuple[Address, Address]


@dataclass
class CapturedCall:
    """`streams` are in the order of their first packets."""

    streams: list[CapturedStream]

    @property
    def dialog(self) -> ObservedDialog | None:
        return self.streams[0].session.dialog

    @property
    def first_s(self) -> float:
        return self.streams[0].first_s

    @property
    def last_s(self) -> float:
        return max(stream.last_s for stream in self.streams)

    @property
    def duration_s(self) -> float:
        return self.last_s - self.first_s

    def channels(self) -> list[int]:
        """Each stream's channel, from 0. The caller has the first, or else who sent first.

        A party that moves to another address keeps its channel.
        """
        ends: dict[_Direction, float] = {}
        for stream in self.streams:
            ends[_direction(stream)] = max(stream.last_s, ends.get(_direction(stream), -math.inf))
        taken: list[tuple[bool | None, float]] = []  # each channel's party, and until when
        chosen: dict[_Direction, int] = {}
        for stream in sorted(self.streams, key=lambda each: not each.session.from_caller):
            direction, party = _direction(stream), stream.session.from_caller
            if direction in chosen:
                continue
            free = (
                channel
                for channel, (owner, until_s) in enumerate(taken)
                if party is not None and owner == party and until_s - _HANDOVER_S <= stream.first_s
            )
            channel = chosen[direction] = next(free, min(len(taken), MAX_CHANNELS - 1))
            taken[channel : channel + 1] = [(party, ends[direction])]
        return [chosen[_direction(stream)] for stream in self.streams]


def group(streams: Iterable[CapturedStream]) -> list[CapturedCall]:
    """The calls, in the order that they began."""
    calls: list[CapturedCall] = []
    latest: dict[Hashable, tuple[CapturedCall, float]] = {}  # and when it was last heard
    for stream in sorted(streams, key=attrgetter("first_s")):
        key = stream.session.dialog or frozenset(_direction(stream))
        call, last_s = latest.get(key, (None, stream.last_s))
        if call is None or not (call.dialog or stream.first_s - last_s < _SAME_CALL_S):
            calls.append(call := CapturedCall([]))
        call.streams.append(stream)
        latest[key] = (call, max(last_s, stream.last_s))
    return _pair_one_way_calls(calls)


def _pair_one_way_calls(calls: list[CapturedCall]) -> list[CapturedCall]:
    """Join the directions of parties that send from other ports than they listen at."""
    paired: list[CapturedCall] = []
    waiting: defaultdict[tuple[str, str], list[CapturedCall]] = defaultdict(list)  # by hosts
    for call in calls:
        directions = set(map(_direction, call.streams))
        if call.dialog is None and len(directions) == 1:
            [(source, destination)] = directions
            opposite = waiting[destination[0], source[0]]
            recent = bisect.bisect_left(
                opposite, call.first_s - _ANSWER_S, key=attrgetter("first_s")
            )
            if partner := _partner(call, opposite[recent:][-_RIVALS:]):
                opposite.remove(partner)
                partner.streams = sorted(partner.streams + call.streams, key=attrgetter("first_s"))
                continue
            waiting[source[0], destination[0]].append(call)
        paired.append(call)
    return paired


def _partner(call: CapturedCall, opposite: list[CapturedCall]) -> CapturedCall | None:
    """One that shares a port with `call`, or else the only one that there is."""
    source, destination = _direction(call.streams[0])
    opposite = [each for each in opposite if each.last_s >= call.first_s]
    for other in opposite:
        other_source, other_destination = _direction(other.streams[0])
        if other_source == destination or other_destination == source:
            return other
    return opposite[0] if len(opposite) == 1 and source[0] != destination[0] else None


def _direction(stream: CapturedStream) -> _Direction:
    return stream.session.source, stream.session.destination
