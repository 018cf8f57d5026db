"""The RTP streams of a capture: which there are, and their messages at their arrival times."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD, RelayConfig
from plc.service.ledger import stream_name
from transports.capture.streams import RtpCapture
from transports.endpoint import join_host_port
from transports.packet import Address, AudioFormat, Message, Origin
from transports.rtp.senders import messages_of

_LISTED = 12
_Key = tuple[int, Origin | None]


@dataclass
class _Found:
    first_s: float
    address: Address | None
    last_s: float = 0.0
    packets: int = 0
    format: AudioFormat | None = None


@dataclass
class Capture:
    """Reads the RTP twice: first to refuse early and to learn where each stream stops."""

    config: RelayConfig
    notify: Callable[[str], None]
    dropped: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self._capture = RtpCapture(self.config.source.text, self.config.payloads)
        found: dict[_Key, _Found] = {}
        for message in self._read(Counter()):
            key = (message.stream_id, message.origin)
            stream = found.setdefault(key, _Found(message.arrival_s, message.address))
            stream.last_s, stream.format = message.arrival_s, message.format
            stream.packets += 1
        wanted = self.config.streams
        self._streams = {key: each for key, each in found.items() if key[0] in wanted or not wanted}
        self._check(found)

    def messages(self) -> Iterator[Message]:
        for notice in (*self._capture.refusals, *self._capture.troubles):
            self.notify(notice)
        left = {key: stream.packets for key, stream in self._streams.items()}
        start_s = min(stream.first_s for stream in self._streams.values())
        for message in self._read(self.dropped):
            key = (message.stream_id, message.origin)
            if key in left:
                left[key] -= 1
                message.last = not left[key]
                message.arrival_s -= start_s
                yield message

    def _read(self, dropped: Counter[str]) -> Iterator[Message]:
        for delivery in self._capture.packets(dropped, steady=True):
            yield from messages_of([delivery], dropped)

    def _check(self, found: dict[_Key, _Found]) -> None:
        path = self.config.source
        if not found:
            raise InputError(f"{path}: {self._capture.why_nothing()}")
        if not self._streams:
            raise InputError(f"{path} has no such --stream; it holds {_listing(found)}")
        if self.config.multi:
            return
        spans = sorted((each.first_s, each.last_s) for each in self._streams.values())
        if any(one[1] - next_[0] > 0.1 for one, next_ in pairwise(spans)):
            raise InputError(
                f"{path} holds streams that run at once: {_listing(self._streams)}. "
                f"Choose one with --stream ID, or give --multi --to call-{STREAM_FIELD}.wav"
            )


def _listing(streams: dict[_Key, _Found]) -> str:
    rows = [
        f"{stream_name(ssrc)} from {join_host_port(*each.address) if each.address else '?'} "
        f"({each.format}, {each.packets} packets, {each.last_s - each.first_s:.1f} s)"
        for (ssrc, _), each in list(streams.items())[:_LISTED]
    ]
    more = len(streams) - len(rows)
    return ", ".join(rows) + f" and {more} more" * (more > 0)
