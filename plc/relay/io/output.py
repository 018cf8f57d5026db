"""One `--to` of the relay: opened and checked once, then shared by every call."""

import os
import socket
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD, RelayConfig
from plc.relay.io.conversion import ConvertingSink, converted
from plc.relay.io.file_sink import FileSink
from plc.relay.io.packet_sinks import RtpSink, ZeroMqSink
from plc.relay.io.sinks import UNPACED_SLACK_S, RawSink, Sink, SpeakerSink
from plc.relay.sender import outgoing_format
from transports import udp
from transports.codecs import open_codec
from transports.device import find_device
from transports.endpoint import Endpoint
from transports.files.atomic import write_text
from transports.files.paths import refuse_to_overwrite
from transports.files.writer import AudioWriter
from transports.packet import Address, AudioFormat
from transports.pipe import PipeWriter
from transports.rtp.messages import Packetizer
from transports.rtp.payloads import with_defaults
from transports.signalling.sdp import write_sdp
from transports.zeromq.sockets import Publisher

# A next relay that was started at the same moment gets this long to subscribe.
_SUBSCRIBER_WAIT_S = 2.0
_TELEPHONE = AudioFormat(8000, 1, "pcmu")
# What may wait for a pipe's reader. A listener's audio goes stale; any other is worth keeping.
_PACED_PIPE_BYTES, _UNPACED_PIPE_BYTES = 1 << 20, 64 << 20


class _Rehearsal(Exception):
    """Raised inside a writer that was opened only to see that it can be."""


class Output:
    """What every kind of `--to` does. `dropped` counts what could not be sent."""

    def __init__(self, config: RelayConfig, to: Endpoint, notify: Callable[[str], None]) -> None:
        self._config, self._to, self._notify = config, to, notify
        self.url = to.text
        self.dropped: Counter[str] = Counter()
        self.stopped: Callable[[], bool] = lambda: False
        self._codec = config.codec_for(to)
        # Refuses a codec that cannot be.
        open_codec(outgoing_format(self._converted(_TELEPHONE), to, self._codec))
        if config.rate_out:  # now, and not while the first call waits
            import_module("samplerate")

    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        """Fail now, and not when the first call comes. `reply_link` is where RTP came in."""
        raise NotImplementedError

    def announce_early(self) -> None:
        """Write the SDP before any packet has come, if the options already settle the format."""

    def wait_for_subscriber(self) -> None:
        pass

    def sink(self) -> Sink:
        """A new call's own sink."""
        config, sink = self._config, self._plain_sink()
        sink.paced = config.is_paced(self._to)
        if not sink.paced:
            sink.slack_s = UNPACED_SLACK_S
        if config.rate_out or config.channels_out or self._codec in ("g722", "opus"):
            return ConvertingSink(sink, self._converted)
        return sink

    def _converted(self, given: AudioFormat) -> AudioFormat:
        return converted(given, self._config.rate_out, self._config.channels_out, self._codec)

    def _plain_sink(self) -> Sink:
        raise NotImplementedError


class _ZeroMq(Output):
    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        publisher = Publisher(self._to, listen=self._config.sink_listens, keys=self._config.keys)
        self._publisher, self.url = stack.enter_context(publisher), publisher.url
        publisher.notify, self.dropped = self._notify, publisher.dropped

    def wait_for_subscriber(self) -> None:
        self._publisher.wait_for_subscriber(None, _SUBSCRIBER_WAIT_S, self.stopped)

    def _plain_sink(self) -> Sink:
        if encoding := self._config.raw_out:
            return RawSink(self._publisher.send, encoding, self.dropped, self._notify)
        return ZeroMqSink(self._to, self._codec, self._publisher.send)


class _Rtp(Output):
    """To one address, or with none back to each caller."""

    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        self._link, self._address = reply_link, None
        self._announced: AudioFormat | None = None
        self._packetizer = Packetizer(with_defaults(self._config.payloads))
        if self._to.kind == "rtp":
            link, self._address = udp.dial(self._to)
            self._link = stack.enter_context(link)

    def announce_early(self) -> None:
        config = self._config
        known = [config.raw_in, *(kind.format for kind in config.payloads.values())]
        known.append(_TELEPHONE if self._codec in ("pcmu", "pcma", "g722", "opus") else None)
        if self._address and (form := next(filter(None, known), None)):
            self._announce(outgoing_format(self._converted(form), self._to, self._codec))

    def _plain_sink(self) -> Sink:
        return RtpSink(self._to, self._codec, self._packetizer, self._send_datagram, self._announce)

    def _send_datagram(self, data: bytes, caller: Address | None) -> None:
        address = self._address or caller
        assert self._link is not None and address is not None
        if not udp.send(self._link, data, address):
            self.dropped["unsent"] += 1

    def _announce(self, form: AudioFormat) -> None:
        config = self._config
        settled = form == self._announced or (config.multi and self._announced)
        first_rtp = next((sink for sink in config.sinks if sink.kind == "rtp"), None)
        if config.sdp_out and self._address and self._to == first_rtp and not settled:
            self._announced = form
            write_text(config.sdp_out, write_sdp(*self._address, self._packetizer.offer(form)))


class _Pipe(Output):
    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        if os.isatty(sys.stdout.fileno()):
            raise InputError("--to - writes raw PCM; pipe it into a program or a file")
        self._pipe, self._told_of_drops = PipeWriter(), False
        stack.callback(self._close)

    def _plain_sink(self) -> Sink:
        return RawSink(self._send, self._config.raw_out or "s16le", self.dropped, self._notify)

    def _send(self, data: bytes) -> None:
        config = self._config
        most_bytes = _PACED_PIPE_BYTES if config.is_paced(self._to) else _UNPACED_PIPE_BYTES
        if config.virtual:  # the source can wait, so nothing need be dropped
            most_bytes = _PACED_PIPE_BYTES
            if not self._told_of_drops:
                self._pipe.wait(most_bytes, self.stopped)
        if not self._pipe.send(data, most_bytes):
            self._drop(1)

    def _close(self) -> None:
        # A listener who has stopped reading is not waited for, but any other reader is.
        hasty = self._config.is_paced(self._to) and not self._config.virtual
        self._pipe.wait(0, lambda: hasty or self.stopped())
        self._drop(self._pipe.close())

    def _drop(self, blocks: int) -> None:
        self.dropped["unsent"] += blocks
        if blocks and not self._told_of_drops:
            self._told_of_drops = True
            self._notify("audio is dropped, as the program on our pipe has stopped reading it")


class _Speaker(Output):
    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        find_device("output", self._config.device)

    def _plain_sink(self) -> Sink:
        return SpeakerSink(self._config.device, self.dropped)


class _File(Output):
    def open(self, stack: ExitStack, reply_link: socket.socket | None) -> None:
        name = self._to.text
        refuse_to_overwrite([self._config.source.text], [name])
        if STREAM_FIELD in os.path.dirname(name):
            raise InputError(f"put {STREAM_FIELD} in the file's name, not in its folder's")
        if not os.path.exists(name) or os.path.isfile(name) or os.path.isdir(name):
            with suppress(_Rehearsal), AudioWriter(name, 48_000, 1):
                raise _Rehearsal

    def _plain_sink(self) -> Sink:
        return FileSink(self._to.text, self._codec, self._notify)


def open_output(
    config: RelayConfig,
    to: Endpoint,
    stack: ExitStack,
    notify: Callable[[str], None],
    reply_link: socket.socket | None = None,
) -> Output:
    """The output that `to` names. `stack` closes it."""
    kinds = {"zeromq": _ZeroMq, "pipe": _Pipe, "speaker": _Speaker, "file": _File}
    output = kinds.get(to.kind, _Rtp)(config, to, notify)
    output.open(stack, reply_link)
    return output
