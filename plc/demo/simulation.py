"""The loop of every demo: a sender, a lossy network, a buffer, and each version's concealer.

The sockets and the messages are real. The clock is the count of samples played, so the caller
sets the pace, and gets the same audio however busy the machine is.
"""

import random
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plc.demo.link import STREAM_ID, Link
from plc.demo.sources import Source
from plc.demo.versions import Ours, make_version
from plc.evaluate.cost import packet_clock
from plc.playout.warm_up import warm_up
from transports.codecs import open_codec
from transports.impair import endless_loss
from transports.packet import AudioFormat, Message


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The network and the buffer. A packet plays `delay_ms` after it was sent."""

    packet_size: int
    loss: float = 0.0
    burst: float = 1.0
    jitter_ms: float = 0.0
    delay_ms: float = 0.0
    seed: int = 0

    def flags(self, packets_sent: int = 0) -> Iterator[bool]:
        # Heavy loss cannot come in short bursts.
        shortest = self.loss / (1 - self.loss) if self.loss < 1 else 1
        burst = 1.001 * shortest if 1 < self.burst <= shortest else self.burst
        return endless_loss(self.loss, burst, self.seed + packets_sent)


class Slot(NamedTuple):
    """A packet's place in the buffer. Times are in samples."""

    clean: np.ndarray
    received: np.ndarray | None  # None if it came with the loss flag
    arrival: int

    def state(self, now: int) -> str:
        return "lost" if self.received is None else "here" if self.arrival <= now else "late"

    def audio(self, now: int, absent: float) -> np.ndarray:
        if self.received is None or self.arrival > now:
            return np.full_like(self.clean, absent)
        return self.received


class Played(NamedTuple):
    """One packet: its state when its turn came, its versions, and the buffer behind it."""

    state: str
    audio: dict[str, np.ndarray]
    waiting: list[tuple[int, str]]  # the length and state of each later packet


class Simulation:
    """One stream, which `step` plays a packet at a time. `flags` replace the simulated loss."""

    def __init__(
        self,
        link: Link,
        source: Source,
        conditions: Conditions,
        keys: Iterable[str],
        flags: Iterable[bool] | None = None,
    ) -> None:
        warm_up(source.sample_rate, source.channels, None)
        self.source, self.conditions, self._link = source, conditions, link
        size = conditions.packet_size
        self.versions = {key: make_version(key, source, size) for key in keys if key != "clean"}
        self.ours = {key: each for key, each in self.versions.items() if isinstance(each, Ours)}
        self.cpu_s = dict.fromkeys(self.versions, 0.0)
        self.samples = self.packets = self.packets_lost = self.packets_late = 0
        self._flags = conditions.flags() if flags is None else iter(flags)
        self._random = random.Random(f"jitter {conditions.seed}")
        self._codec = open_codec(AudioFormat(source.sample_rate, source.channels, "f32le"))
        self._buffer: deque[Slot] = deque()
        self._sent = self._dropping_until = 0

    def change(self, conditions: Conditions) -> None:
        """From the next packet sent. A new loss or burst ends a trace."""
        if (conditions.loss, conditions.burst) != (self.conditions.loss, self.conditions.burst):
            self._flags = conditions.flags(self.packets)
        self.conditions = conditions

    def drop(self, duration_ms: float) -> None:
        self._dropping_until = self._sent + self._in_samples(duration_ms)

    @property
    def samples_due(self) -> int:
        """What the next `step` will read from the source."""
        size = self.conditions.packet_size
        return max(0, (self._now - self._sent) // size + 1) * size

    def step(self) -> Played:
        while self.samples_due:
            self._send()
        now, slot = self._now, self._buffer.popleft()
        state, packet = slot.state(now), slot.audio(now, 0)
        waiting = [(len(each.clean), each.state(now)) for each in self._buffer]
        lost, future = state != "here", None
        if lost and any(later == "here" for _, later in waiting):
            future = np.concatenate([each.audio(now, np.nan) for each in self._buffer])
        audio, clock = {"clean": slot.clean}, packet_clock()
        for key, version in self.versions.items():
            start_s = clock()
            audio[key] = version.step(packet, lost, future)
            self.cpu_s[key] += clock() - start_s
        self.samples += len(packet)
        self.packets += 1
        self.packets_lost += lost
        self.packets_late += state == "late"
        return Played(state, audio, waiting)

    @property
    def _now(self) -> int:
        return self.samples + self._in_samples(self.conditions.delay_ms)

    def _in_samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.source.sample_rate / 1000)

    def _send(self) -> None:
        """A dropped packet travels as a header with the loss flag."""
        codec, clean = self._codec, self.source.read(self.conditions.packet_size).astype(np.float32)
        header = (self.packets + len(self._buffer), self._sent, STREAM_ID, codec.format)
        dropped = bool(next(self._flags)) or self._sent < self._dropping_until
        message = self._link.carry(Message(*header, codec.encode(clean), len(clean), lost=dropped))
        transit = self._in_samples(self._random.uniform(0, self.conditions.jitter_ms))
        received = codec.decode(message.payload).astype(np.float32) if message.payload else None
        self._buffer.append(Slot(clean, received, self._sent + transit))
        self._sent += len(clean)
