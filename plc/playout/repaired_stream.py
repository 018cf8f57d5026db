"""One SSRC in a `Repairer`: which of its holes are repaired, when, and with what packets."""

import bisect
import math
import struct
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

from plc.playout.deadline import Deadline
from plc.playout.fill import new_filler
from plc.playout.fill.filler import Later
from plc.playout.stats import ReceiverStats, RepairerStats
from plc.playout.timeline import Entry, Timeline
from plc.stream.settings import Settings
from transports.packet import AudioFormat, Message, wrapped_difference
from transports.recent import Recent
from transports.rtp import header, redundancy
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import EVENT, NOISE, REDUNDANT, PayloadMap, audio_clocks
from transports.rtp.renumbering import Renumbering

# The most packets that a hole is left open for, and how long reordering is remembered.
_MAX_WAIT_PACKETS, _REORDERING_PACKETS = 16, 1500
# A stream that has reordered, and has never lost, is waited for this many packets longer than it
# has needed. More would replace fewer late packets, and make the repair of its first loss later.
_SPARE_PACKETS = 3
# A packet that is this much later than its stand-in ends a hold, in which its sender's clock stood.
_HOLD_S = 0.2
_REMEMBERED_REPAIRS = 1024
# A fill's time goes with its samples, over all channels, in the hole and in so much around it.
# Above this rate each sample costs more too.
_AROUND_S, _FULL_RATE_HZ = 0.04, 48_000
_FIRST_FORMAT = AudioFormat(8000, 1, "pcmu")  # until a stream's audio shows its own
_kind_and_timestamp = struct.Struct(">H2xI").unpack_from


@dataclass
class Shared:
    """What all the streams of one `Repairer` have in common."""

    payloads: PayloadMap
    longest_gap_s: float
    settings: Settings | None
    stats: RepairerStats = field(default_factory=RepairerStats)
    counted: ReceiverStats = field(default_factory=ReceiverStats)
    unrepaired: Counter[str] = field(default_factory=Counter)  # packets, by reason
    renumbering: Renumbering = field(default_factory=Renumbering)
    deadline_s: float | None = None
    most_work: float = math.inf
    encrypted: bool = False
    despite_fec: bool = False

    @cached_property
    def clocks_hz(self) -> dict[int, int]:
        return audio_clocks(self.payloads)


class RepairedStream:
    """One SSRC."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._depacketizer = Depacketizer(shared.payloads, Counter(), lambda _: None)
        self._made = Recent[int, int](_REMEMBERED_REPAIRS)  # our timestamps, by sequence number
        self._recovered: list[bytes] = []  # from redundant audio, and not yet sent
        self._wrapper: int | None = None  # the type of redundant audio, while that is in use
        self.repaired = 0
        self._overdue = 0  # packets that were made after the last one, and may or may not be lost
        self._begin(_FIRST_FORMAT)

    def _begin(self, form: AudioFormat) -> None:
        shared, self._format = self._shared, form
        self._timeline = Timeline(form.sample_rate, shared.counted)
        self._reception = self._timeline.reception
        self._filler = new_filler(form, shared.settings, shared.counted, lazy=True)
        deadline_s = shared.deadline_s if shared.longest_gap_s else None
        self._deadline = None if deadline_s is None else Deadline(deadline_s, form.sample_rate)
        self._last: Entry | None = None  # all before it is settled
        self._inserted_after: Entry | None = None
        self._last_type = -1
        self._waiting: list[tuple[Entry, int]] = []  # behind an open hole, with payload types
        self._depth = self._reordered_at = 0
        self._explained_until = -math.inf  # the loss before it has been counted as unreadable
        self._work = 0.0  # of the fills for the latest datagram
        self._given_up = 0  # packets that were no longer waited for, and have not come since

    def read(self, packet: header.RtpPacket, now_s: float) -> None:
        messages = [] if self._shared.encrypted else self._depacketizer.read(packet, now_s)
        message = messages[-1] if messages else self._without_audio(packet, now_s)
        payload_type = self._depacketizer.audio_type
        if self._overdue and not self._bears_out_overdue(message, payload_type):
            self.insert_overdue()
        if message.samples:
            self._wrapper = None if packet.payload_type == payload_type else packet.payload_type
            if (
                message.format is not self._format
                and message.format.lineage != self._format.lineage
            ):
                self._begin(message.format)
        for each in messages[:-1]:
            if each.recovered:
                self._place(each, payload_type)
        foreign_hz = 0 if message.samples else self._shared.clocks_hz.get(packet.payload_type, 0)
        lost = self._shared.counted.packets_lost
        self._place(message, payload_type, foreign_hz if packet.payload else 0)
        if not message.samples and (reason := self._why_unreadable(packet)):
            self._shared.unrepaired[reason] += max(self._shared.counted.packets_lost - lost, 0)
            self._explained_until = self._reception.top

    def due_s(self) -> float | None:
        deadline, last = self._deadline, self._last
        if deadline is None or last is None or self._wrapper is not None or self._last_type < 0:
            return None
        return deadline.due_s(self._reception, last, self._overdue)

    def make_overdue(self, is_first: bool) -> list[bytes]:
        """The next packet, from the past alone. The fills of one `poll` share a bound on work."""
        assert self._last is not None
        before, self._work = self._last.message, 0.0 if is_first else self._work
        if self._filler_objection(before):
            return []
        made = self._stand_ins([self._last.sequence + self._overdue + 1], before.samples, ())
        self._overdue += len(made)
        self._shared.stats.packets_overdue += len(made)
        return made

    def insert_overdue(self) -> None:
        """The sender had paused, and will use the numbers of the overdue packets for its own."""
        if self._overdue and self._last:
            before, count, self._overdue = self._last.message, self._overdue, 0
            self._shared.renumbering.insert(before.stream_id, before.sequence + 1, count)
            self._shared.stats.packets_inserted += count
            self._inserted_after = self._last
            for sequence in range(before.sequence + 1, before.sequence + 1 + count):
                self._made.pop(sequence % 2**16, None)

    def _bears_out_overdue(self, message: Message, payload_type: int) -> bool:
        """Whether this packet shows no sign that the audio after the last one has stopped."""
        assert self._last is not None and self._deadline is not None
        before, size = self._last.message, self._last.message.samples
        step = wrapped_difference(message.sequence, before.sequence, 16)
        if step <= 0:
            return self._timeline.is_behind(message) and self._timeline.gap(before, message) < 0
        is_in_step = abs(self._timeline.gap(before, message) - (step - 1) * size) <= size / 2
        if not (is_in_step and message.samples and payload_type == self._last_type):
            return False
        late_s = self._deadline.lateness_s(self._last.end + step * size, message.arrival_s)
        ends_a_hold = late_s > _HOLD_S or (message.starts and not before.starts)
        return step > self._overdue or (message.samples == size and not ends_a_hold)

    def _why_unreadable(self, packet: header.RtpPacket) -> str | None:
        if self._shared.encrypted or self._depacketizer.is_encrypted:
            return "encryption"
        kind = self._shared.payloads.get(packet.payload_type)
        is_audio = kind is None or kind.name not in (EVENT, NOISE, REDUNDANT)
        return "codec" if is_audio and packet.payload and not (kind and kind.format) else None

    def _place(self, message: Message, payload_type: int, foreign_hz: int = 0) -> None:
        top = self._reception.top
        for entry in self._timeline.place(message, foreign_hz):
            last = self._last
            if self._deadline and entry.message.samples:
                self._deadline.observe(entry.end, entry.message.arrival_s)
            if entry.message.recovered and last and entry.sequence > last.sequence:
                found = entry.message
                made = self._make(found, found.sequence, found.timestamp, found.payload or b"")
                self._recovered.append(made)
                self._count_repairs(1)
            if last and entry.sequence == last.sequence + 1 > top and not self._waiting:
                self._hear(entry, payload_type)
            else:
                self._take_out_of_turn(entry, top, payload_type)

    def read_steady_run(self, run: list[tuple[bytes, float]]) -> bool:
        """Read consecutive packets as one, if they are just more of the last one's kind of PCM."""
        last, codec = self._last, self._filler.codec
        if last is None or last.sequence != self._reception.top or codec.stateful:
            return False
        before, (datagrams, arrivals_s) = last.message, zip(*run, strict=True)
        size, step, at = len(before.payload or b""), before.samples, before.timestamp
        if not (self._reception.is_steady(step) and self._depacketizer.takes_as_plain(size)):
            return False
        kind = 0x8000 | self._last_type  # version 2, with no marker, padding, extension or CSRC
        for datagram in datagrams:
            at = (at + step) & 0xFFFFFFFF
            if _kind_and_timestamp(datagram) != (kind, at) or len(datagram) != 12 + size:
                return False
        payload = b"".join([datagram[12:] for datagram in datagrams])
        common = (before.sequence + len(run)) & 0xFFFF, at, before.stream_id, before.format
        self._filler.hear(Message(*common, payload, step * len(run)))
        newest = Message(*common, payload[-size:], step, arrivals_s[-1])
        self._last = self._timeline.place_run(newest, arrivals_s)
        if self._deadline:
            for k, arrival_s in enumerate(arrivals_s, 1):
                self._deadline.observe(last.end + k * step, arrival_s)
        return True

    def repair(self, hurry: bool) -> list[bytes]:
        """The packets for the holes that have been open for long enough."""
        reception, made, self._recovered = self._reception, self._recovered, []
        self._work = 0.0
        depth = self._depth * (reception.top - self._reordered_at <= _REORDERING_PACKETS)
        if depth and not self._given_up:
            depth = min(depth + _SPARE_PACKETS, _MAX_WAIT_PACKETS)
        if self._wrapper is not None and self._depacketizer.recovery:  # wait for the repeats
            depth = max(depth, self._depacketizer.recovery.reach - 1)
        while self._waiting and self._last:
            after, payload_type = self._waiting[0]
            missing = [*chain(*reception.holes.within(self._last.sequence + 1, after.sequence))]
            if missing and reception.top - missing[-1] <= depth:
                break
            self._given_up += len(missing)
            covered = min(self._overdue, len(missing))
            repairs = self._close_hole(missing, payload_type, hurry) if missing[covered:] else []
            left = after.position - self._last.end - covered * self._last.message.samples
            if missing[covered:] and not repairs and left > 0:
                self._filler.pass_over(left, after.message)
            self._overdue -= covered
            self._count_repairs(covered + len(repairs))
            made += repairs
            self._hear(*self._waiting.pop(0))
        return made

    def leave_holes(self) -> None:
        while self._waiting:
            self._hear(*self._waiting.pop(0))

    def has_made(self, packet: header.RtpPacket) -> bool:
        return self._made.get(packet.sequence) == packet.timestamp

    def following(self) -> int | None:
        """The next sequence number, if its packet is sure to call for no repair."""
        reception, last = self._reception, self._last
        if self._overdue or (self._deadline and self._deadline.is_wary(reception)):
            return None
        # A hole just before a key press shows only when the audio goes on.
        is_recent = last is not None and reception.top - last.sequence <= _MAX_WAIT_PACKETS
        if self._waiting or (
            last and is_recent and not reception.all_came(last.sequence, reception.top)
        ):
            return None
        return reception.following

    def _without_audio(self, packet: header.RtpPacket, now_s: float) -> Message:
        """A payload that we cannot read has still come, so it leaves no hole."""
        kind = self._shared.payloads.get(packet.payload_type)
        if kind and kind.name not in (EVENT, NOISE, REDUNDANT):
            self._shared.stats.codec, self._last_type = str(kind), -1
        return Message(
            packet.sequence, packet.timestamp, packet.ssrc, self._format, arrival_s=now_s
        )

    def _hear(self, entry: Entry, payload_type: int) -> None:
        self._last = entry
        if self._overdue:  # it is late, and the far end has had its stand-in
            self._overdue -= 1
        elif entry.message.samples:
            self._filler.hear(entry.message)
            if payload_type != self._last_type:
                self._last_type = payload_type
                self._shared.stats.codec = str(self._shared.payloads[payload_type])

    def _take_out_of_turn(self, entry: Entry, top: int, payload_type: int) -> None:
        if entry.sequence < top and not entry.message.recovered:
            forgotten = top - self._reordered_at > _REORDERING_PACKETS
            depth = min(top - entry.sequence, _MAX_WAIT_PACKETS)
            self._depth, self._reordered_at = max(depth, 0 if forgotten else self._depth), top
        if self._last is None:
            self._hear(entry, payload_type)
        elif entry.sequence > self._last.sequence:
            bisect.insort(self._waiting, (entry, payload_type), key=lambda each: each[0].sequence)
        else:
            self._given_up = max(self._given_up - 1, 0)

    def _close_hole(self, missing: list[int], payload_type: int, hurry: bool) -> list[bytes]:
        """The packets for the hole before the first waiting one. Without any, it counts why."""
        size, missing = self._lost_size(missing), missing[self._overdue :]
        reason = self._objection(len(missing) * size, payload_type)
        if reason is None and hurry:
            self._shared.stats.repairs_skipped += len(missing)
            reason = "time"
        first = self._waiting[0][0].position
        later = [(e.position - first, e.message) for e, _ in self._waiting if e.message.samples]
        repairs = [] if reason else self._stand_ins(missing, size, later)
        if not repairs:  # with no other reason, the codec's own concealment does better here
            count = sum(each > self._explained_until for each in missing)
            self._shared.unrepaired[reason or "codec"] += count
        return repairs

    def _objection(self, samples: int, payload_type: int) -> str | None:
        shared, after = self._shared, self._waiting[0][0].message
        if payload_type != self._last_type:
            return "codec"
        if not samples or self._last is self._inserted_after:
            return "timestamps"
        if samples > shared.longest_gap_s * after.format.sample_rate + 0.5:
            return "length"
        return self._filler_objection(after)

    def _filler_objection(self, neighbour: Message) -> str | None:
        objection = self._filler.objection(neighbour)
        return None if objection == "fec" and self._shared.despite_fec else objection

    def _lost_size(self, missing: list[int]) -> int:
        """The length of each of these, if the timestamps show them to be plain audio; else 0."""
        assert self._last is not None
        before, after, packets = self._last.message, self._waiting[0][0].message, len(missing)
        gap = self._timeline.gap(before, after)
        size = min(before.samples, after.samples, key=lambda each: abs(gap - packets * each))
        fits = before.samples and after.samples and abs(gap - packets * size) <= size / 2
        ends_a_pause = after.starts and not before.starts
        return size if fits and not ends_a_pause else 0

    def _stand_ins(self, missing: list[int], size: int, later: Later) -> list[bytes]:
        assert self._last is not None
        last, ratio = self._last, self._reception.clock.ratio
        before, made = last.message, []
        start = before.samples * (1 + self._overdue)
        rate, channels, _ = before.format
        samples = channels * (size * len(missing) + _AROUND_S * rate)
        self._work += samples * max(1, rate / _FULL_RATE_HZ)
        is_heavy = self._work > self._shared.most_work
        for k, payload in enumerate(self._filler.stand_ins([size] * len(missing), later, is_heavy)):
            sequence = before.sequence + missing[k] - last.sequence
            timestamp = before.timestamp + round((start + k * size) * ratio)
            made.append(self._make(before, sequence, timestamp, payload))
        return made

    def _count_repairs(self, count: int) -> None:
        self.repaired += count
        self._shared.stats.packets_repaired += count

    def _make(self, like: Message, sequence: int, position: int, payload: bytes) -> bytes:
        number = self._depacketizer.audio_type if like.recovered else self._last_type
        timestamp = position * self._filler.codec.clock_hz // like.format.sample_rate % 2**32
        if self._wrapper is not None:
            number, payload = self._wrapper, redundancy.wrapped(number, payload)
        self._made.put(sequence % 2**16, timestamp)
        return header.serialise((number, sequence, timestamp, like.stream_id, payload, False))
