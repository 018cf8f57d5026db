"""A call's audio as packets. The relay inserts packets, so it owns the outgoing numbers."""

import secrets
from collections import OrderedDict
from collections.abc import Callable

from plc.playout.track import Block
from plc.relay.config import RelayConfig
from plc.relay.io.audio_input import marker
from plc.relay.io.sinks import Sink
from plc.relay.sender import outgoing_format
from transports.packet import Address, AudioFormat, Message, Packet
from transports.rtp.messages import RtpEncoder, samples_that_fit
from transports.zeromq import wire

# A break in the output that is longer than this shows in its timestamps.
_BREAK_S = 0.05
_REMEMBERED_EVENTS = 16


class _PacketSink(Sink):
    def __init__(self, config: RelayConfig, sequence: int, timestamp: int) -> None:
        self._config = config
        self._sequence, self._timestamp = sequence, timestamp
        self._stream_id = 0
        self._expected_s: float | None = None  # when the sample at `_timestamp` is due
        self._event_starts: OrderedDict[int, int] = OrderedDict()
        self._events_end = timestamp

    def begin(self, first: Message) -> None:
        self._format = outgoing_format(first.format, self._config.sink, self._config.codec)
        self._event_starts.clear()

    def write(self, block: Block, due_s: float) -> None:
        timestamp = self._timestamp_at(due_s)
        resumes = self._expected_s is None or timestamp != self._timestamp
        packet = Packet(
            self._next_sequence(),
            timestamp,
            block.audio,
            stream_id=self._stream_id,
            concealed=block.concealed,
        )
        self._timestamp = timestamp + len(block.audio)
        self._expected_s = due_s + len(block.audio) / self._format.sample_rate
        self._emit(Message(packet, self._format), resumes)

    def event(self, message: Message, now_s: float) -> None:
        """All packets of one event share a timestamp (RFC 4733), and so must ours."""
        assert message.event is not None
        starts, theirs = self._event_starts, message.packet.timestamp
        is_new = theirs not in starts
        if is_new:
            starts[theirs] = max(self._timestamp_at(now_s), self._events_end)
            if len(starts) > _REMEMBERED_EVENTS:
                starts.popitem(last=False)
        duration = int.from_bytes(message.event[2:])
        self._events_end = max(self._events_end, starts[theirs] + max(duration, 1))
        packet = Packet(self._next_sequence(), starts[theirs], stream_id=self._stream_id)
        self._emit(Message(packet, self._format, message.event), is_new)

    def _timestamp_at(self, time_s: float) -> int:
        break_s = 0.0 if self._expected_s is None else time_s - self._expected_s
        return self._timestamp + (break_s > _BREAK_S) * round(break_s * self._format.sample_rate)

    def _next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence - 1

    def _emit(self, message: Message, starts_something: bool) -> None:
        raise NotImplementedError


class ZeroMqSink(_PacketSink):
    """Each stream keeps its id, and is closed by an end marker."""

    def __init__(self, config: RelayConfig, send: Callable[[bytes], None]) -> None:
        super().__init__(config, 0, 0)
        self._send = send

    def begin(self, first: Message) -> None:
        super().begin(first)
        self._stream_id, self._expected_s = first.packet.stream_id, None

    def end(self) -> None:
        packet = marker(self._next_sequence(), self._timestamp, self._stream_id, end=True)
        self._emit(Message(packet, self._format), False)

    def _emit(self, message: Message, starts_something: bool) -> None:
        self._send(wire.serialise(message))


class RtpSink(_PacketSink):
    """One unbroken RTP stream under the first SSRC, whichever sender takes over later."""

    def __init__(
        self,
        config: RelayConfig,
        encoder: RtpEncoder,
        send: Callable[[bytes, Address | None], None],
        announce: Callable[[AudioFormat], None],
    ) -> None:
        super().__init__(config, secrets.randbits(15), secrets.randbits(31))
        self._encoder, self._send, self._announce = encoder, send, announce
        self._begun = False

    def begin(self, first: Message) -> None:
        super().begin(first)
        if not self._begun:
            self._begun, self._stream_id = True, first.packet.stream_id
        self._source = first.address
        self._announce(self._format)

    def block_samples(self, wanted: int) -> int:
        return samples_that_fit(wanted, self._format)

    def _emit(self, message: Message, starts_something: bool) -> None:
        self._send(self._encoder.encode(message, starts_something), self._source)
