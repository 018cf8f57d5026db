"""The record of a relay's streams or a proxy's calls, in the form that `--stats` writes."""

from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

from transports.endpoint import join_host_port
from transports.packet import Message

STATS_VERSION = 1
KEPT_RECORDS = 1000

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
    """The latest records of what has ended, and the sums of the `totals` fields of them all.

    `noun` is "streams" or "calls".
    """

    def __init__(self, noun: str, totals: Iterable[str]) -> None:
        self._noun, self._count = noun, 0
        self._ended: deque[Record] = deque(maxlen=KEPT_RECORDS)
        self._totals = dict.fromkeys(totals, 0)

    def add(self, record: Record) -> None:
        self._count += 1
        self._ended.append(record)
        for name in self._totals:
            self._totals[name] += record[name]

    def report(self, active: list[Record], dropped: Counter[str]) -> Record:
        totals = {
            name: sum([each[name] for each in active], past) for name, past in self._totals.items()
        }
        # A copy, because a capture's reader may be counting in its own thread.
        reasons = dict(dropped)
        return {
            "version": STATS_VERSION,
            f"{self._noun}_active": len(active),
            f"{self._noun}_ended": self._count,
            "totals": totals,
            "dropped": {why: count for why, count in sorted(reasons.items()) if count},
            self._noun: [*self._ended, *active],
        }
