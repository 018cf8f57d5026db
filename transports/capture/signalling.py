"""The SIP messages of a capture, whose TCP segments may be split, repeated or out of order."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from transports.capture.layers import Payload
from transports.packet import Address, wrapped_difference
from transports.recent import Recent
from transports.signalling.sip import SipMessage, parse, split_stream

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

    def take(self, segment: Payload, start: int) -> Iterator[Timed]:
        early = self.early
        if start not in early or len(segment.data) > len(early[start].data):
            early[start] = segment
        waiting = sum(len(each.data) for each in early.values())
        return self.read(give_up=len(early) > _MAX_EARLY_SEGMENTS or waiting > _MAX_EARLY_BYTES)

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


def sip_messages(payloads: Iterator[Payload]) -> Iterator[Timed]:
    directions = Recent[tuple[Address, Address], _Direction](_MAX_CONNECTIONS)
    for payload in payloads:
        if (sequence := payload.tcp_sequence) is None:
            if payload.data[:1].isalpha() and (message := parse(payload.data)):
                # A description that is cut could name half of a port or a rate.
                yield payload.time_s, message._replace(sdp=()) if payload.is_cut else message
        elif payload.data or payload.opens:
            key = (payload.source, payload.destination)
            direction = directions.get(key) or _Direction(sequence)
            step = wrapped_difference(sequence, direction.following, 32)
            if step < -_MAX_REPEAT_BYTES or (payload.opens and step):
                yield from direction.read(give_up=True)
                direction, step = _Direction(sequence), 0
            yield from direction.take(payload, direction.following + step)
            if oldest := directions.put(key, direction):
                yield from oldest.read(give_up=True)
    for direction in directions.values():
        yield from direction.read(give_up=True)
