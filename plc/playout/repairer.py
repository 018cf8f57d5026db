"""`plc.Repairer`: datagrams pass at once, and the missing ones are made and sent among them."""

import bisect
from collections import Counter, OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from plc.errors import InputError
from plc.playout.delay import checked_seconds
from plc.playout.filler import Filler
from plc.playout.intake import check_payload_types
from plc.playout.stats import ReceiverStats
from plc.playout.timeline import Entry, Timeline
from plc.stream.settings import Settings
from transports.packet import BadPacket, Message, wrapped_difference
from transports.rtp import header
from transports.rtp.encryption import looks_random
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import PayloadMap

MAX_GAP_MS = 500.0
_MAX_STREAMS = 8
# The most packets that a hole is left open for, and how long reordering is remembered.
_MAX_WAIT_PACKETS, _REORDERING_PACKETS = 16, 1500
_REMEMBERED_REPAIRS = 1024


@dataclass(kw_only=True)
class RepairerStats:
    """docs/proxy.md says what each one counts."""

    packets_received: int = 0
    packets_lost: int = 0
    packets_repaired: int = 0
    packets_discarded: int = 0
    packets_duplicated: int = 0
    packets_reordered: int = 0
    repairs_skipped: int = 0
    jitter: float = 0.0
    codec: str | None = None
    repaired_by_ssrc: dict[int, int] = field(default_factory=dict)


class Repairer:
    """Repairs one direction of one RTP port. It has no clock, thread or socket.

    `payload_types` maps numbers to names such as "L16/48000/2". Holes longer than
    `longest_gap_ms` are left to the far end. One thread at a time may use an instance.
    """

    def __init__(
        self,
        *,
        payload_types: Mapping[int, str] | None = None,
        longest_gap_ms: float = 80,
        settings: Settings | None = None,
    ) -> None:
        longest_gap_s = checked_seconds("longest_gap_ms", longest_gap_ms, MAX_GAP_MS)
        if not isinstance(settings, Settings | None):
            raise InputError(f"settings is {settings!r}; give a plc.Settings, or None")
        self._shared = _Shared(check_payload_types(payload_types), longest_gap_s, settings)
        self._streams: OrderedDict[int, _RepairedStream] = OrderedDict()

    @property
    def stats(self) -> RepairerStats:
        """A copy of the counters."""
        counted = self._shared.counted
        return replace(
            self._shared.stats,
            packets_received=counted.packets_received,
            packets_lost=counted.packets_lost,
            packets_duplicated=counted.packets_duplicated,
            packets_reordered=counted.packets_reordered,
            jitter=counted.jitter,
            repaired_by_ssrc={ssrc: each.repaired for ssrc, each in self._streams.items()},
        )

    def feed(self, datagram: bytes, now_s: float, *, hurry: bool = False) -> list[bytes]:
        """The datagrams to send now, in order. `hurry` skips repairs, for a caller who is late."""
        try:
            packet = header.parse(datagram)
        except BadPacket:
            return [datagram]
        streams = self._streams
        stream = streams.get(packet.ssrc)
        if stream is None:
            stream = streams[packet.ssrc] = _RepairedStream(self._shared)
            if len(streams) > _MAX_STREAMS:
                streams.popitem(last=False)
        streams.move_to_end(packet.ssrc)
        return stream.feed(datagram, packet, now_s, hurry)


@dataclass
class _Shared:
    payloads: PayloadMap
    longest_gap_s: float
    settings: Settings | None
    stats: RepairerStats = field(default_factory=RepairerStats)
    counted: ReceiverStats = field(default_factory=ReceiverStats)


class _RepairedStream:
    """One SSRC."""

    def __init__(self, shared: _Shared) -> None:
        self._shared = shared
        self._depacketizer = Depacketizer(shared.payloads, Counter(), lambda _: None)
        self._format = (0, 0)
        self._made: dict[int, int] = {}  # the timestamps of our packets, by sequence number
        self.repaired = 0

    def feed(
        self, datagram: bytes, packet: header.RtpPacket, now_s: float, hurry: bool
    ) -> list[bytes]:
        out = []
        for message in self._depacketizer.read(packet, now_s):
            if message.format[:2] != self._format:
                self._begin(message)
            top = self._timeline.top
            for entry in self._timeline.place(message):
                last = self._last
                if last and entry.sequence == last.sequence + 1 > top and not self._waiting:
                    self._hear(entry, packet.payload_type)
                else:
                    self._take_out_of_turn(entry, top, packet.payload_type)
            if self._waiting:
                out += self._repair_what_is_due(hurry)
        if self._made and self._made.get(packet.sequence) == packet.timestamp:
            self._shared.stats.packets_discarded += 1
            return out
        # A repair goes just ahead of the packet that showed the hole.
        out.append(datagram)
        return out

    def _begin(self, first: Message) -> None:
        shared, self._format = self._shared, first.format[:2]
        self._timeline = Timeline(first.format.sample_rate, shared.counted)
        self._filler = Filler(first.format, shared.settings, shared.counted, lazy=True)
        self._last: Entry | None = None  # all before it is settled
        self._last_type = -1
        self._waiting: list[tuple[Entry, int]] = []  # behind an open hole, with payload types
        self._depth = self._reordered_at = 0

    def _hear(self, entry: Entry, payload_type: int) -> None:
        self._last = entry
        if entry.message.samples:
            self._filler.hear(entry.message)
            if payload_type != self._last_type:
                self._last_type = payload_type
                self._shared.stats.codec = str(self._shared.payloads[payload_type])

    def _take_out_of_turn(self, entry: Entry, top: int, payload_type: int) -> None:
        if entry.sequence < top:
            forgotten = top - self._reordered_at > _REORDERING_PACKETS
            depth = min(top - entry.sequence, _MAX_WAIT_PACKETS)
            self._depth, self._reordered_at = max(depth, 0 if forgotten else self._depth), top
        if self._last is None:
            self._hear(entry, payload_type)
        elif entry.sequence > self._last.sequence:
            bisect.insort(self._waiting, (entry, payload_type), key=lambda each: each[0].sequence)

    def _repair_what_is_due(self, hurry: bool) -> list[bytes]:
        timeline, made = self._timeline, []
        depth = self._depth * (timeline.top - self._reordered_at <= _REORDERING_PACKETS)
        while self._waiting and self._last:
            after, payload_type = self._waiting[0]
            missing = timeline.missing(self._last.sequence, after.sequence)
            if missing and timeline.top - missing[-1] <= depth:
                break
            if missing and payload_type == self._last_type and self._is_lost_audio(len(missing)):
                if hurry:
                    self._shared.stats.repairs_skipped += len(missing)
                else:
                    made += self._repair(missing)
            self._hear(*self._waiting.pop(0))
        return made

    def _is_lost_audio(self, packets: int) -> bool:
        """Whether the timestamps show that just so many packets of plain audio are missing."""
        assert self._last is not None
        before, after = self._last.message, self._waiting[0][0].message
        gap = wrapped_difference(after.timestamp, before.timestamp, 32) - before.samples
        fits = gap > 0 and gap in (packets * before.samples, packets * after.samples)
        if not (fits and before.samples and after.samples):
            return False
        ends_a_pause = after.starts and not before.starts
        too_long = gap > self._shared.longest_gap_s * after.format.sample_rate + 0.5
        # SRTP with no tag keeps to its timestamps.
        return not (ends_a_pause or too_long or looks_random(after.payload or b""))

    def _repair(self, missing: list[int]) -> list[bytes]:
        assert self._last is not None
        last, first = self._last, self._waiting[0][0]
        before, codec = last.message, self._filler.codec
        gap = wrapped_difference(first.message.timestamp, before.timestamp, 32) - before.samples
        later = [(entry.position - first.position, entry.message) for entry, _ in self._waiting]
        fill = self._filler.fill(gap, [each for each in later if each[1].samples])
        size, made = gap // len(missing), []
        for index, number in enumerate(missing):
            sequence = (before.sequence + number - last.sequence) % 2**16
            position = before.timestamp + before.samples + index * size
            timestamp = position // codec.samples_a_tick % 2**32
            payload = codec.encode(fill.audio[index * size : (index + 1) * size])
            fields = (self._last_type, sequence, timestamp, before.stream_id, payload, False)
            made.append(header.serialise(fields))
            self._made[sequence] = timestamp
            if len(self._made) > _REMEMBERED_REPAIRS:
                del self._made[next(iter(self._made))]
        self.repaired += len(made)
        self._shared.stats.packets_repaired += len(made)
        return made
