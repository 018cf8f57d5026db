"""The RTP streams of a capture: which there are, and their messages at their arrival times."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD
from plc.relay.shared import Shared
from plc.service.ledger import stream_name
from transports.capture.streams import RtpCapture
from transports.endpoint import join_host_port
from transports.packet import Message, Origin
from transports.rtp.senders import messages_of

_LISTED = 12
_Key = tuple[int, Origin | None]


@dataclass
class _Found:
    first: Message
    last: Message
    packets: int = 0

    def __str__(self) -> str:
        first, last = self.first, self.last
        source = join_host_port(*first.address) if first.address else "?"
        return (
            f"{stream_name(first.stream_id)} from {source} "
            f"({last.format}, {self.packets} packets, {last.arrival_s - first.arrival_s:.1f} s)"
        )


def capture_messages(shared: Shared) -> Iterator[Message]:
    """The RTP is read twice: first to refuse early and to learn where each stream stops."""
    config, path = shared.config, shared.config.source.text
    capture, found = RtpCapture(path, config.payloads), dict[_Key, _Found]()
    for message in _read(capture, Counter()):
        stream = found.setdefault((message.stream_id, message.origin), _Found(message, message))
        stream.last = message
        stream.packets += 1
    if not found:
        raise InputError(f"{path}: {capture.why_nothing()}")
    ids = config.streams
    wanted = {key: each for key, each in found.items() if key[0] in ids or not ids}
    if not wanted:
        raise InputError(f"{path} has no such --stream; it holds {_listing(found)}")
    spans = sorted((each.first.arrival_s, each.last.arrival_s) for each in wanted.values())
    if not config.multi and any(one[1] - next_[0] > 0.1 for one, next_ in pairwise(spans)):
        raise InputError(
            f"{path} holds streams that run at once: {_listing(wanted)}. "
            f"Choose one with --stream ID, or give --multi --to call-{STREAM_FIELD}.wav"
        )
    return _replayed(capture, wanted, shared)


def _replayed(capture: RtpCapture, wanted: dict[_Key, _Found], shared: Shared) -> Iterator[Message]:
    for notice in (*capture.refusals, *capture.troubles):
        shared.notify(notice)
    start_s = min(stream.first.arrival_s for stream in wanted.values())
    for message in _read(capture, shared.dropped):
        if stream := wanted.get((message.stream_id, message.origin)):
            stream.packets -= 1
            message.last = not stream.packets
            message.arrival_s -= start_s
            yield message


def _read(capture: RtpCapture, dropped: Counter[str]) -> Iterator[Message]:
    for delivery in capture.packets(dropped, steady=True):
        yield from messages_of([delivery], dropped)


def _listing(streams: dict[_Key, _Found]) -> str:
    rows = [str(each) for each in streams.values()]
    more = f" and {len(rows) - _LISTED} more" if len(rows) > _LISTED else ""
    return ", ".join(rows[:_LISTED]) + more
