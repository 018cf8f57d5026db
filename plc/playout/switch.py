"""One stream at a time: decides when another sender takes over, and keeps its audio till then."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar

from plc.playout.track import Track
from transports.packet import Message, is_marker

TAKEOVER_S = 0.2
_HELD_S, _MAX_HELD_PACKETS, _MAX_RIVALS = 0.5, 1024, 8
# For this long after a stream's end, its old numbers are stragglers and not a new start.
STRAGGLERS_S = 0.5


class Stream(Protocol):
    @property
    def track(self) -> Track: ...

    def receive(self, message: Message) -> None: ...


S = TypeVar("S", bound=Stream)


class Switch(Generic[S]):
    """The first of `streams` is the one to play; its owner removes it when it is done.

    `ignored` counts the packets of senders that never got their turn.
    """

    def __init__(self, open_stream: Callable[[Message], S]) -> None:
        self.streams: deque[S] = deque()
        self.ignored = 0
        self.last_arrival_s = -math.inf  # of the stream that has the turn
        self._open = open_stream
        self._current: S | None = None
        self._identity: Hashable = None
        self._rivals: dict[Hashable, deque[Message]] = {}

    def push(self, message: Message) -> None:
        identity = (message.packet.stream_id, message.address, message.format[:2])
        current = self._current
        if current is not None and identity == self._identity and self._belongs(current, message):
            self._deliver(current, message)
        elif current is None or current.track.ended or current.track.finished:
            self._hand_over(identity, [*self._rivals.pop(identity, ()), message])
        else:
            self._hold(identity, message)
            self.poll(message.arrival_s)

    def poll(self, now_s: float) -> None:
        """Let a waiting sender take over, if the present one has been quiet for long enough."""
        if not self._rivals or self._current is None:
            return
        track = self._current.track
        patience_s = max(TAKEOVER_S, 2 * track.timeline.packet_samples / track.rate)
        vacant = now_s - self.last_arrival_s >= patience_s
        for identity, held in list(self._rivals.items()):
            # One packet is a stray, and packets from before the silence are stragglers.
            if vacant and len(held) > 1 and held[-1].arrival_s >= self.last_arrival_s:
                self._hand_over(identity, list(self._rivals.pop(identity)))
                return
            if now_s - held[-1].arrival_s > patience_s + _HELD_S:
                self.ignored += len(self._rivals.pop(identity))

    def _belongs(self, current: S, message: Message) -> bool:
        if not (current.track.ended or current.track.finished):
            return True
        packet = message.packet
        opens = is_marker(packet) and not packet.end
        recent = message.arrival_s - self.last_arrival_s < STRAGGLERS_S
        return recent and not opens and current.track.timeline.is_behind(packet)

    def _deliver(self, stream: S, message: Message) -> None:
        if not stream.track.ended:
            self.last_arrival_s = message.arrival_s
        stream.receive(message)

    def _hold(self, identity: Hashable, message: Message) -> None:
        if identity not in self._rivals and len(self._rivals) >= _MAX_RIVALS:
            self.ignored += 1
            return
        held = self._rivals.setdefault(identity, deque())
        held.append(message)
        keep_from_s = min(message.arrival_s - _HELD_S, self.last_arrival_s)
        while len(held) > _MAX_HELD_PACKETS or held[0].arrival_s < keep_from_s:
            held.popleft()
            self.ignored += 1

    def _hand_over(self, identity: Hashable, messages: list[Message]) -> None:
        if len(self.streams) > _MAX_RIVALS:  # senders come and go faster than they can be played
            self.ignored += len(messages)
            return
        if self._current is not None:
            self._current.track.finished = True
        self._current, self._identity = self._open(messages[0]), identity
        self.streams.append(self._current)
        for message in messages:
            self._deliver(self._current, message)
