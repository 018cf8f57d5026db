"""The relay's `--to`: opened and checked once, then shared by every call."""

import os
import socket
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress

from plc.errors import InputError
from plc.relay.config import STREAM_FIELD, RelayConfig
from plc.relay.io.packet_sinks import RtpSink, ZeroMqSink
from plc.relay.io.sinks import BareSink, FileSink, Sink, SpeakerSink
from plc.relay.sender import outgoing_format
from transports import udp
from transports.device import find_device
from transports.files.atomic import write_text
from transports.files.audio import AudioWriter, refuse_overwrite
from transports.packet import Address, AudioFormat
from transports.rtp.messages import RtpEncoder
from transports.rtp.payloads import with_defaults
from transports.rtp.sdp import write_sdp
from transports.zeromq import raw_pcm
from transports.zeromq.sockets import Publisher

# A next relay that was started at the same moment gets this long to subscribe.
_SUBSCRIBER_WAIT_S = 2.0
_TELEPHONE = AudioFormat(8000, 1, "pcmu")


class Rehearsal(Exception):
    """Raised inside a writer that was opened only to see that it can be."""


class Output:
    """`dropped` counts what could not be sent. `reply_link` is the socket that RTP came in on."""

    def __init__(
        self,
        config: RelayConfig,
        stack: ExitStack,
        notify: Callable[[str], None],
        reply_link: socket.socket | None = None,
        started_s: float | None = None,
    ) -> None:
        self._config, self._notify = config, notify
        self.url = config.sink.text
        self.dropped: Counter[str] = Counter()
        # File times come from a coarser clock than ours.
        self.started_s = time.time() - 0.02 if started_s is None else started_s
        self._publisher: Publisher | None = None
        self._link, self._address = reply_link, None
        self._announced: AudioFormat | None = None
        self._encoder = RtpEncoder(with_defaults(config.payloads))
        outgoing_format(_TELEPHONE, config.sink, config.codec)  # refuses a codec that cannot be
        match config.sink.kind:
            case "zeromq":
                publisher = Publisher(config.sink, listen=config.sink_listens, keys=config.keys)
                self._publisher, self.url = stack.enter_context(publisher), publisher.url
            case "rtp":
                link, self._address = udp.dial(config.sink)
                self._link = stack.enter_context(link)
            case "speaker":
                find_device("output", config.device)
            case "pipe" if os.isatty(sys.stdout.fileno()):
                raise InputError("--to - writes raw PCM; pipe it into a program or a file")
            case "file":
                self._check_file()

    def announce_early(self) -> None:
        """Write the SDP before any packet has come, if the options already settle the format."""
        config = self._config
        known = [config.raw_in, *(codec.format for codec in config.payloads.values())]
        known.append(_TELEPHONE if config.codec in ("pcmu", "pcma") else None)
        if form := next(filter(None, known), None):
            self._announce(outgoing_format(form, config.sink, config.codec))

    def wait_for_subscriber(self, stopped: Callable[[], bool]) -> None:
        if self._publisher is not None:
            self._publisher.wait_for_subscriber(None, _SUBSCRIBER_WAIT_S, stopped)

    def sink(self) -> Sink:
        """A new call's own sink."""
        config = self._config
        send = raw_pcm.write_stdout if self._publisher is None else self._publisher.send
        if config.sink.kind == "pipe" or config.raw_out:
            return BareSink(send, config.raw_out or "s16le", self.dropped, self._notify)
        match config.sink.kind:
            case "zeromq":
                return ZeroMqSink(config, send)
            case "speaker":
                return SpeakerSink(config.device, self.dropped)
            case "file":
                return FileSink(config, self.started_s, self._notify)
        return RtpSink(config, self._encoder, self._send_datagram, self._announce)

    def _send_datagram(self, data: bytes, source: Address | None) -> None:
        address = self._address or source
        assert self._link is not None and address is not None
        if not udp.send(self._link, data, address):
            self.dropped["unsent"] += 1

    def _announce(self, form: AudioFormat) -> None:
        settled = form == self._announced or (self._config.multi and self._announced)
        if self._config.sdp_out and self._address and not settled:
            self._announced = form
            write_text(self._config.sdp_out, write_sdp(*self._address, self._encoder.offer(form)))

    def _check_file(self) -> None:
        """Fail now, and not when the first call comes."""
        name = self._config.sink.text
        refuse_overwrite(self._config.source.text, name)
        if STREAM_FIELD in os.path.dirname(name):
            raise InputError(f"put {STREAM_FIELD} in the file's name, not in its folder's")
        if not os.path.exists(name) or os.path.isfile(name) or os.path.isdir(name):
            with suppress(Rehearsal), AudioWriter(name, 48_000, 1):
                raise Rehearsal
