"""One stream at a time: decides when another sender takes over, and keeps its audio till then."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar

from plc.playout.buffer import OPEN, JitterBuffer
from transports.packet import Message
from transports.rtp.senders import TAKEOVER_S

_HELD_S, _MAX_HELD_PACKETS, _MAX_RIVALS = 0.5, 1024, 8
# For this long after a stream's end, its old numbers are stragglers and not a new start.
STRAGGLERS_S = 0.5


class Playout(Protocol):
    @property
    def buffer(self) -> JitterBuffer: ...

    def push(self, message: Message) -> None: ...


S = TypeVar("S", bound=Playout)


class SourceSelector(Generic[S]):
    """The first of `streams` is the one to play; its owner removes it when it is done.

    `dropped` counts as "other_sender" the packets of senders that never got their turn.
    """

    def __init__(self, open_stream: Callable[[Message], S], dropped: Counter[str]) -> None:
        self.streams: deque[S] = deque()
        self.last_arrival_s = -math.inf  # of the stream that has the turn
        self._open, self._dropped = open_stream, dropped
        self._current: S | None = None
        self._identity: Hashable = None
        self._format: Hashable = None
        self._lineage: Hashable = None
        self._rivals: dict[Hashable, deque[Message]] = {}

    def push(self, message: Message) -> None:
        if message.format != self._format:
            self._format, self._lineage = message.format, message.format.lineage
        identity = (message.stream_id, message.origin, self._lineage)
        current = self._current
        is_open = current is not None and current.buffer.state is OPEN
        if current is not None and identity == self._identity and is_open:
            self.last_arrival_s = message.arrival_s
            current.push(message)
        elif current is not None and identity == self._identity and self._straggles(message):
            current.push(message)
        elif not is_open:
            self._hand_over(identity, [*self._rivals.pop(identity, ()), message])
        else:
            self._hold(identity, message)
            self.poll(message.arrival_s)

    def poll(self, now_s: float) -> None:
        """Let a waiting sender take over, if the present one has been quiet for long enough."""
        if not self._rivals or self._current is None:
            return
        buffer = self._current.buffer
        patience_s = max(TAKEOVER_S, 2 * buffer.timeline.packet_samples / buffer.rate)
        vacant = now_s - self.last_arrival_s >= patience_s
        for identity, held in list(self._rivals.items()):
            # One packet is a stray, and packets from before the silence are stragglers.
            if vacant and len(held) > 1 and held[-1].arrival_s >= self.last_arrival_s:
                self._hand_over(identity, list(self._rivals.pop(identity)))
                return
            if now_s - held[-1].arrival_s > patience_s + _HELD_S:
                self._dropped["other_sender"] += len(self._rivals.pop(identity))

    def finish(self) -> None:
        """No more packets will come."""
        self.poll(self.last_arrival_s + STRAGGLERS_S)
        self._dropped["other_sender"] += sum(map(len, self._rivals.values()))
        self._rivals.clear()
        for stream in self.streams:
            stream.buffer.close()

    def _straggles(self, message: Message) -> bool:
        assert self._current is not None
        opens = message.is_marker and not message.end
        recent = message.arrival_s - self.last_arrival_s < STRAGGLERS_S
        return recent and not opens and self._current.buffer.timeline.is_behind(message)

    def _hold(self, identity: Hashable, message: Message) -> None:
        if identity not in self._rivals and len(self._rivals) >= _MAX_RIVALS:
            self._dropped["other_sender"] += 1
            return
        held = self._rivals.setdefault(identity, deque())
        held.append(message)
        keep_from_s = min(message.arrival_s - _HELD_S, self.last_arrival_s)
        while len(held) > _MAX_HELD_PACKETS or held[0].arrival_s < keep_from_s:
            held.popleft()
            self._dropped["other_sender"] += 1

    def _hand_over(self, identity: Hashable, messages: list[Message]) -> None:
        if len(self.streams) > _MAX_RIVALS:  # senders come and go faster than they can be played
            self._dropped["other_sender"] += len(messages)
            return
        if self._current is not None:
            self._current.buffer.close()
        self._current, self._identity = self._open(messages[0]), identity
        self.streams.append(self._current)
        self.last_arrival_s = messages[-1].arrival_s
        for message in messages:
            self._current.push(message)
