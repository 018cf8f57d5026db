"""One stream's counters, gathered as its packets are read."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from plc.capture.spool import PacketLog
from plc.service.ledger import stream_name
from transports.capture.streams import CutPacket, StreamReader
from transports.endpoint import join_host_port
from transports.packet import AudioFormat, Message
from transports.rtp.clock import Pace
from transports.rtp.events import EVENT_BYTES, KeyPresses
from transports.rtp.header import RtpPacket
from transports.rtp.payloads import (
    EVENT,
    NOISE,
    audio_clocks,
    rate_advice,
)
from transports.rtp.reception import Heard, Reception, ReceptionStats
from transports.signalling.observer import Session

_UNJUDGED_PACKETS = 2  # may pass before a stream is seen to be encrypted


class CapturedStream:
    """One stream of a capture, counted. `formats` are those of the audio that can be decoded."""

    def __init__(
        self, session: Session, refuse: Callable[[str], None], log: PacketLog | None
    ) -> None:
        self.session, self.log = session, log
        self.ssrc, self.first_s, self.last_s = 0, 0.0, 0.0
        self.formats: dict[AudioFormat, None] = {}
        self.clocks_hz: dict[int, float] = dict(audio_clocks(session.payloads))  # as they ran
        self.received = self._cut = self._decoded = 0
        self._dropped, self._stats = Counter[str](), ReceptionStats()
        self._reader = StreamReader(session, self._dropped, refuse)
        self._stated_hz = audio_clocks(session.payloads)
        self._told: list[str] = []
        self._reception = Reception[tuple[RtpPacket, list[Message]]](
            self._stats, self._told.append, most_holes=math.inf
        )
        self._types: dict[int, None] = {}
        self._paces: dict[int, Pace] = {}  # of the types of linear PCM
        self._presses = KeyPresses()

    @property
    def is_srtp(self) -> bool:
        """Whether all of it is encrypted. A call may also turn to SRTP midway."""
        encrypted = self._dropped["encrypted"]
        return self.session.is_encrypted or (encrypted > 0 and self._decoded <= _UNJUDGED_PACKETS)

    @property
    def has_audio(self) -> bool:
        return bool(self.formats) and not self.is_srtp

    def add(self, packet: RtpPacket, arrival_s: float) -> None:
        if not self.received:
            self.ssrc, self.first_s, self.last_s = packet.ssrc, arrival_s, arrival_s
        self.received += 1
        if arrival_s > self.last_s:
            self.last_s = arrival_s
        messages, ticks = self._reader.read(packet, arrival_s), 0
        clock_hz = self._stated_hz.get(packet.payload_type, 0)
        if messages and messages[-1].samples:  # which may have been wrapped as redundant audio
            clock_hz = self._stated_hz[self._reader.audio_type]
            ticks = messages[-1].samples * clock_hz // messages[-1].format.sample_rate
        header = (packet.sequence, packet.timestamp, arrival_s, clock_hz, ticks, packet.marker)
        for heard in self._reception.take(Heard((packet, messages), *header)):
            self._keep(heard.index, *heard.item, heard.arrival_s)
        if ticks:
            self.clocks_hz[packet.payload_type] = clock_hz * self._reception.clock.ratio

    def record(self, call_start_s: float) -> dict[str, Any]:
        """The fields that the relay has too keep its names and meanings."""
        stats, reception, jitter = self._stats, self._reception, self._reception.jitter
        bursts, timed = reception.holes.lengths(), jitter.count > 0
        form = next(iter(self.formats), None)
        return {
            "stream_id": self.ssrc,
            "address": join_host_port(*self.session.source),
            "destination": join_host_port(*self.session.destination),
            "codec": self._codec_names(),
            "payload_types": list(self._types),
            **(form._asdict() if form else dict.fromkeys(AudioFormat._fields)),
            "encrypted": self.is_srtp,
            "start_s": round(self.first_s - call_start_s, 6),
            "duration_s": round(self.last_s - self.first_s, 6),
            "packets_received": self.received,
            "packets_lost": stats.packets_lost,
            "packets_duplicated": stats.packets_duplicated,
            "packets_reordered": stats.packets_reordered,
            "packets_discarded": stats.packets_discarded + (reception.suspect is not None),
            "packets_undecoded": self._cut + self._dropped.total(),
            "loss_bursts": len(bursts),
            "longest_burst": max(bursts, default=0),
            "jitter": jitter.now_s if timed else None,
            "mean_jitter_ms": 1000 * jitter.total_s / jitter.count if timed else None,
            "max_jitter_ms": 1000 * jitter.worst_s if timed else None,
            "concealed_samples": None,  # until the audio is written
            "dtmf": "" if self.is_srtp else self._presses.keys,
        }

    def notices(self) -> list[str]:
        """What is wrong with the sender's clock."""
        name = f"stream {stream_name(self.ssrc)}"
        found = [f"{name}: {each}" for each in self._told]
        for number, pace in self._paces.items():
            if pace.wrong_hz:
                kind = self.session.payloads[number]
                found.append(
                    f"{name} runs at about {pace.wrong_hz} Hz, but its payload type is {kind}; "
                    + rate_advice(number, kind, pace.wrong_hz)
                )
        return found

    def _keep(
        self, index: int, packet: RtpPacket, messages: list[Message], arrival_s: float
    ) -> None:
        number, is_cut = packet.payload_type, type(packet) is CutPacket
        if number not in self._types:
            self._types[number], kind = None, self.session.payloads.get(number)
            if kind and kind.name in ("L16", "L24"):
                self._paces[number] = Pace(kind.sample_rate)
        if number in self._paces:
            self._paces[number].observe(packet.timestamp, arrival_s)
        self._cut += is_cut
        for message in messages:
            if message.samples:
                self.formats[message.format] = None
                self._decoded += 1
            elif message.event and not len(message.event) % EVENT_BYTES:  # else SRTP's tag is on
                self._presses.read(message)
        if self.log is not None:
            playable = not (is_cut or self.session.is_encrypted)
            self.log.add(index, packet, arrival_s, self._reception.jitter.now_s, playable)

    def _codec_names(self) -> str:
        payloads = self.session.payloads
        names = [payloads[n].name if n in payloads else f"type {n}" for n in self._types]
        audio = [name for name in names if name not in (EVENT, NOISE)]
        return "+".join(dict.fromkeys(audio or names))
