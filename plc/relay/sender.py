"""Sends audio as paced packets through a simulated network."""

import itertools
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from plc.errors import InputError
from plc.relay.io.audio_input import to_messages
from plc.relay.io.read_ahead import ReadAhead, pace
from transports import udp
from transports.codecs import open_codec
from transports.endpoint import Endpoint
from transports.errors import TransportError
from transports.impair import Network
from transports.packet import AudioFormat, Message
from transports.rtp.header import MAX_DATAGRAM_BYTES
from transports.rtp.messages import Packetizer
from transports.rtp.payloads import PayloadMap, with_defaults
from transports.signalling.sdp import write_sdp
from transports.zeromq import wire
from transports.zeromq.curve import Keys
from transports.zeromq.sockets import Publisher

_POLL_S = 0.1


@dataclass
class SendReport:
    """`packets` counts the audio packets, lost ones included."""

    stream_id: int
    packets: int = 0
    packets_lost: int = 0
    samples: int = 0
    unsent: int = 0


class Sender(ExitStack):
    """One stream to a ZeroMQ or RTP endpoint, in `form`, which `outgoing_format` gives."""

    def __init__(
        self,
        to: Endpoint,
        form: AudioFormat,
        *,
        stream_id: int | None = None,
        listen: bool = False,
        keys: Keys | None = None,
        payloads: PayloadMap | None = None,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.format = form
        self.report = SendReport(secrets.randbits(32) if stream_id is None else stream_id)
        super().__init__()
        self._publisher: Publisher | None = None
        if to.kind == "zeromq":
            self._publisher = self.enter_context(Publisher(to, listen=listen, keys=keys))
            self.url, self._publisher.notify = self._publisher.url, notify
        elif to.kind == "rtp":
            self._packetizer = Packetizer(with_defaults(payloads or {}))
            self._link, self._address = udp.dial(to)
            self.enter_context(self._link)
            # Random first numbers, as RFC 3550 asks, also tell a restart from a repeat.
            self._first = secrets.randbits(16), secrets.randbits(32)
            self.url = to.text
        else:
            raise InputError(f"cannot send to {to}; give tcp://, ipc:// or rtp://HOST:PORT")

    def offer(self) -> PayloadMap:
        """The payload types of an RTP stream, its audio first."""
        return self._packetizer.offer(self.format)

    def sdp(self) -> str:
        return write_sdp(*self._address, self.offer())

    def check_packet_size(self, samples: int) -> None:
        limit = wire.MAX_MESSAGE_BYTES if self._publisher else MAX_DATAGRAM_BYTES
        codec = open_codec(self.format)
        if codec.fit(samples) != samples:
            nearest_ms = 1000 * codec.fit(samples) / self.format.sample_rate
            encoding = self.format.encoding
            raise InputError(f"{encoding} has no such packets; give --packet-ms {nearest_ms:g}")
        most = (
            int((limit - wire.HEADER.size) / codec.sample_bytes) if codec.sample_bytes else samples
        )
        if samples > most:
            raise InputError(
                f"a packet would pass {limit} bytes; give --packet-size {most} or less"
            )

    def wait_for_receiver(self, timeout_s: float, stop: threading.Event | None = None) -> bool:
        """A ZeroMQ publisher drops what it sends before the subscription has reached it."""
        if self._publisher is None:
            return True
        stopped = (stop or threading.Event()).is_set
        return self._publisher.wait_for_subscriber(
            wire.topic(self.report.stream_id), timeout_s, stopped
        )

    def send(
        self,
        blocks: Iterable[np.ndarray],
        lost: Iterable[bool] = (),
        *,
        network: Network | None = None,
        flag_loss: bool = False,
        paced: bool = True,
        stop: threading.Event | None = None,
    ) -> SendReport:
        """Send each float (samples, channels) block as a packet, unless its flag in `lost` is set.

        With `flag_loss` a lost packet goes as a header that says so. `paced=False` is for blocks
        that come in real time by themselves.
        """
        stop = stop or threading.Event()
        reader = ReadAhead(iter(blocks))
        self.callback(reader.close)
        source = to_messages(
            _until_stopped(reader, stop), open_codec(self.format), self.report.stream_id
        )
        first = next(source, None)
        if first is None:
            if stop.is_set():
                return self.report
            raise TransportError("the input holds no audio; check the program that feeds it")
        self._mark(0, end=False)
        sent = self._survivors(itertools.chain([first], source), lost, flag_loss)
        arrivals = (network or Network()).carry(sent, first.samples / self.format.sample_rate)
        try:
            for packet in pace(arrivals, sleep=stop.wait) if paced else (p for _, p in arrivals):
                if packet is not None:
                    self._transmit(packet)
        finally:
            self._mark(self.report.packets + 1, end=True)
            if self._publisher is not None:
                self.report.unsent = self._publisher.dropped["unsent"]
        return self.report

    def _survivors(
        self, source: Iterator[Message], lost: Iterable[bool], flag_loss: bool
    ) -> Iterator[tuple[float, Message | None]]:
        """Each packet with its sending time. A dropped one still takes its time, as None."""
        flags = itertools.chain(lost, itertools.repeat(False))
        for packet, is_lost in zip(source, flags, strict=False):
            # RTP cannot say that a part is lost, as after a microphone's overflow.
            spoilt = packet.lost is not False and self._publisher is None
            self.report.packets += 1
            self.report.packets_lost += bool(is_lost or spoilt or packet.lost is True)
            self.report.samples += packet.samples
            stand_in = replace(packet, lost=True) if flag_loss else None
            yield (
                packet.timestamp / self.format.sample_rate,
                stand_in if is_lost or spoilt else packet,
            )

    def _mark(self, sequence: int, end: bool) -> None:
        """A message with no samples lets a receiver see the loss of the first and last audio."""
        if self._publisher is not None:
            header = (sequence, self.report.samples, self.report.stream_id, self.format)
            self._transmit(Message(*header, b"", end=end))

    def _transmit(self, message: Message) -> None:
        if self._publisher is not None:
            self._publisher.send(wire.serialise(message))
            return
        sequence, timestamp = self._first[0] + message.sequence, self._first[1] + message.timestamp
        sent = replace(
            message, sequence=sequence, timestamp=timestamp, starts=message.sequence == 1
        )
        self.report.unsent += not udp.send(self._link, self._packetizer.write(sent), self._address)


def _until_stopped(reader: ReadAhead[np.ndarray], stop: threading.Event) -> Iterator[np.ndarray]:
    while not (reader.exhausted or stop.is_set()):
        if (block := reader.next(_POLL_S)) is not None:
            yield block
