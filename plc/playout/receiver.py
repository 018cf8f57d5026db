"""`plc.Receiver`: packets in at any time, audio out at a steady rate."""

import math
import numbers
import threading
from dataclasses import replace

import numpy as np

from plc.errors import InputError
from plc.model import samples as arrays
from plc.playout.delay import DelayLimits
from plc.playout.playout import Playout
from plc.playout.stats import ReceiverStats
from plc.playout.switch import Switch
from plc.playout.track import Track
from plc.stream.concealer import Concealer
from plc.stream.settings import Settings
from transports.packet import MAX_PACKET_S, AudioFormat, Message, Packet

MAX_PULL_S = 60


class _Stream(Playout):
    def receive(self, message: Message) -> None:
        self.push(message.packet, message.arrival_s)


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
        settings: Settings | None = None,
    ) -> None:
        self._limits = DelayLimits(delay_ms, min_delay_ms, max_delay_ms)
        warm_up(sample_rate, channels, settings)
        self._format = AudioFormat(int(sample_rate), int(channels), "f64le")
        self._settings = settings
        self._stats = ReceiverStats()
        self._switch = Switch(self._open)
        self._dtype, self._ndim = np.dtype(np.float32), 1 if channels == 1 else 2
        self._lock = threading.Lock()

    @property
    def stats(self) -> ReceiverStats:
        """A copy of the counters, summed over every stream so far."""
        with self._lock:
            discarded = self._stats.packets_discarded + self._switch.ignored
            return replace(self._stats, packets_discarded=discarded)

    def push(self, packet: Packet, now_s: float) -> None:
        """Take a packet that arrived at `now_s`, in seconds on any steady clock."""
        packet, now_s = self._checked(packet), _check_time(now_s)
        with self._lock:
            if packet.audio is not None and packet.samples and packet.lost is not True:
                self._dtype, self._ndim = packet.audio.dtype, packet.audio.ndim
            self._switch.push(Message(packet, self._format, arrival_s=now_s))

    def pull(self, samples: int, now_s: float, *, hurry: bool = False) -> np.ndarray:
        """The `samples` that start to play at `now_s`, in the type and shape of the packets.

        They are zero before a stream starts and after it ends. `hurry` asks for cheap fills.
        """
        rate, channels, _ = self._format
        samples = arrays.whole_number("samples", samples, 0, MAX_PULL_S * rate)
        now_s, out, at = _check_time(now_s), np.zeros((samples, channels)), 0
        with self._lock:
            self._switch.poll(now_s)
            streams = self._switch.streams
            while at < samples and streams:
                stream = streams[0]
                if stream.done:
                    streams.popleft()
                    continue
                if not stream.track.started:
                    start_s = stream.start_s(samples)
                    at = samples if start_s is None else max(at, round((start_s - now_s) * rate))
                    if at >= samples:
                        break
                audio = stream.read(samples - at, now_s + at / rate, hurry).audio
                out[at : at + len(audio)] = audio
                at += len(audio)
            return arrays.from_float(out, self._dtype, self._ndim)

    def _open(self, _first: Message) -> _Stream:
        return _Stream(Track(*self._format[:2], self._settings, self._stats), self._limits)

    def _checked(self, packet: Packet) -> Packet:
        """`packet` in plain types, and safe from a caller who reuses its arrays."""
        if not isinstance(packet, Packet):
            raise InputError(f"packet has type {type(packet).__name__}; give a plc.Packet")
        rate, channels, _ = self._format
        for name in ("sequence", "timestamp", "stream_id"):
            if not isinstance(getattr(packet, name), numbers.Integral):
                raise InputError(f"{name} is {getattr(packet, name)!r}; give an integer")
        level = packet.noise_dbov
        if level is not None and not (isinstance(level, numbers.Real) and -127 <= level <= 0):
            raise InputError(f"noise_dbov is {level!r}; give -127 to 0, or None")
        audio = None if packet.audio is None else arrays.check_audio(packet.audio)
        if audio is None and (packet.silence or packet.end):
            audio = np.zeros((0, channels))
        elif audio is not None:
            shaped = not len(audio) or (audio.shape[1:] or (1,)) == (channels,)
            if not shaped or len(audio) > MAX_PACKET_S * rate:
                raise InputError(
                    f"audio has shape {audio.shape}; this Receiver takes up to "
                    f"{MAX_PACKET_S * rate:.0f} samples of {channels} channel(s) a packet"
                )
            audio = audio.copy()
        lost: bool | np.ndarray
        if np.ndim(packet.lost) == 0:
            lost = bool(packet.lost)
        else:
            lost = arrays.check_flags(packet.lost, packet.samples, "lost", "sample").copy()
        sequence, timestamp = int(packet.sequence), int(packet.timestamp)
        return replace(packet, sequence=sequence, timestamp=timestamp, audio=audio, lost=lost)


def _check_time(now_s: float) -> float:
    if not (isinstance(now_s, numbers.Real) and math.isfinite(now_s)):
        raise InputError(f"now_s is {now_s!r}; give seconds, such as time.monotonic()")
    return float(now_s)


def warm_up(sample_rate: int, channels: int, settings: Settings | None) -> None:
    """Run every kind of fill once, so that no kernel is loaded while a listener waits."""
    concealer = Concealer(sample_rate, channels, settings=settings)
    size = int(sample_rate) // 50
    audio = 0.1 * np.random.default_rng(0).standard_normal((size, int(channels)))
    for future, hurry in ((audio, False), (None, False), (audio, True)):
        for _ in range(4):
            concealer.process(audio)
        concealer.fill(size, future, hurry=hurry)
    concealer.correct(audio, age_samples=size)
