"""Telephone events (RFC 4733): which packets belong to one press of a key."""

import struct
from collections import deque
from dataclasses import dataclass, replace

from transports.packet import Message, wrapped_difference

EVENT_BYTES = 4
_EVENT = struct.Struct(">BBH")
_ENDED = 0x80
_KEYS, _KEPT_KEYS = "0123456789*#ABCD", 256
_REMEMBERED_SEGMENTS = 16
# A press is reported every 20 to 50 ms. Longer takes two quick presses of one key for one.
_REPORTS_APART_S = 0.11
# A duration has 16 bits, so a long press goes on in a new segment from about here (2.5.1.3).
_FULL_SEGMENT = 0x8000


@dataclass(slots=True)
class _Segment:
    code: int
    timestamp: int
    duration: int = 0
    ended: bool = False
    heard_s: float = 0.0


def duration_samples(message: Message) -> int:
    """How long a single event has lasted so far, in samples of the stream's audio."""
    rate = message.format.sample_rate
    return int.from_bytes((message.event or b"")[2:]) * rate // (message.event_hz or rate)


class KeyPresses:
    """One stream's events, tidied. `keys` has the latest presses."""

    def __init__(self) -> None:
        self.keys = ""
        self._segments: deque[_Segment] = deque(maxlen=_REMEMBERED_SEGMENTS)

    def read(self, message: Message) -> list[Message]:
        """One message for each event in `message`.

        The reports of one segment get one timestamp, and only a press's first has `starts`.
        """
        packed, timestamp, events = message.event or b"", message.timestamp, []
        for at in range(0, len(packed) - EVENT_BYTES + 1, EVENT_BYTES):
            event = replace(message, event=packed[at : at + EVENT_BYTES], timestamp=timestamp)
            timestamp += duration_samples(event)  # packed events follow each other (2.5.1.5)
            events.append(self._place(event))
        return events

    def _place(self, event: Message) -> Message:
        code, flags, duration = _EVENT.unpack(event.event or b"")
        ended = bool(flags & _ENDED)
        segment = self._segment_of(event, code, ended, duration)
        starts = segment is None and not self._continues_long_press(event, code)
        if segment is None:
            segment = _Segment(code, event.timestamp)
            self._segments.append(segment)
        if starts:
            self.keys = (self.keys + _KEYS[code : code + 1])[-_KEPT_KEYS:]
        segment.duration, segment.heard_s = max(segment.duration, duration), event.arrival_s
        segment.ended |= ended
        return replace(event, timestamp=segment.timestamp, starts=starts)

    def _segment_of(self, event: Message, code: int, ended: bool, duration: int) -> _Segment | None:
        for segment in reversed(self._segments):
            same_start = not wrapped_difference(event.timestamp, segment.timestamp, 32)
            if same_start and segment.code == code:
                return segment
        last = self._segments[-1] if self._segments else None
        if last is None or last.code != code or event.starts:
            return None
        # Some senders stamp each report, or each repeat of the end, with the time of sending.
        goes_on = (ended and duration == last.duration) or (
            not last.ended and duration > last.duration
        )
        return last if goes_on and event.arrival_s - last.heard_s < _REPORTS_APART_S else None

    def _continues_long_press(self, event: Message, code: int) -> bool:
        last = self._segments[-1] if self._segments else None
        if last is None or last.code != code or last.ended or event.starts:
            return False
        step = wrapped_difference(event.timestamp, last.timestamp, 32)
        ticks = step * (event.event_hz or event.format.sample_rate) // event.format.sample_rate
        return last.duration >= _FULL_SEGMENT and 0 < ticks <= 0x10000
