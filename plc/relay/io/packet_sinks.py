"""A call's audio as packets. The relay inserts packets, so it owns the outgoing numbers."""

import secrets
from collections.abc import Callable
from typing import Any

from plc.playout.block import Block, BlockQueue
from plc.relay.io.sinks import Sink
from plc.relay.shared import Shared
from transports import udp
from transports.codecs import open_codec
from transports.endpoint import Endpoint
from transports.files.atomic import write_text
from transports.packet import Address, AudioFormat, Message
from transports.recent import Recent
from transports.rtp.messages import Packetizer, samples_that_fit
from transports.rtp.payloads import with_defaults
from transports.signalling.sdp import write_sdp
from transports.zeromq import wire

TELEPHONE = AudioFormat(8000, 1, "pcmu")
# A break in paced output that is longer than this shows in its timestamps.
_BREAK_S = 0.05
_REMEMBERED_EVENTS = 16
_MAX_DURATION = 0xFFFF


class _PacketSink(Sink):
    def __init__(self, shared: Shared, to: Endpoint, sequence: int, timestamp: int) -> None:
        super().__init__(shared, to)
        self._sequence, self._timestamp = sequence, timestamp
        self._stream_id = 0
        self._expected_s: float | None = None  # when the sample at `_timestamp` is due
        self._event_starts = Recent[tuple[int, int], int](_REMEMBERED_EVENTS)
        self._events_end = timestamp

    def begin(self, first: Message) -> None:
        super().begin(first)
        self._codec = open_codec(self._shared.config.outgoing(first.format, self._to))
        self._encodes, self._unsent = False, BlockQueue()
        self._event_starts.clear()

    def _write(self, block: Block, due_s: float) -> None:
        form = self._codec.format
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
        super().end(expired)
        if self._unsent.samples:
            self._encode_next(self._unsent.samples, self._expected_s or 0.0)

    def _encode_next(self, samples: int, due_s: float) -> None:
        block = self._unsent.take(samples)
        self._write_payload(self._codec.encode(block.audio), block, due_s)

    def _write_payload(self, payload: bytes, block: Block, due_s: float) -> None:
        form, timestamp = self._codec.format, self._timestamp_at(due_s)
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
        ticks = int.from_bytes(message.event[2:])
        their_hz = message.event_hz or message.format.sample_rate
        samples = ticks * self._format.sample_rate // their_hz
        self._events_end = max(self._events_end, starts[theirs] + max(samples, 1))
        duration = ticks * self._event_hz() // their_hz
        event = message.event[:2] + min(duration, _MAX_DURATION).to_bytes(2)
        self._emit_next(starts[theirs], event=event, starts=message.starts)

    def _timestamp_at(self, time_s: float) -> int:
        if self._expected_s is None or time_s - self._expected_s <= _BREAK_S or not self.paced:
            return self._timestamp
        return self._timestamp + round((time_s - self._expected_s) * self._format.sample_rate)

    def _emit_next(self, timestamp: int, **fields: Any) -> None:
        header = (self._sequence, timestamp, self._stream_id, self._codec.format)
        self._sequence += 1
        self._emit(Message(*header, **fields))

    def _event_hz(self) -> int:
        return self._format.sample_rate

    def _emit(self, message: Message) -> None:
        raise NotImplementedError


class ZeroMqSink(_PacketSink):
    """Each stream keeps its id, and is closed by an end marker."""

    def __init__(self, shared: Shared, to: Endpoint, send: Callable[[bytes], None]) -> None:
        super().__init__(shared, to, 0, 0)
        self._send = send

    def begin(self, first: Message) -> None:
        super().begin(first)
        self._stream_id, self._expected_s = _outgoing_id(first), None

    def end(self, expired: bool) -> None:
        super().end(expired)
        self._emit_next(self._timestamp, payload=b"", end=True)

    def _emit(self, message: Message) -> None:
        self._send(wire.serialise(message))


class RtpPort:
    """Where every call's RTP leaves: for one address, or with none back to each caller."""

    def __init__(self, shared: Shared, to: Endpoint) -> None:
        self.packetizer = Packetizer(with_defaults(shared.config.payloads))
        self._shared, self._to = shared, to
        self._link, self._address = shared.reply_link, None
        self._announced: AudioFormat | None = None
        if to.kind == "rtp":
            link, self._address = udp.dial(to)
            self._link = shared.enter_context(link)
            self._announce_early()

    def send(self, message: Message, caller: Address | None) -> None:
        address = self._address or caller
        assert self._link is not None and address is not None
        if not udp.send(self._link, self.packetizer.write(message), address):
            self._shared.dropped["unsent"] += 1

    def announce(self, form: AudioFormat) -> None:
        config = self._shared.config
        settled = form == self._announced or (config.multi and self._announced)
        first_rtp = next((sink for sink in config.sinks if sink.kind == "rtp"), None)
        if config.sdp_out and self._address and self._to == first_rtp and not settled:
            self._announced = form
            write_text(config.sdp_out, write_sdp(*self._address, self.packetizer.offer(form)))

    def _announce_early(self) -> None:
        """Write the SDP before any packet has come, if the options already settle the format."""
        config, codec = self._shared.config, self._shared.config.codec_for(self._to)
        known = [config.raw_in, *(kind.format for kind in config.payloads.values())]
        known.append(TELEPHONE if codec in ("pcmu", "pcma", "g722", "opus") else None)
        if form := next(filter(None, known), None):
            self.announce(config.outgoing(form, self._to))


class RtpSink(_PacketSink):
    """One unbroken RTP stream under one SSRC, whichever sender takes over later."""

    passes_payloads = True

    def __init__(self, shared: Shared, to: Endpoint, port: RtpPort) -> None:
        super().__init__(shared, to, secrets.randbits(15), secrets.randbits(30) * 2)
        self._port, self._begun = port, False

    def begin(self, first: Message) -> None:
        super().begin(first)
        if not self._begun:
            # A caller that gets its own SSRC back takes that for a loop (RFC 3550, 8.2).
            replies = self._to.kind == "reply"
            self._stream_id = _other_id(first.stream_id) if replies else _outgoing_id(first)
            self._begun = True
        self._port.announce(self._codec.format)

    def _fit(self, samples: int) -> int:
        return samples_that_fit(samples, self._codec.format)

    def _event_hz(self) -> int:
        return self._port.packetizer.event_hz(self._codec.format)

    def _emit(self, message: Message) -> None:
        self._port.send(message, self.caller)


def _outgoing_id(first: Message) -> int:
    """The sender's own, unless another call goes out under it already."""
    shared = first.origin is not None and first.origin.shares_ssrc
    return _other_id(first.stream_id) if shared else first.stream_id


def _other_id(stream_id: int) -> int:
    return stream_id ^ (secrets.randbits(32) or 1)
