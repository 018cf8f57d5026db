"""`plc.Repairer`: datagrams pass at once, and the missing ones are made and sent among them."""

import math
import struct
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from plc.errors import InputError
from plc.playout.delay import checked_seconds
from plc.playout.intake import check_payload_types, check_time
from plc.playout.repaired_stream import RepairedStream, Shared
from plc.playout.stats import RepairerStats
from plc.stream.settings import Settings
from transports.packet import BadPacket
from transports.recent import Recent
from transports.rtp import header
from transports.rtp.renumbering import Renumbering

MAX_GAP_MS = 500.0
_MAX_STREAMS = 8
_MAX_UNREAD = 64  # more would save little, and delay the repair that has to read them first
_MAX_UNREAD_BYTES = 1500  # of each, for the same reason
# In a proxy, the model fills this many samples for one datagram, which is 80 ms of 48 kHz stereo.
# More would hold up the other calls, so the rest gets the engine's quick fallback.
_MOST_WORK = 12_000
_sequence_and_ssrc = struct.Struct(">2xH4xI").unpack_from


class Repairer:
    """Repairs one direction of one RTP port. It has no clock, thread or socket.

    `payload_types` maps numbers to names such as "L16/48000/2". Holes longer than
    `longest_gap_ms` are left to the far end. With `deadline_ms`, a stream that has lost packets
    lately has each packet made once it is that much overdue: call `poll` at `due_s`, and pass the
    far end's RTCP through `map_rtcp`. One thread at a time may use an instance.
    """

    def __init__(
        self,
        *,
        payload_types: Mapping[int, str] | None = None,
        longest_gap_ms: float = 80,
        deadline_ms: float | None = None,
        settings: Settings | None = None,
    ) -> None:
        longest_gap_s = checked_seconds("longest_gap_ms", longest_gap_ms, MAX_GAP_MS)
        if not isinstance(settings, Settings | None):
            raise InputError(f"settings is {settings!r}; give a plc.Settings, or None")
        self._shared = Shared(check_payload_types(payload_types), longest_gap_s, settings)
        if deadline_ms is not None:
            self._shared.deadline_s = checked_seconds("deadline_ms", deadline_ms, MAX_GAP_MS)
        self._renumbering = self._shared.renumbering
        self._due_s: float | None = None
        self._streams = Recent[int, RepairedStream](_MAX_STREAMS)
        # The next packet of a stream with no open hole needs no answer but itself. It is read
        # later, with others, which costs a fraction as much since the caches are then warm.
        self._expected: tuple[int, int] | None = None  # its sequence number and its SSRC
        self._unread: list[tuple[bytes, float]] = []

    @property
    def stats(self) -> RepairerStats:
        """A copy of the counters."""
        self._catch_up()
        counted = self._shared.counted
        return replace(
            self._shared.stats,
            packets_received=counted.packets_received,
            packets_lost=counted.packets_lost,
            packets_duplicated=counted.packets_duplicated,
            packets_reordered=counted.packets_reordered,
            jitter=counted.jitter,
            repaired_by_ssrc={ssrc: each.repaired for ssrc, each in self._streams.items()},
            unrepaired=dict(+self._shared.unrepaired),
        )

    @property
    def due_s(self) -> float | None:
        """When to call `poll`, or None. Each `feed` and `poll` may change it."""
        return self._due_s

    def feed(self, datagram: bytes, now_s: float, *, hurry: bool = False) -> list[bytes]:
        """The datagrams to send now, in order. `hurry` skips repairs, for a caller who is late."""
        if type(datagram) is not bytes or type(now_s) is not float or not math.isfinite(now_s):
            datagram, now_s = _check_datagram(datagram), check_time(now_s)
        is_small = 12 <= len(datagram) <= _MAX_UNREAD_BYTES
        if is_small and (found := _sequence_and_ssrc(datagram)) == self._expected:
            self._expected = (found[0] + 1) & 0xFFFF, found[1]
            self._unread.append((datagram, now_s))
            if len(self._unread) >= _MAX_UNREAD:
                self._catch_up()
            renumbering = self._renumbering
            return [renumbering.forward(datagram) if renumbering.is_active else datagram]
        self._catch_up()
        try:
            packet = header.parse(datagram)
        except BadPacket:
            return [datagram]
        stream = self._streams.use(packet.ssrc, lambda: RepairedStream(self._shared))
        stream.read(packet, now_s)
        # A repair goes just ahead of the packet that showed the hole.
        out = stream.repair(hurry)
        if stream.has_made(packet):
            self._shared.stats.packets_discarded += 1
        else:
            out.append(datagram)
        following = stream.following()
        self._expected = None if following is None else (following, packet.ssrc)
        self._due_s = stream.due_s()
        return self._renumbered(out)

    def poll(self, now_s: float, *, hurry: bool = False) -> list[bytes]:
        """The datagrams that are overdue. Feed what has come first. `hurry` is as in `feed`."""
        now_s = check_time(now_s)
        out: list[bytes] = []
        while self._due_s is not None and self._due_s <= now_s:
            stream = next(reversed(self._streams.values()))
            made = [] if hurry else stream.make_overdue(is_first=not out)
            out += made
            self._due_s = stream.due_s() if made else None
        return self._renumbered(out)

    def map_rtcp(self, datagram: bytes) -> bytes:
        """The far end's RTCP, with the sequence numbers that the sender used."""
        return self._renumbering.back(_check_datagram(datagram))

    def _renumbered(self, out: list[bytes]) -> list[bytes]:
        return list(map(self._renumbering.forward, out)) if self._renumbering.is_active else out

    def _catch_up(self) -> None:
        if not self._unread:
            return
        unread, self._unread = self._unread, []
        stream = next(reversed(self._streams.values()))
        if stream.read_steady_run(unread):
            return
        for datagram, arrival_s in unread:
            try:
                stream.read(header.parse(datagram), arrival_s)
            except BadPacket:
                continue
        stream.leave_holes()


class ProxyRepairer(Repairer):
    """A `Repairer` that shares its thread with other calls, and knows what signalling has said.

    An `encrypted` stream is only counted. `despite_fec` is for a listener that ignores Opus's FEC.
    A `renumbering` outlives the repairers that a call has in turn.
    """

    def __init__(
        self,
        *,
        encrypted: bool = False,
        despite_fec: bool = False,
        renumbering: Renumbering | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        shared = self._shared
        self._renumbering = shared.renumbering = renumbering or shared.renumbering
        shared.most_work, shared.encrypted, shared.despite_fec = _MOST_WORK, encrypted, despite_fec

    def retire(self) -> None:
        """Call this before the call goes on without it, so that no number is used twice."""
        for stream in self._streams.values():
            stream.insert_overdue()


def _check_datagram(datagram: object) -> bytes:
    if not isinstance(datagram, bytes | bytearray | memoryview):
        raise InputError(f"datagram has type {type(datagram).__name__}; give its bytes")
    return bytes(datagram)
