"""Where a relay's messages come from."""

import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from plc.relay.config import RelayConfig
from plc.relay.io.audio_input import AudioInput, marker, to_messages
from plc.relay.io.captures import Capture
from plc.relay.io.read_ahead import ReadAhead
from transports import udp
from transports.codecs import open_codec
from transports.endpoint import join_host_port
from transports.packet import AudioFormat, BadPacket, Message
from transports.pipe import Unpacker
from transports.rtp.payloads import with_defaults
from transports.rtp.senders import Senders
from transports.zeromq import wire
from transports.zeromq.sockets import Subscriber

_PACKETS_A_SECOND = 50
# Headerless bytes that resume after this long are taken to start with a whole sample.
_NEW_SENDER_S = 1.0
_BATCH = 256


class Source:
    """`dropped` counts unusable input by reason. `refusal` says why a real sender's was."""

    url: str
    dropped: Counter[str]
    exhausted = False
    notes_arrivals = False  # a packet that is read late still has the time at which it came
    link: socket.socket | None = None  # the socket that `--to reply` answers from

    @property
    def refusal(self) -> str | None:
        return None

    def start(self) -> None:
        """Called once the engine is warm: a sender that can wait is held back till then."""

    def receive(self, timeout_s: float) -> list[Message]:
        raise NotImplementedError


class _ZeroMq(Source):
    def __init__(self, config: RelayConfig, stack: ExitStack) -> None:
        self._config = config
        self._socket = stack.enter_context(
            Subscriber(config.source, listen=config.source_listens, keys=config.keys)
        )
        self.url, self.dropped = self._socket.url, self._socket.dropped

    def start(self) -> None:
        topics = [wire.topic(stream_id) for stream_id in self._config.streams] or [b""]
        if self._config.share is not None:
            part, parts = self._config.share
            topics = [bytes([low]) for low in range(part - 1, 256, parts)]
        self._socket.subscribe(topics)

    def receive(self, timeout_s: float) -> list[Message]:
        frames, now_s = self._socket.receive(timeout_s), time.monotonic()
        messages = []
        for frame in frames:
            try:
                messages += self._read(frame, now_s)
            except BadPacket as error:
                self.dropped[error.reason] += 1
        return messages

    def _read(self, frame: bytes, now_s: float) -> list[Message]:
        message = wire.parse(frame)
        message.arrival_s = now_s
        return [message]


class _RawZeroMq(_ZeroMq):
    """With no numbers on the wire, loss cannot be seen; only lateness is concealed."""

    def __init__(self, config: RelayConfig, stack: ExitStack, form: AudioFormat) -> None:
        super().__init__(config, stack)
        self._format, self._unpacker = form, Unpacker(form)
        self._stream_id = secrets.randbits(32)
        self._sequence = self._timestamp = 0
        self._last_s = 0.0

    def _read(self, frame: bytes, now_s: float) -> list[Message]:
        if len(frame) > wire.MAX_MESSAGE_BYTES:
            raise BadPacket(f"a message of {len(frame)} bytes", "oversized")
        if now_s - self._last_s > _NEW_SENDER_S:
            self._unpacker.restart()
        self._last_s = now_s
        data, sample_bytes = self._unpacker.feed(frame), self._unpacker.sample_bytes
        size, found = self._format.sample_rate // _PACKETS_A_SECOND * sample_bytes, []
        for start in range(0, len(data), size):
            payload = data[start : start + size]
            numbers = (self._sequence, self._timestamp, self._stream_id)
            found.append(
                Message(*numbers, self._format, payload, len(payload) // sample_bytes, now_s)
            )
            self._sequence, self._timestamp = (
                self._sequence + 1,
                self._timestamp + found[-1].samples,
            )
        return found


class _Rtp(Source):
    link: socket.socket
    notes_arrivals = udp.NOTES_ARRIVALS

    def __init__(self, config: RelayConfig, stack: ExitStack, notify: Callable[[str], None]):
        self.link = stack.enter_context(udp.listen(config.source))
        # A caller gets one stream back, under whatever SSRC it now sends.
        replies = any(sink.kind == "reply" for sink in config.sinks)
        self._senders = Senders(with_defaults(config.payloads), notify, follow_ssrc=replies)
        self._address = self.link.getsockname()[:2]
        self._wanted = frozenset(config.streams)
        self.url = f"rtp://{join_host_port(*self._address)}"
        self.dropped = self._senders.dropped

    @property
    def refusal(self) -> str | None:
        return next(iter(self._senders.refusals), None)

    def receive(self, timeout_s: float) -> list[Message]:
        found, read = [], self._senders.read
        for data, address, arrival_s in udp.receive(self.link, timeout_s):
            found += read(data, address, arrival_s, self._address)
        found += self._senders.poll(time.monotonic())
        return [each for each in found if each.stream_id in self._wanted] if self._wanted else found


class _Recorded(Source):
    """Messages whose times count from 0. On a real clock, none is handed on before its time."""

    def __init__(
        self, config: RelayConfig, stack: ExitStack, messages: Iterator[Message], paced: bool
    ) -> None:
        self.url, self.dropped = config.source.text, Counter()
        self._messages, self._stack = messages, stack
        self._virtual, self._paced = config.virtual, paced
        self._next: Message | None = None
        self._start_s: float | None = None

    def start(self) -> None:
        self._reader = ReadAhead(self._messages)
        self._stack.callback(self._reader.close)

    def receive(self, timeout_s: float) -> list[Message]:
        messages: list[Message] = []
        give_up_s = time.monotonic() + timeout_s
        while len(messages) < _BATCH and not self.exhausted:
            wait_s = 0.0 if messages else give_up_s - time.monotonic()
            message, self._next = self._next or self._reader.next(wait_s), None
            self.exhausted = self._reader.exhausted
            if message is None:
                break
            if not (self._virtual or self._wait_for(message, give_up_s if wait_s else 0.0)):
                self._next = message
                break
            messages.append(message)
        return messages

    def _wait_for(self, message: Message, give_up_s: float) -> bool:
        now_s = time.monotonic()
        if self._start_s is None:
            self._start_s = now_s - message.arrival_s
        due_s = self._start_s + message.arrival_s if self._paced else now_s
        if (wait_s := min(due_s, give_up_s) - now_s) > 0:
            time.sleep(wait_s)
        if due_s > max(now_s, give_up_s):
            return False
        message.arrival_s = max(due_s, now_s)
        return True


def _audio_messages(audio: AudioInput) -> Iterator[Message]:
    rate, stream_id = audio.format.sample_rate, secrets.randbits(32)
    last = None
    blocks = audio.blocks(rate // _PACKETS_A_SECOND)
    for last in to_messages(blocks, open_codec(audio.format), stream_id):
        last.arrival_s = last.timestamp / rate
        yield last
    if last is not None:
        position = last.timestamp + last.samples
        end = marker(last.sequence + 1, position, stream_id, audio.format, end=True)
        end.arrival_s, end.last = last.timestamp / rate, True
        yield end


def open_source(config: RelayConfig, stack: ExitStack, notify: Callable[[str], None]) -> Source:
    """The source that `config` names. `stack` closes it."""
    kind = config.source.kind
    if kind == "zeromq":
        raw = config.raw_in
        return _ZeroMq(config, stack) if raw is None else _RawZeroMq(config, stack, raw.checked())
    if kind == "rtp":
        return _Rtp(config, stack, notify)
    if kind == "capture":
        capture = Capture(config, notify)
        source = _Recorded(config, stack, capture.messages(), paced=True)
        source.dropped = capture.dropped
        return source
    audio = stack.enter_context(AudioInput(config.source, config.raw_in, config.device))
    return _Recorded(config, stack, _audio_messages(audio), paced=not audio.keeps_time)
