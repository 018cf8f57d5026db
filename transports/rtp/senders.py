"""Who sends RTP: real senders told from strays, and each one's stream followed as it moves.

A stream is a source, a destination and an SSRC. A NAT may change the source in mid-call, though,
and two calls may share an SSRC. So a newcomer that resembles a known sender is that sender only
if the known one has stopped.
"""

import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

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


class Reader(Protocol):
    """What is given one stream's packets, as a `Depacketizer` is."""

    def read(self, packet: header.RtpPacket, arrival_s: float) -> list[Message]: ...


@dataclass(slots=True, eq=False)
class _Sender:
    key: _Key
    origin: Origin
    reader: Reader
    sequence: int = 0
    heard_s: float = -math.inf


@dataclass(slots=True)
class _Newcomer:
    held: list[_Arrival]
    relative: _Sender | None = None  # whose place it may be taking


class Senders:
    """Believes a sender from its second packet (RFC 3550, A.1), and then delivers both.

    `dropped` counts the datagrams that gave no message, by reason. `refused` hears once of each
    reason why a real sender's audio cannot be used. With `follow_ssrc`, a new SSRC from the
    address of a sender that has stopped is still that sender's call.
    """

    def __init__(
        self,
        payloads: PayloadMap,
        refused: Callable[[str], None] = lambda _: None,
        *,
        follow_ssrc: bool = False,
    ) -> None:
        self.dropped: Counter[str] = Counter()
        self.refusals: list[str] = []
        self._payloads, self._refused, self._follow_ssrc = payloads, refused, follow_ssrc
        # Apart, so that a flood of strangers cannot push out a known sender.
        self._senders: OrderedDict[_Key, _Sender] = OrderedDict()
        self._strangers = Recent[_Key, list[_Arrival]](MAX_SENDERS)
        self._undecided: dict[_Key, _Newcomer] = {}
        self._families: dict[Hashable, list[_Sender]] = {}  # by SSRC, and by source
        self._calls = itertools.count()

    def read(
        self, data: bytes, source: Address, arrival_s: float, destination: Address | None = None
    ) -> list[Message]:
        try:
            packet = header.parse(data)
        except BadPacket as error:
            self.dropped[error.reason] += 1
            return []
        return self.take(packet, source, arrival_s, destination)

    def take(
        self,
        packet: header.RtpPacket,
        source: Address,
        arrival_s: float,
        destination: Address | None,
    ) -> list[Message]:
        """`read`, for a packet that is parsed already."""
        key = (source, destination, packet.ssrc)
        sender = self._senders.get(key)
        if sender is None:
            self._meet(key, (packet, arrival_s))
            return self.poll(arrival_s) if key in self._undecided else []
        self._senders.move_to_end(key)
        return self._deliver(sender, packet, arrival_s)

    def open(self, source: Address, destination: Address | None, first_s: float) -> Reader:
        """The reader of a new stream, whose first packet came at `first_s`."""
        return Depacketizer(self._payloads, self.dropped, self._refuse)

    def expects(self, source: Address, destination: Address | None) -> bool:
        """Whether RTP is known to flow here, so that its first two packets may be far apart."""
        return False

    def end(self, source: Address, reader: Reader) -> None:
        """Take whatever more comes from this reader's sender for a new stream."""
        for sender in self._families.get(source, ()):
            if sender.reader is reader:
                self._forget(sender)

    @property
    def is_deciding(self) -> bool:
        """Whether `poll` has any newcomer to look at."""
        return bool(self._undecided)

    def poll(self, now_s: float) -> list[Message]:
        """What newcomers have sent whose place is clear by `now_s`."""
        messages: list[Message] = []
        for key, newcomer in list(self._undecided.items()):
            old, held = newcomer.relative, newcomer.held
            if old is not None and (old.heard_s >= held[0][1] or old.key not in self._senders):
                old = None
            moved = old is not None and _is_same_host(old, key) and _continues(old, key, held)
            crowded = len(held) >= _MAX_HELD_PACKETS or len(self._undecided) > _MAX_UNDECIDED
            if old is None or moved or crowded or now_s - old.heard_s >= TAKEOVER_S:
                del self._undecided[key]
                sender = self._admit(key, held, old)
                found = [each for arrival in held for each in self._deliver(sender, *arrival)]
                # Only its second packet can show that an Opus sender's first was encrypted.
                if isinstance(sender.reader, Depacketizer) and sender.reader.is_encrypted:
                    self.dropped["encrypted"] += len(found)
                else:
                    messages += found
        return messages

    def _deliver(self, sender: _Sender, packet: header.RtpPacket, time_s: float) -> list[Message]:
        sender.sequence, sender.heard_s = packet.sequence, time_s
        messages = sender.reader.read(packet, time_s)
        for message in messages:
            message.address, message.origin = sender.key[0], sender.origin
        return messages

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

    def _relative(self, key: _Key, held: list[_Arrival]) -> _Sender | None:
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

    def _admit(self, key: _Key, held: list[_Arrival], old: _Sender | None) -> _Sender:
        source, destination, ssrc = key
        reader = None
        if old is None:
            twins = self._families.get(ssrc, ())
            shares_ssrc = any(held[0][1] - twin.heard_s < _LIVE_S for twin in twins)
            origin = Origin(next(self._calls), 0, destination, shares_ssrc)
        else:
            self._forget(old)
            origin = old.origin._replace(restarts=old.origin.restarts + 1)
            if _continues(old, key, held):
                origin, reader = old.origin, old.reader
        reader = reader or self.open(source, destination, held[0][1])
        sender = self._senders[key] = _Sender(key, origin, reader)
        for trait in (ssrc, source):
            self._families[trait] = [*self._families.get(trait, ()), sender][-_MAX_RELATIVES:]
        if len(self._senders) > MAX_SENDERS:
            self._forget(next(iter(self._senders.values())))
        return sender

    def _forget(self, sender: _Sender) -> None:
        source, _, ssrc = sender.key
        del self._senders[sender.key]
        for trait in (ssrc, source):
            if others := [each for each in self._families.pop(trait, ()) if each is not sender]:
                self._families[trait] = others

    def _refuse(self, why: str) -> None:
        if why not in self.refusals:
            self.refusals.append(why)
            self._refused(why)


def _is_same_host(old: _Sender, key: _Key) -> bool:
    return old.key[0][0] == key[0][0]


def _continues(old: _Sender, key: _Key, held: list[_Arrival]) -> bool:
    """Whether the newcomer's numbers go on from the old sender's, over any outage between."""
    packet, arrival_s = held[0]
    most = _NEAR_PACKETS + 100 * min(arrival_s - old.heard_s, 10)  # packets of 10 ms
    return (
        old.key[2] == key[2] and 0 < wrapped_difference(packet.sequence, old.sequence, 16) <= most
    )
