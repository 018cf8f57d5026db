"""The RTP streams of a capture: which there are, and their messages at their arrival times."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD, RelayConfig
from plc.relay.report.ledger import stream_name
from transports.endpoint import join_host_port
from transports.files.captures import read_datagrams
from transports.packet import Address, AudioFormat, Message, Origin
from transports.rtp.payloads import with_defaults
from transports.rtp.senders import Senders

_LISTED = 12
_MOST_STREAMS = 100_000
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
    """Reads the file twice: first to refuse early and to learn where each stream stops."""

    config: RelayConfig
    notify: Callable[[str], None]
    dropped: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        senders = Senders(with_defaults(self.config.payloads))
        found: dict[_Key, _Found] = {}
        for message in self._read(senders):
            key = (message.stream_id, message.origin)
            stream = found.setdefault(key, _Found(message.arrival_s, message.address))
            stream.last_s, stream.format = message.arrival_s, message.format
            stream.packets += 1
            if len(found) > _MOST_STREAMS:
                raise InputError(f"{self.config.source} has over {_MOST_STREAMS} streams; split it")
        self._refusals = list(senders.refusals)
        wanted = self.config.streams
        self._streams = {key: each for key, each in found.items() if key[0] in wanted or not wanted}
        self._check(found)

    def messages(self) -> Iterator[Message]:
        for refusal in self._refusals:
            self.notify(refusal)
        senders = Senders(with_defaults(self.config.payloads))
        senders.dropped = self.dropped
        left = {key: stream.packets for key, stream in self._streams.items()}
        start_s = min(stream.first_s for stream in self._streams.values())
        for message in self._read(senders):
            key = (message.stream_id, message.origin)
            if key in left:
                left[key] -= 1
                message.last = not left[key]
                message.arrival_s -= start_s
                yield message

    def _read(self, senders: Senders) -> Iterator[Message]:
        for datagram in read_datagrams(self.config.source.text, senders.dropped):
            time_s, source, destination, data = datagram
            yield from senders.poll(time_s)
            yield from senders.read(data, source, time_s, destination)
        yield from senders.poll(math.inf)

    def _check(self, found: dict[_Key, _Found]) -> None:
        path = self.config.source
        if not found:
            cause = self._refusals[0] if self._refusals else "it holds no whole RTP packets"
            raise InputError(f"{path}: {cause}")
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
