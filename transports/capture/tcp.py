"""The SIP messages in a capture's TCP segments, which may be split, repeated or out of order."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from transports.capture.layers import Payload
from transports.packet import Address, wrapped_difference
from transports.recent import Recent
from transports.signalling.sip import SipMessage, split_stream

_MAX_CONNECTIONS = 1024
# With this much waiting behind a hole, the missing segment is taken to be absent from the capture.
_MAX_EARLY_SEGMENTS, _MAX_EARLY_BYTES = 64, 65_536
_MAX_REPEAT_BYTES = 2**20  # further back than this, it is a new connection on the same ports

Timed = tuple[float, SipMessage]


@dataclass(slots=True)
class _Direction:
    following: int  # the number of the byte that is due next, which does not wrap
    unread: bytes = b""
    early: dict[int, Payload] = field(default_factory=dict)

    def read(self, give_up: bool) -> Iterator[Timed]:
        time_s = -float("inf")
        for start in sorted(self.early):
            if start > self.following:
                if not give_up:
                    return
                self.following, self.unread = start, b""
            segment = self.early.pop(start)
            new, time_s = segment.data[self.following - start :], max(time_s, segment.time_s)
            self.following += len(new)
            messages, self.unread = split_stream(self.unread + new)
            yield from ((time_s, message) for message in messages)


class SipOverTcp:
    def __init__(self) -> None:
        self._directions = Recent[tuple[Address, Address], _Direction](_MAX_CONNECTIONS)

    def read(self, segment: Payload) -> Iterator[Timed]:
        assert segment.tcp_sequence is not None
        if not (segment.data or segment.opens):
            return
        key = (segment.source, segment.destination)
        direction = self._directions.get(key) or _Direction(segment.tcp_sequence)
        step = wrapped_difference(segment.tcp_sequence, direction.following, 32)
        if step < -_MAX_REPEAT_BYTES or (segment.opens and step):
            yield from direction.read(give_up=True)
            direction, step = _Direction(segment.tcp_sequence), 0
        oldest, early = self._directions.put(key, direction), direction.early
        start = direction.following + step
        if start not in early or len(segment.data) > len(early[start].data):
            early[start] = segment
        waiting = sum(len(each.data) for each in early.values())
        yield from direction.read(len(early) > _MAX_EARLY_SEGMENTS or waiting > _MAX_EARLY_BYTES)
        if oldest:
            yield from oldest.read(give_up=True)

    def finish(self) -> Iterator[Timed]:
        for direction in self._directions.values():
            yield from direction.read(give_up=True)
