"""Who sends RTP: real senders told from strays, and each one's stream followed as it moves.

A stream is a source, a destination and an SSRC. A NAT may change the source in mid-call, though,
and two calls may share an SSRC. So a newcomer that resembles a known sender is that sender only
if the known one has stopped.
"""

import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from transports.packet import Address, BadPacket, Message, Origin, wrapped_difference
from transports.recent import Recent
from transports.rtp import header
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import PayloadMap

MAX_SENDERS = 4096
# A sender that has been quiet for this long has stopped, and another may take its place.
TAKEOVER_S = 0.2
_NEAR_PACKETS, _MAX_COPIES = 32, 4
_MAX_HELD_PACKETS, _MAX_UNDECIDED, _MAX_RELATIVES = 2048, 64, 8
_LIVE_S = 60.0

_Key = tuple[Address, Address | None, int]
_Arrival = tuple[header.RtpPacket, float]


R = TypeVar("R")
D = TypeVar("D", bound=Depacketizer)


@dataclass(slots=True, eq=False)
class Sender(Generic[R]):
    """A sender that is believed. `stream` stays the same when it moves to another address."""

    key: _Key
    origin: Origin
    stream: R
    sequence: int = 0
    heard_s: float = -math.inf


Delivery = tuple[Sender[R], list[_Arrival]]


@dataclass(slots=True)
class _Newcomer:
    held: list[_Arrival]
    relative: Sender | None = None  # whose place it may be taking


class Census(Generic[R]):
    """Believes a sender from its second packet (RFC 3550, A.1), and then delivers both.

    `dropped` counts the datagrams that were not delivered, by reason. With `follow_ssrc`, a new
    SSRC from the address of a sender that has stopped is still that sender's call.
    """

    def __init__(self, dropped: Counter[str], *, follow_ssrc: bool = False) -> None:
        self.dropped, self._follow_ssrc = dropped, follow_ssrc
        # Apart, so that a flood of strangers cannot push out a known sender.
        self._senders: OrderedDict[_Key, Sender[R]] = OrderedDict()
        self._strangers = Recent[_Key, list[_Arrival]](MAX_SENDERS)
        self._undecided: dict[_Key, _Newcomer] = {}
        self._families: dict[Hashable, list[Sender[R]]] = {}  # by SSRC, and by source
        self._calls = itertools.count()

    def take(
        self,
        packet: header.RtpPacket,
        source: Address,
        arrival_s: float,
        destination: Address | None,
    ) -> list[Delivery[R]]:
        key = (source, destination, packet.ssrc)
        sender = self._senders.get(key)
        if sender is None:
            self._meet(key, (packet, arrival_s))
            return self.decide(arrival_s) if key in self._undecided else []
        self._senders.move_to_end(key)
        sender.sequence, sender.heard_s = packet.sequence, arrival_s
        return [(sender, [(packet, arrival_s)])]

    def open(self, source: Address, destination: Address | None, first_s: float) -> R:
        """What stands for a new stream, whose first packet came at `first_s`."""
        raise NotImplementedError

    def expects(self, source: Address, destination: Address | None) -> bool:
        """Whether RTP is known to flow here, so that its first two packets may be far apart."""
        return False

    def end(self, source: Address, stream: R) -> None:
        """Take whatever more comes from this stream's sender for a new stream."""
        for sender in self._families.get(source, ()):
            if sender.stream is stream:
                self._forget(sender)

    @property
    def is_deciding(self) -> bool:
        """Whether `decide` has any newcomer to look at."""
        return bool(self._undecided)

    def decide(self, now_s: float) -> list[Delivery[R]]:
        """What newcomers have sent whose place is clear by `now_s`."""
        deliveries: list[Delivery[R]] = []
        for key, newcomer in list(self._undecided.items()):
            old, held = newcomer.relative, newcomer.held
            if old is not None and (old.heard_s >= held[0][1] or old.key not in self._senders):
                old = None
            moved = old is not None and _is_same_host(old, key) and _continues(old, key, held)
            crowded = len(held) >= _MAX_HELD_PACKETS or len(self._undecided) > _MAX_UNDECIDED
            if old is None or moved or crowded or now_s - old.heard_s >= TAKEOVER_S:
                del self._undecided[key]
                sender = self._admit(key, held, old)
                sender.sequence, sender.heard_s = held[-1][0].sequence, held[-1][1]
                deliveries.append((sender, held))
        return deliveries

    def _meet(self, key: _Key, arrival: _Arrival) -> None:
        if key in self._undecided:
            self._undecided[key].held.append(arrival)
            return
        held = [*self._strangers.pop(key, ()), arrival]
        step = wrapped_difference(arrival[0].sequence, held[0][0].sequence, 16)
        if 0 < abs(step) <= _NEAR_PACKETS or (step and self.expects(*key[:2])):
            self._undecided[key] = _Newcomer(held, self._relative(key, held))
            return
        # A mirror's copies of the first packet confirm nothing, but they are the stream's too.
        if arrival[0] != held[0][0] or len(held) > _MAX_COPIES:
            self.dropped["stray"] += len(held) - 1
            held = [arrival]
        if oldest := self._strangers.put(key, held):
            self.dropped["stray"] += len(oldest)

    def _relative(self, key: _Key, held: list[_Arrival]) -> Sender | None:
        """The known sender that the newcomer is most likely to be."""
        source, destination, ssrc = key
        alike = [
            old
            for old in self._families.get(ssrc, ())
            if _is_same_host(old, key) or _continues(old, key, held)
        ]
        alike += self._families.get(source, ()) if self._follow_ssrc else ()
        stopped = [old for old in alike if old.key[1] == destination and old.heard_s < held[0][1]]
        return max(stopped, key=lambda old: (_continues(old, key, held), old.heard_s), default=None)

    def _admit(self, key: _Key, held: list[_Arrival], old: Sender | None) -> Sender:
        source, destination, ssrc = key
        stream = None
        if old is None:
            twins = self._families.get(ssrc, ())
            shares_ssrc = any(held[0][1] - twin.heard_s < _LIVE_S for twin in twins)
            origin = Origin(next(self._calls), 0, destination, shares_ssrc)
        else:
            self._forget(old)
            origin = old.origin._replace(restarts=old.origin.restarts + 1)
            if _continues(old, key, held):
                origin, stream = old.origin, old.stream
        stream = stream or self.open(source, destination, held[0][1])
        sender = self._senders[key] = Sender(key, origin, stream)
        for trait in (ssrc, source):
            self._families[trait] = [*self._families.get(trait, ()), sender][-_MAX_RELATIVES:]
        if len(self._senders) > MAX_SENDERS:
            self._forget(next(iter(self._senders.values())))
        return sender

    def _forget(self, sender: Sender) -> None:
        source, _, ssrc = sender.key
        del self._senders[sender.key]
        for trait in (ssrc, source):
            if others := [each for each in self._families.pop(trait, ()) if each is not sender]:
                self._families[trait] = others


class Senders(Census[Depacketizer]):
    """The datagrams of one port, as the messages of its senders.

    `refused` hears once of each reason why a real sender's audio cannot be used.
    """

    def __init__(
        self,
        payloads: PayloadMap,
        refused: Callable[[str], None] = lambda _: None,
        *,
        follow_ssrc: bool = False,
    ) -> None:
        super().__init__(Counter(), follow_ssrc=follow_ssrc)
        self.refusals: list[str] = []
        self._payloads, self._refused = payloads, refused

    def read(
        self, data: bytes, source: Address, arrival_s: float, destination: Address | None = None
    ) -> list[Message]:
        try:
            packet = header.parse(data)
        except BadPacket as error:
            self.dropped[error.reason] += 1
            return []
        return messages_of(self.take(packet, source, arrival_s, destination), self.dropped)

    def poll(self, now_s: float) -> list[Message]:
        """What newcomers have sent whose place is clear by `now_s`."""
        return messages_of(self.decide(now_s), self.dropped)

    def open(self, source: Address, destination: Address | None, first_s: float) -> Depacketizer:
        return Depacketizer(self._payloads, self.dropped, self._refuse)

    def _refuse(self, why: str) -> None:
        if why not in self.refusals:
            self.refusals.append(why)
            self._refused(why)


def messages_of(deliveries: Iterable[Delivery[D]], dropped: Counter[str]) -> list[Message]:
    messages: list[Message] = []
    for sender, arrivals in deliveries:
        found = []
        for packet, arrival_s in arrivals:
            found += sender.stream.read(packet, arrival_s)
        # Only its second packet can show that an Opus sender's first was encrypted.
        if len(arrivals) > 1 and sender.stream.is_encrypted:
            dropped["encrypted"] += len(found)
            continue
        for message in found:
            message.address, message.origin = sender.key[0], sender.origin
        messages += found
    return messages


def _is_same_host(old: Sender, key: _Key) -> bool:
    return old.key[0][0] == key[0][0]


def _continues(old: Sender, key: _Key, held: list[_Arrival]) -> bool:
    """Whether the newcomer's numbers go on from the old sender's, over any outage between."""
    packet, arrival_s = held[0]
    most = _NEAR_PACKETS + 100 * min(arrival_s - old.heard_s, 10)  # packets of 10 ms
    return (
        old.key[2] == key[2] and 0 < wrapped_difference(packet.sequence, old.sequence, 16) <= most
    )
