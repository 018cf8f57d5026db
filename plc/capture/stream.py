"""One stream's counters, gathered as its packets are read."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from plc.capture.sequence import COPY, LATE, NEW, STRANGE, Sequence
from plc.capture.spool import PacketLog
from plc.service.ledger import stream_name
from transports.capture.streams import CutPacket, StreamReader
from transports.endpoint import join_host_port
from transports.packet import AudioFormat, Message, wrapped_difference
from transports.rtp.events import EVENT_BYTES, KeyPresses
from transports.rtp.header import RtpPacket
from transports.rtp.payloads import EVENT, NOISE, PayloadMap, payload_type_of
from transports.signalling.observer import Session

_CONFIRMING_PACKETS, _MAX_SUSPECTS = 8, 4
_UNJUDGED_PACKETS = 2  # may pass before a stream is seen to be encrypted
# A change of transit beyond this is the sender's timestamps jumping, and no jitter. The second
# is for a packet that starts a talk spurt, as after a hold.
_MAX_JITTER_S, _MAX_MARKED_JITTER_S = 10.0, 1.0
# Timestamps that run this far from real time, over at least so long, have another clock.
_PACE_TOLERANCE, _TIMED_S = 0.25, 2.0


def audio_clocks(payloads: PayloadMap) -> dict[int, int]:
    """The RTP clock of each type but keys and comfort noise, which follow the audio's."""
    # Some phones describe G.722 by its sample rate, which is twice its clock.
    return {
        number: (payload_type_of(kind.format) if kind.format else kind).sample_rate
        for number, kind in payloads.items()
        if kind.name not in (EVENT, NOISE)
    }


class CapturedStream(StreamReader):
    """It keeps its messages to itself. `formats` are those of the audio that can be decoded."""

    def __init__(
        self, session: Session, refuse: Callable[[str], None], log: PacketLog | None
    ) -> None:
        super().__init__(session, Counter(), refuse)
        self.log, self.sequence = log, Sequence()
        self.ssrc, self.first_s, self.last_s = 0, 0.0, 0.0
        self.formats: dict[AudioFormat, None] = {}
        self.received = self._duplicated = self._reordered = self._cut = self._strange = 0
        self._types: dict[int, None] = {}
        self._presses = KeyPresses()
        self._suspects: list[tuple[RtpPacket, float]] = []
        self._clocks = audio_clocks(session.payloads)
        self._timed: tuple[int, float, int] = (0, 0.0, 0)  # the latest timestamp, arrival and clock
        self._jitter_s = self._jitter_sum_s = self._max_jitter_s = 0.0
        self._sent_s = 0.0  # the time that has passed by the timestamps
        self._jitter_count = self._decoded = 0

    @property
    def is_srtp(self) -> bool:
        """Whether all of it is encrypted. A call may also turn to SRTP midway."""
        encrypted = self._dropped["encrypted"]
        return self.session.is_encrypted or (encrypted > 0 and self._decoded <= _UNJUDGED_PACKETS)

    @property
    def has_audio(self) -> bool:
        return bool(self.formats) and not self.is_srtp

    def records(self) -> np.ndarray:
        assert self.log is not None
        return self.log.records()

    def read(self, packet: RtpPacket, arrival_s: float) -> list[Message]:
        if not self.received:
            self.ssrc, self.first_s, self.last_s = packet.ssrc, arrival_s, arrival_s
        self.received += 1
        if arrival_s > self.last_s:
            self.last_s = arrival_s
        if self._suspects and self._judge_suspect(packet, arrival_s):
            return []
        kind, index = self.sequence.place(packet.sequence, packet.timestamp, arrival_s)
        if kind is NEW or kind is LATE:
            self._reordered += kind is LATE
            self._keep(index, packet, arrival_s)
        elif kind is COPY:
            self._duplicated += 1
        elif kind is STRANGE:
            self._suspects = [(packet, arrival_s)]
        return []

    def record(self, call_start_s: float) -> dict[str, Any]:
        """The fields that the relay has too keep its names and meanings."""
        bursts, timed = self.sequence.bursts, self._jitter_count > 0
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
            "packets_lost": sum(bursts),
            "packets_duplicated": self._duplicated,
            "packets_reordered": self._reordered,
            "packets_discarded": self._strange + len(self._suspects),
            "packets_undecoded": self._cut + self._dropped.total(),
            "loss_bursts": len(bursts),
            "longest_burst": max(bursts, default=0),
            "jitter": self._jitter_s if timed else None,
            "mean_jitter_ms": 1000 * self._jitter_sum_s / self._jitter_count if timed else None,
            "max_jitter_ms": 1000 * self._max_jitter_s if timed else None,
            "concealed_samples": None,  # until the audio is written
            "dtmf": "" if self.is_srtp else self._presses.keys,
        }

    def wrong_rate(self) -> str | None:
        """Linear PCM says nothing of its own rate, and peers disagree on the static types'."""
        elapsed_s, payloads = self.last_s - self.first_s, self.session.payloads
        kinds = [(number, payloads[number]) for number in self._types if number in payloads]
        linear = [(number, kind) for number, kind in kinds if kind.name in ("L16", "L24")]
        is_steady = self._jitter_count == self.received - self._duplicated - 1
        if len(linear) != 1 or elapsed_s < _TIMED_S or not is_steady:
            return None
        [(number, kind)], pace = linear, self._sent_s / elapsed_s
        if abs(pace - 1) < _PACE_TOLERANCE:
            return None
        return (
            f"stream {stream_name(self.ssrc)} runs at about {round(pace * kind.sample_rate, -2):g} "
            f"Hz, but its payload type is {kind}; if it sounds wrong, give --payload-type "
            f"{number}={kind.name}/RATE/{kind.channels}"
        )

    def _judge_suspect(self, packet: RtpPacket, arrival_s: float) -> bool:
        """Settle what the strange packet before this one was. True if this is only its copy."""
        (suspect, suspect_s), copies = self._suspects[0], len(self._suspects) - 1
        if packet == suspect and copies < _MAX_SUSPECTS:
            self._suspects.append((packet, arrival_s))
            return True
        self._suspects = []
        self._duplicated += copies
        if 0 < wrapped_difference(packet.sequence, suspect.sequence, 16) <= _CONFIRMING_PACKETS:
            index = self.sequence.restart(suspect.sequence, suspect.timestamp, suspect_s)
            self._timed = (0, 0.0, 0)
            self._keep(index, suspect, suspect_s)
        else:
            self._strange += 1
        return False

    def _keep(self, index: int, packet: RtpPacket, arrival_s: float) -> None:
        self._types[packet.payload_type] = None
        if clock_hz := self._clocks.get(packet.payload_type):
            self._time(packet, arrival_s, clock_hz)
        is_cut = type(packet) is CutPacket
        self._cut += is_cut
        for message in super().read(packet, arrival_s):
            if message.samples:
                self.formats[message.format] = None
                self._decoded += 1
            elif message.event and not len(message.event) % EVENT_BYTES:  # else SRTP's tag is on
                self._presses.read(message)
        if self.log is not None:
            playable = not (is_cut or self.session.is_encrypted)
            self.log.add(index, packet, arrival_s, self._jitter_s, playable)

    def _time(self, packet: RtpPacket, arrival_s: float, clock_hz: int) -> None:
        """RFC 3550, A.8."""
        timestamp, before_s, before_hz = self._timed
        self._timed = (packet.timestamp, arrival_s, clock_hz)
        if clock_hz != before_hz:
            return
        sent_s = wrapped_difference(packet.timestamp, timestamp, 32) / clock_hz
        change_s = abs(arrival_s - before_s - sent_s)
        if change_s < (_MAX_MARKED_JITTER_S if packet.marker else _MAX_JITTER_S):
            self._jitter_s = jitter_s = self._jitter_s + (change_s - self._jitter_s) / 16
            self._jitter_sum_s += jitter_s
            self._jitter_count += 1
            self._sent_s += sent_s
            if jitter_s > self._max_jitter_s:
                self._max_jitter_s = jitter_s

    def _codec_names(self) -> str:
        payloads = self.session.payloads
        names = [payloads[n].name if n in payloads else f"type {n}" for n in self._types]
        audio = [name for name in names if name not in (EVENT, NOISE)]
        return "+".join(dict.fromkeys(audio or names))
