"""The record of a relay's streams, in the form that `--stats` writes."""

from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

from plc.playout.stats import ReceiverStats
from transports.endpoint import join_host_port
from transports.packet import Message

STATS_VERSION = 1
KEPT_STREAMS = 1000
_LEVELS = ("jitter", "delay_ms", "target_delay_ms")
TOTALS = (
    *(name for name in vars(ReceiverStats()) if name not in _LEVELS),
    "blocks_sent",
    "missed_deadlines",
)

Record = dict[str, Any]


def stream_name(stream_id: int) -> str:
    """An id as it stands in file names and messages."""
    return f"0x{stream_id:08x}"


def stream_title(message: Message) -> str:
    """A stream as notices name it."""
    source = f" from {join_host_port(*message.address)}" if message.address else ""
    return f"stream {stream_name(message.stream_id)}{source}"


def is_large_share(packets: int, of_packets: int) -> bool:
    """Whether so many unused packets deserve a notice."""
    return packets >= max(10, 0.05 * of_packets)


class Ledger:
    """Keeps the latest streams that have ended, and the totals of all of them."""

    def __init__(self) -> None:
        self.streams_ended = 0
        self._ended: deque[Record] = deque(maxlen=KEPT_STREAMS)
        self._totals = dict.fromkeys(TOTALS, 0)

    def add(self, record: Record) -> None:
        self.streams_ended += 1
        self._ended.append(record)
        for name in TOTALS:
            self._totals[name] += record[name]

    def report(self, active: list[Record], dropped: Iterable[Counter[str]]) -> Record:
        totals = {name: sum((each[name] for each in active), self._totals[name]) for name in TOTALS}
        # A copy, because a capture's reader may be counting in its own thread.
        reasons = sum((Counter(dict(counter)) for counter in dropped), Counter[str]())
        return {
            "version": STATS_VERSION,
            "streams_active": len(active),
            "streams_ended": self.streams_ended,
            "totals": totals,
            "dropped": dict(sorted(reasons.items())),
            "streams": [*self._ended, *active],
        }
