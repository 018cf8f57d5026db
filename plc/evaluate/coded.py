"""A clip sent as a call's RTP, and heard through a phone's plain decoder, with or without us."""

from dataclasses import dataclass, field, replace

import numpy as np

from plc.evaluate.case import Case, Trial, Unsupported
from plc.evaluate.opus import DEEP_COMPLEXITY
from plc.evaluate.spandsp import Spandsp, load_spandsp
from plc.playout.assembler import Assembler
from plc.playout.fill.g722 import G722Method
from plc.playout.repairer import Repairer
from transports.codecs import libopus, open_codec
from transports.codecs.libopus import Ctl, Decoder, Encoder, Libopus
from transports.packet import AudioFormat, Packet
from transports.rtp import header
from transports.rtp.payloads import payload_type_of

_PAYLOAD_TYPE = 96
_SILK = {Ctl.MODE: libopus.SILK, Ctl.BITRATE: 32_000}
_FULLBAND = {Ctl.BANDWIDTH: libopus.NARROWBAND + 4}


@dataclass(frozen=True)
class Coding:
    encoding: str
    sample_rate: int | None = None  # None takes any
    wishes: dict[Ctl, int] = field(default_factory=dict)  # of an Opus encoder

    def format(self, sample_rate: int, channels: int) -> AudioFormat:
        return AudioFormat(sample_rate, channels, self.encoding)


CODINGS = {
    "pcmu": Coding("pcmu", 8000),
    "pcma": Coding("pcma", 8000),
    "l16": Coding("s16be"),
    "g722": Coding("g722", 16_000),
    "opus-silk": Coding("opus", 16_000, _SILK),
    "opus-fec": Coding("opus", 16_000, _SILK | {Ctl.INBAND_FEC: 1, Ctl.EXPECTED_LOSS: 10}),
    "opus-hybrid": Coding("opus", 48_000, _SILK | _FULLBAND | {Ctl.MODE: libopus.HYBRID}),
    "opus-celt": Coding("opus", 48_000, {Ctl.MODE: libopus.CELT, Ctl.BITRATE: 64_000}),
}


def payloads_of(case: Case, coding: Coding) -> list[bytes]:
    """They decode to the clip with no delay."""
    form = coding.format(case.sample_rate, case.channels)
    encode, delay = open_codec(form).encode, 0
    if coding.wishes:
        application = libopus.VOIP if case.speech else libopus.AUDIO
        encoder = Encoder(libopus.system_libopus(), *form[:2], application, coding.wishes)
        encode, delay = encoder.encode, encoder.delay_samples
    elif form.has_state:
        delay = G722Method.delay_samples
    early = np.pad(case.clean, ((0, delay), (0, 0)))[delay:]
    return [encode(packet) for packet in np.split(early, len(case.lost))]


class Phone(Trial):
    """Opus uses its FEC and its own concealment, and the other codecs use spandsp's."""

    def __init__(self, coding: Coding, case: Case, deep: Libopus | None = None) -> None:
        self.case, self._deep = case, deep
        self._format = coding.format(case.sample_rate, case.channels)
        self._is_opus = coding.encoding == "opus"
        if deep and not self._is_opus:
            raise Unsupported("deep PLC is a part of Opus")
        self._spandsp = None if self._is_opus else Spandsp(load_spandsp(), case)
        self.payloads = payloads_of(case, coding)
        self.give({k: self.payloads[k] for k in np.flatnonzero(~case.lost).tolist()})

    def give(self, arrived: dict[int, bytes]) -> None:
        """The payloads that reach the phone, by number."""
        self.packets = [(arrived.get(k), arrived.get(k + 1)) for k in range(len(self.payloads))]

    def start(self) -> None:
        self._codec = open_codec(self._format)
        if self._spandsp:
            self._spandsp.start()
        else:
            library, complexity = self._deep or libopus.system_libopus(), DEEP_COMPLEXITY
            self._decoder = Decoder(library, *self._format[:2], complexity * bool(self._deep))

    def step(self, packet: tuple[bytes | None, bytes | None], lost: bool) -> np.ndarray:
        (payload, following), size = packet, self.case.packet_size
        if self._spandsp is None:  # asked for FEC that is not there, libopus conceals
            return self._decoder.decode(payload or following, size, repeated=payload is None)
        audio = self._codec.decode(payload) if payload else np.zeros((size, self.case.channels))
        whole = np.rint(audio.T * 32768).clip(-32768, 32767).astype(np.int16, order="C")
        return self._spandsp.step(whole, payload is None) / 32768


class Repaired(Trial):
    """`plc proxy`: a `Repairer` in front of that phone. The times are the repairer's alone."""

    def __init__(self, coding: Coding, case: Case) -> None:
        self.case, self._phone = case, Phone(coding, case)
        self._type = payload_type_of(coding.format(case.sample_rate, case.channels))
        ticks = case.packet_size * self._type.sample_rate // case.sample_rate
        self.packets = [
            header.serialise((_PAYLOAD_TYPE, k, k * ticks, 1, payload, False))
            for k, payload in enumerate(self._phone.payloads)
        ]

    def start(self) -> None:
        self._repairer = Repairer(payload_types={_PAYLOAD_TYPE: str(self._type)})
        self._steps = 0
        self._sent: list[tuple[int, list[bytes]]] = []

    def step(self, packet: bytes, lost: bool) -> np.ndarray:
        if not lost:
            now_s = self._steps * self.case.packet_ms / 1000
            self._sent.append((self._steps, self._repairer.feed(packet, now_s)))
        self._steps += 1
        return self.case.clean[:0]

    def finish(self, played: np.ndarray) -> np.ndarray:
        arrived = {}
        for step, datagrams in self._sent:
            for packet in map(header.parse, datagrams):
                arrived[step - (step - packet.sequence) % 2**16] = packet.payload
        self._phone.give(arrived)
        return self._phone.run()


class Relayed(Trial):
    """`plc relay --no-pace`: an `Assembler`, which fills a hole as soon as a packet shows it."""

    def __init__(self, coding: Coding, case: Case) -> None:
        self.case = case
        self.packets = [
            Packet(k, k * case.packet_size, payload, encoding=coding.encoding)
            for k, payload in enumerate(payloads_of(case, coding))
        ]

    def start(self) -> None:
        self._assembler = Assembler(self.case.sample_rate, self.case.channels, wait_ms=0)

    def step(self, packet: Packet, lost: bool) -> np.ndarray:
        # No hole could show the loss of the first or the last packet.
        if lost and packet.sequence not in (0, len(self.packets) - 1):
            return self.case.clean[:0]
        out = self._assembler.push(replace(packet, lost=True) if lost else packet)
        return out.reshape(-1, self.case.channels)

    def finish(self, played: np.ndarray) -> np.ndarray:
        return np.concatenate([played, self._assembler.flush().reshape(-1, self.case.channels)])
