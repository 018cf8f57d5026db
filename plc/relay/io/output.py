"""One `--to` of the relay: opened and checked once, then shared by every call."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import NamedTuple

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD
from plc.relay.io.file_sink import FileSink
from plc.relay.io.packet_sinks import TELEPHONE, RtpPort, RtpSink, ZeroMqSink
from plc.relay.io.sinks import RawSink, Sink, SpeakerSink
from plc.relay.shared import Shared
from plc.service.writer import BackgroundWriter
from transports.codecs import open_codec
from transports.device import find_device
from transports.endpoint import Endpoint
from transports.errors import TransportError
from transports.files.writer import AudioWriter
from transports.zeromq.sockets import Publisher

# A next relay that was started at the same moment gets this long to subscribe.
_SUBSCRIBER_WAIT_S = 2.0
# What may wait for a pipe's reader. A listener's audio goes stale; any other is worth keeping.
_PACED_PIPE_BYTES, _UNPACED_PIPE_BYTES = 1 << 20, 64 << 20


class Output(NamedTuple):
    """`new_sink` makes a call's own sink, and `prepare` runs before the first call."""

    url: str
    new_sink: Callable[[], Sink]
    prepare: Callable[[], object] = lambda: None


def open_output(shared: Shared, to: Endpoint) -> Output:
    """It fails now, and not when the first call comes."""
    config = shared.config
    open_codec(config.outgoing(TELEPHONE, to))  # refuses a codec that cannot be
    if config.to_rate:  # now, and not while the first call waits
        import_module("samplerate")
    if to.kind == "zeromq":
        return _open_zeromq(shared, to)
    if to.kind == "pipe":
        return Output(to.text, partial(RawSink, shared, to, _Pipe(shared, to).send))
    if to.kind == "speaker":
        find_device("output", config.device)
        return Output(to.text, partial(SpeakerSink, shared, to))
    if to.kind == "file":
        _check_file(to.text)
        return Output(to.text, partial(FileSink, shared, to))
    return Output(to.text, partial(RtpSink, shared, to, RtpPort(shared, to)))


def _open_zeromq(shared: Shared, to: Endpoint) -> Output:
    config = shared.config
    publisher = shared.enter_context(Publisher(to, listen=config.to_listen, keys=config.keys))
    publisher.notify, publisher.dropped = shared.notify, shared.dropped

    def wait() -> None:
        publisher.wait_for_subscriber(None, _SUBSCRIBER_WAIT_S, shared.stopped)

    new_sink = partial(RawSink if config.to_raw else ZeroMqSink, shared, to, publisher.send)
    return Output(publisher.url, new_sink, wait)


def _check_file(name: str) -> None:
    class Rehearsal(Exception):
        """Raised inside a writer that was opened only to see that it can be."""

    if STREAM_FIELD in os.path.dirname(name):
        raise InputError(f"put {STREAM_FIELD} in the file's name, not in its folder's")
    if not os.path.exists(name) or os.path.isfile(name) or os.path.isdir(name):
        with suppress(Rehearsal), AudioWriter(name, 48_000, 1):
            raise Rehearsal


class _Pipe:
    """Standard output, and how long its reader is waited for."""

    def __init__(self, shared: Shared, to: Endpoint) -> None:
        if os.isatty(sys.stdout.fileno()):
            raise InputError("--to - writes raw PCM; pipe it into a program or a file")
        self._shared, self._virtual = shared, shared.config.virtual
        self._has_listener = shared.config.is_paced(to) and not self._virtual
        is_short = self._has_listener or self._virtual
        self._most_bytes = _PACED_PIPE_BYTES if is_short else _UNPACED_PIPE_BYTES
        self._pipe, self._has_dropped = BackgroundWriter(sys.stdout.fileno()), False
        shared.callback(self._close)

    def send(self, data: bytes) -> None:
        if self._virtual and not self._has_dropped:  # the source can wait
            self._pipe.wait(self._most_bytes, self._shared.stopped)
        self._check()
        if not self._pipe.send(data, self._most_bytes):
            self._drop(1)

    def _close(self) -> None:
        # A listener who has stopped reading is not waited for, but any other reader is.
        self._pipe.wait(0, lambda: self._has_listener or self._shared.stopped())
        blocks = self._pipe.close()
        self._check()
        if blocks:
            self._drop(blocks)

    def _check(self) -> None:
        if isinstance(failure := self._pipe.failure, BrokenPipeError):
            raise TransportError("the program that read our output has closed the pipe")
        if failure is not None:
            raise TransportError(f"cannot write to standard output: {failure.strerror}")

    def _drop(self, blocks: int) -> None:
        shared, self._has_dropped = self._shared, True
        shared.dropped["unsent"] += blocks
        shared.notify_once("audio is dropped, as the program on our pipe has stopped reading it")
