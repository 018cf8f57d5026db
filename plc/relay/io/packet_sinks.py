"""A call's audio as packets. The relay inserts packets, so it owns the outgoing numbers."""

import secrets
from collections.abc import Callable
from typing import Any

from plc.playout.block import Block, BlockQueue
from plc.relay.io.sinks import Sink
from plc.relay.sender import outgoing_format
from transports.codecs import open_codec
from transports.endpoint import Endpoint
from transports.packet import Address, AudioFormat, Message
from transports.recent import Recent
from transports.rtp.events import duration_samples
from transports.rtp.messages import Packetizer, samples_that_fit
from transports.zeromq import wire

# A break in paced output that is longer than this shows in its timestamps.
_BREAK_S = 0.05
_REMEMBERED_EVENTS = 16
_MAX_DURATION = 0xFFFF


class _PacketSink(Sink):
    def __init__(self, to: Endpoint, codec: str | None, sequence: int, timestamp: int) -> None:
        self._to, self._wished = to, codec
        self._sequence, self._timestamp = sequence, timestamp
        self._stream_id = 0
        self._expected_s: float | None = None  # when the sample at `_timestamp` is due
        self._event_starts = Recent[tuple[int, int], int](_REMEMBERED_EVENTS)
        self._events_end = timestamp

    def begin(self, first: Message) -> None:
        self._format = outgoing_format(first.format, self._to, self._wished)
        self._codec = open_codec(self._format)
        self._encodes, self._unsent, self._size = False, BlockQueue(), 0
        self._event_starts.clear()

    def write(self, block: Block, due_s: float) -> None:
        form = self._format
        if block.payload is not None and block.codec.format == form and not self._encodes:
            self._write_payload(block.payload, block, due_s)
        elif not form.has_state:
            self._write_payload(self._codec.encode(block.audio), block, due_s)
        else:
            # The far decoder cannot follow two encoders in turn, so ours keeps the stream.
            self._encodes = True
            self._unsent.add(block)
            while self._unsent.samples >= self._size:
                self._encode_next(self._size, due_s)

    def end(self, expired: bool) -> None:
        if self._unsent.samples:
            self._encode_next(self._unsent.samples, self._expected_s or 0.0)

    def block_samples(self, wanted: int) -> int:
        self._size = self._codec.fit(wanted)
        return self._size

    def _encode_next(self, samples: int, due_s: float) -> None:
        block = self._unsent.take(samples)
        self._write_payload(self._codec.encode(block.audio), block, due_s)

    def _write_payload(self, payload: bytes, block: Block, due_s: float) -> None:
        form, timestamp = self._format, self._timestamp_at(due_s)
        message = Message(self._sequence, timestamp, self._stream_id, form, payload, block.samples)
        message.concealed = block.concealed
        message.starts = self._expected_s is None or timestamp != self._timestamp
        self._sequence, self._timestamp = self._sequence + 1, timestamp + block.samples
        self._expected_s = due_s + block.samples / form.sample_rate
        self._emit(message)

    def event(self, message: Message, now_s: float) -> None:
        """All reports of one segment share a timestamp (RFC 4733), and so must ours."""
        assert message.event is not None
        starts, theirs = self._event_starts, (message.timestamp, message.event[0])
        if theirs not in starts:
            # A long press goes on exactly where its last segment ended.
            now = self._timestamp_at(now_s) if message.starts else 0
            starts.put(theirs, max(now, self._events_end))
        samples = duration_samples(message)
        self._events_end = max(self._events_end, starts[theirs] + max(samples, 1))
        their_hz = message.event_hz or message.format.sample_rate
        duration = int.from_bytes(message.event[2:]) * self._event_hz() // their_hz
        event = message.event[:2] + min(duration, _MAX_DURATION).to_bytes(2)
        self._emit_next(starts[theirs], event=event, starts=message.starts)

    def _timestamp_at(self, time_s: float) -> int:
        if self._expected_s is None or time_s - self._expected_s <= _BREAK_S or not self.paced:
            return self._timestamp
        return self._timestamp + round((time_s - self._expected_s) * self._format.sample_rate)

    def _emit_next(self, timestamp: int, **fields: Any) -> None:
        self._sequence += 1
        self._emit(Message(self._sequence - 1, timestamp, self._stream_id, self._format, **fields))

    def _event_hz(self) -> int:
        return self._format.sample_rate

    def _emit(self, message: Message) -> None:
        raise NotImplementedError


class ZeroMqSink(_PacketSink):
    """Each stream keeps its id, and is closed by an end marker."""

    def __init__(self, to: Endpoint, codec: str | None, send: Callable[[bytes], None]) -> None:
        super().__init__(to, codec, 0, 0)
        self._send = send

    def begin(self, first: Message) -> None:
        super().begin(first)
        self._stream_id, self._expected_s = _outgoing_id(first), None

    def end(self, expired: bool) -> None:
        self._emit_next(self._timestamp, payload=b"", end=True)

    def _emit(self, message: Message) -> None:
        self._send(wire.serialise(message))


class RtpSink(_PacketSink):
    """One unbroken RTP stream under one SSRC, whichever sender takes over later."""

    passes_payloads = True

    def __init__(
        self,
        to: Endpoint,
        codec: str | None,
        packetizer: Packetizer,
        send: Callable[[bytes, Address | None], None],
        announce: Callable[[AudioFormat], None],
    ) -> None:
        super().__init__(to, codec, secrets.randbits(15), secrets.randbits(30) * 2)
        self._packetizer, self._send, self._announce = packetizer, send, announce
        self._begun = False

    def begin(self, first: Message) -> None:
        super().begin(first)
        if not self._begun:
            # A caller that gets its own SSRC back takes that for a loop (RFC 3550, 8.2).
            replies = self._to.kind == "reply"
            self._stream_id = _other_id(first.stream_id) if replies else _outgoing_id(first)
            self._begun = True
        self._announce(self._format)

    def block_samples(self, wanted: int) -> int:
        return super().block_samples(samples_that_fit(wanted, self._format))

    def _event_hz(self) -> int:
        return self._packetizer.event_hz(self._format)

    def _emit(self, message: Message) -> None:
        self._send(self._packetizer.write(message), self.caller)


def _outgoing_id(first: Message) -> int:
    """The sender's own, unless another call goes out under it already."""
    shared = first.origin is not None and first.origin.shares_ssrc
    return _other_id(first.stream_id) if shared else first.stream_id


def _other_id(stream_id: int) -> int:
    return stream_id ^ (secrets.randbits(32) or 1)
