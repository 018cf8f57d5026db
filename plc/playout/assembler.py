"""`plc.Assembler`: packets in, and audio out as soon as it is settled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from plc.playout.buffer import DONE, JitterBuffer
from plc.playout.delay import checked_seconds
from plc.playout.intake import Intake
from plc.playout.selector import SourceSelector
from plc.playout.stats import ReceiverStats
from plc.playout.unpaced import DEFAULT_WAIT_MS, UnpacedPlayout
from plc.playout.warm_up import warm_up
from plc.stream.settings import Settings
from transports.packet import Message, Packet

# With no arrival times, a longer skip of the timestamps is taken for a restart, and not played.
MAX_GAP_S = 60.0
_NO_AUDIO_S = 0.02  # what a packet without samples adds to the clock


class Assembler:
    """A `Receiver` without a deadline, for recognisers and recordings.

    The audio is gapless and keeps the sender's timeline. A missing packet is waited for until
    `wait_ms` of later audio has come, and is then filled. One thread at a time may use an instance.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int = 1,
        *,
        wait_ms: float = DEFAULT_WAIT_MS,
        payload_types: Mapping[int, str] | None = None,
        settings: Settings | None = None,
    ) -> None:
        self._wait_s, self._settings = checked_seconds("wait_ms", wait_ms), settings
        warm_up(sample_rate, channels, settings)
        self._intake = Intake(int(sample_rate), int(channels), payload_types)
        self._stats = ReceiverStats()
        self._selector = SourceSelector(self._open)
        self._clock_s = 0.0  # the audio that has been pushed stands in for time

    @property
    def stats(self) -> ReceiverStats:
        """A copy of the counters, summed over every stream so far. It measures no times."""
        discarded = self._stats.packets_discarded + self._selector.ignored + self._intake.unusable
        return replace(self._stats, packets_discarded=discarded, jitter=0.0)

    def push(self, packet: Packet | bytes) -> np.ndarray:
        """Take a packet or an RTP datagram, and return the audio that is now settled, if any."""
        for message in self._intake.read(packet, self._clock_s):
            self._clock_s += message.samples / self._intake.sample_rate or _NO_AUDIO_S
            message.arrival_s = self._clock_s
            self._selector.push(message)
        return self._settled()

    def flush(self) -> np.ndarray:
        """Return the rest, with its holes filled. What is pushed next starts a new stream."""
        self._selector.finish()
        audio = self._settled()
        self._stats.packets_discarded += self._selector.ignored
        self._selector = SourceSelector(self._open)
        return audio

    def _settled(self) -> np.ndarray:
        streams, pieces = self._selector.streams, [np.zeros((0, self._intake.channels))]
        while streams:
            if blocks := streams[0].read(self._clock_s):
                pieces += [block.audio for block in blocks]
            elif streams[0].buffer.state is DONE:
                streams.popleft()
            else:
                break
        return self._intake.as_given(np.concatenate(pieces))

    def _open(self, first: Message) -> UnpacedPlayout:
        buffer = JitterBuffer(first.format, self._settings, self._stats, MAX_GAP_S)
        return UnpacedPlayout(buffer, self._wait_s)
