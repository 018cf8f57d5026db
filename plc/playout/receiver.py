"""`plc.Receiver`: packets in at any time, audio out at a steady rate."""

import threading
from collections.abc import Mapping

import numpy as np

from plc.model import samples as arrays
from plc.playout.buffer import BUFFERING, JitterBuffer
from plc.playout.delay import DelayLimits
from plc.playout.intake import Intake, check_time
from plc.playout.paced import PacedPlayout
from plc.playout.selector import SourceSelector
from plc.playout.stats import ReceiverStats
from plc.playout.warm_up import warm_up
from plc.stream.settings import Settings
from transports.packet import Message, Packet

MAX_PULL_S = 60


class Receiver:
    """A jitter buffer in front of a `Concealer`. It has no clock: the caller gives the time.

    `delay_ms` fixes how long the first packet waits. Without it the delay follows the jitter,
    between `min_delay_ms` (20) and `max_delay_ms` (500). One thread may push while another pulls.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int = 1,
        *,
        delay_ms: float | None = None,
        min_delay_ms: float | None = None,
        max_delay_ms: float | None = None,
        payload_types: Mapping[int, str] | None = None,
        settings: Settings | None = None,
    ) -> None:
        self._limits = DelayLimits(delay_ms, min_delay_ms, max_delay_ms)
        warm_up(sample_rate, channels, settings)
        self._intake = Intake(int(sample_rate), int(channels), payload_types)
        self._settings = settings
        self._stats = ReceiverStats()
        self._selector = SourceSelector(self._open, self._intake.dropped)
        self._lock = threading.Lock()

    @property
    def stats(self) -> ReceiverStats:
        """A copy of the counters, summed over every stream so far."""
        with self._lock:
            return self._intake.with_dropped(self._stats)

    def push(self, packet: Packet | bytes, now_s: float) -> None:
        """Take a packet or an RTP datagram that arrived at `now_s`, on any steady clock."""
        with self._lock:
            for message in self._intake.read(packet, check_time(now_s)):
                self._selector.push(message)

    def pull(self, samples: int, now_s: float, *, hurry: bool = False) -> np.ndarray:
        """The `samples` that start to play at `now_s`, in the type and shape of the packets.

        They are zero before a stream starts and after it ends. `hurry` asks for cheap fills.
        """
        rate, channels = self._intake.sample_rate, self._intake.channels
        samples = arrays.whole_number("samples", samples, 0, MAX_PULL_S * rate)
        now_s, out, at = check_time(now_s), np.zeros((samples, channels)), 0
        with self._lock:
            self._selector.poll(now_s)
            streams = self._selector.streams
            while at < samples and streams:
                stream = streams[0]
                if stream.played_out:
                    streams.popleft()
                    continue
                if stream.buffer.activity is BUFFERING:
                    start_s = stream.start_s(samples)
                    at = samples if start_s is None else max(at, round((start_s - now_s) * rate))
                    if at >= samples:
                        break
                if block := stream.read(samples - at, now_s + at / rate, hurry):
                    out[at : at + block.samples] = block.audio
                    at += block.samples
            return self._intake.as_given(out)

    def _open(self, first: Message) -> PacedPlayout:
        return PacedPlayout(JitterBuffer(first.format, self._settings, self._stats), self._limits)
