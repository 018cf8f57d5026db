"""Where a relay's messages come from."""

import secrets
import time
from collections.abc import Iterator, Sequence

from plc.relay.io.audio_input import AudioInput, to_messages
from plc.relay.io.captures import capture_messages
from plc.relay.io.read_ahead import ReadAhead, pace
from plc.relay.shared import Shared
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
    """What every kind of `--from` does."""

    url: str
    exhausted = False
    notes_arrivals = False  # a packet that is read late still has the time at which it came
    refusals: Sequence[str] = ()  # why a real sender's audio cannot be used

    def start(self) -> None:
        """Called once the engine is warm: a sender that can wait is held back till then."""

    def receive(self, timeout_s: float) -> list[Message]:
        raise NotImplementedError


class _ZeroMq(Source):
    def __init__(self, shared: Shared) -> None:
        self._config = config = shared.config
        subscriber = Subscriber(config.source, listen=not config.from_connect, keys=config.keys)
        self._socket, self.url = shared.enter_context(subscriber), subscriber.url
        subscriber.dropped = shared.dropped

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
                self._socket.dropped[error.reason] += 1
        return messages

    def _read(self, frame: bytes, now_s: float) -> list[Message]:
        message = wire.parse(frame)
        message.arrival_s = now_s
        return [message]


class _RawZeroMq(_ZeroMq):
    """With no numbers on the wire, loss cannot be seen; only lateness is concealed."""

    def __init__(self, shared: Shared, form: AudioFormat) -> None:
        super().__init__(shared)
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
            header = (self._sequence, self._timestamp, self._stream_id, self._format)
            found.append(Message(*header, payload, len(payload) // sample_bytes, now_s))
            self._sequence += 1
            self._timestamp += found[-1].samples
        return found


class _Rtp(Source):
    notes_arrivals = udp.NOTES_ARRIVALS

    def __init__(self, shared: Shared) -> None:
        config, self._link = shared.config, shared.enter_context(udp.listen(shared.config.source))
        replies = any(sink.kind == "reply" for sink in config.sinks)
        shared.reply_link = self._link if replies else None
        # A caller gets one stream back, under whatever SSRC it now sends.
        self._senders = Senders(with_defaults(config.payloads), shared.notify, follow_ssrc=replies)
        self._senders.dropped, self.refusals = shared.dropped, self._senders.refusals
        self._address = self._link.getsockname()[:2]
        self._wanted = frozenset(config.streams)
        self.url = f"rtp://{join_host_port(*self._address)}"

    def receive(self, timeout_s: float) -> list[Message]:
        found, read = [], self._senders.read
        for data, address, arrival_s in udp.receive(self._link, timeout_s):
            found += read(data, address, arrival_s, self._address)
        found += self._senders.poll(time.monotonic())
        return [each for each in found if each.stream_id in self._wanted] if self._wanted else found


class _Recorded(Source):
    """A capture, a file, a pipe or the microphone, which another thread reads."""

    def __init__(self, shared: Shared, messages: Iterator[Message]) -> None:
        self.url, self._shared = shared.config.source.text, shared
        if shared.config.source.kind != "mic" and not shared.config.virtual:
            messages = pace((message.arrival_s, message) for message in messages)
        self._messages = messages if shared.config.virtual else map(_arriving_now, messages)

    def start(self) -> None:
        self._reader = ReadAhead(self._messages)
        self._shared.callback(self._reader.close)

    def receive(self, timeout_s: float) -> list[Message]:
        messages: list[Message] = []
        while len(messages) < _BATCH and (message := self._reader.next(timeout_s)):
            messages.append(message)
            timeout_s = 0.0
        self.exhausted = self._reader.exhausted
        return messages


def _arriving_now(message: Message) -> Message:
    message.arrival_s = time.monotonic()
    return message


def _audio_messages(audio: AudioInput) -> Iterator[Message]:
    """Their times count from 0."""
    rate, stream_id = audio.format.sample_rate, secrets.randbits(32)
    last = None
    blocks = audio.blocks(rate // _PACKETS_A_SECOND)
    for last in to_messages(blocks, open_codec(audio.format), stream_id):
        last.arrival_s = last.timestamp / rate
        yield last
    if last is not None:
        header = (last.sequence + 1, last.timestamp + last.samples, stream_id, audio.format)
        yield Message(*header, b"", arrival_s=last.timestamp / rate, end=True, last=True)


def open_source(shared: Shared) -> Source:
    config, kind = shared.config, shared.config.source.kind
    if kind == "zeromq":
        return _RawZeroMq(shared, config.raw_in) if config.raw_in else _ZeroMq(shared)
    if kind == "rtp":
        return _Rtp(shared)
    if kind == "capture":
        return _Recorded(shared, capture_messages(shared))
    audio = shared.enter_context(AudioInput(config.source, config.raw_in, config.device))
    return _Recorded(shared, _audio_messages(audio))
