"""`plc.Assembler`: packets in, and audio out as soon as it is settled."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from plc.playout.buffer import DONE, JitterBuffer
from plc.playout.delay import checked_seconds
from plc.playout.intake import Intake
from plc.playout.selector import SourceSelector
from plc.playout.stats import ReceiverStats
from plc.playout.timeline import LEAD_S, MAX_LEAD_S
from plc.playout.unpaced import DEFAULT_WAIT_MS, MAX_GAP_S, UnpacedPlayout
from plc.playout.warm_up import warm_up
from plc.stream.settings import Settings
from transports.packet import Message, Packet, wrapped_difference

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
        self._selector = SourceSelector(self._open, self._intake.dropped)
        self._clock_s = 0.0  # the audio that has been pushed stands in for time
        self._recent: deque[Message] = deque(maxlen=2)  # two, as one may be stamped wildly
        self._doubted: Message | None = None  # it ends a pause, if the next one follows it

    @property
    def stats(self) -> ReceiverStats:
        """A copy of the counters, summed over every stream so far. It measures no times."""
        return replace(self._intake.with_dropped(self._stats), jitter=0.0)

    def push(self, packet: Packet | bytes) -> np.ndarray:
        """Take a packet or an RTP datagram, and return the audio that is now settled, if any."""
        for message in self._intake.read(packet, self._clock_s):
            self._settle_doubt(message)
            pause_s = self._pause_s(message)
            # RTP marks the end of a pause. A `Packet` cannot, so a short one is taken at its word.
            is_vouched = pause_s <= MAX_LEAD_S and (message.starts or isinstance(packet, Packet))
            if pause_s and not (is_vouched or message.end):
                self._doubted = message
            else:
                self._pass_on(message, pause_s)
        return self._settled()

    def flush(self) -> np.ndarray:
        """Return the rest, with its holes filled. What is pushed next starts a new stream."""
        self._settle_doubt(None)
        self._recent.clear()
        self._selector.finish()
        audio = self._settled()
        self._selector = SourceSelector(self._open, self._intake.dropped)
        return audio

    def _pause_s(self, message: Message) -> float:
        """The time before `message` that no packet accounts for, if that may be a pause."""
        skips = []
        for before in self._recent:
            if before.stream_id == message.stream_id and message.payload is not None:
                packets = max(wrapped_difference(message.sequence, before.sequence, 16), 1)
                ticks = wrapped_difference(message.timestamp, before.timestamp, 32)
                skips.append((ticks - packets * before.samples) / self._intake.sample_rate)
        pause_s = min(skips, default=0.0)
        return pause_s if LEAD_S / 2 < pause_s <= MAX_GAP_S + LEAD_S else 0.0

    def _settle_doubt(self, following: Message | None) -> None:
        doubted, self._doubted = self._doubted, None
        if doubted is not None:
            is_wild = following and following.payload is not None and not self._pause_s(following)
            self._pass_on(doubted, 0.0 if is_wild else self._pause_s(doubted))

    def _pass_on(self, message: Message, pause_s: float) -> None:
        self._clock_s += pause_s + (message.samples / self._intake.sample_rate or _NO_AUDIO_S)
        message.arrival_s = self._clock_s
        if message.payload is not None:
            self._recent.append(message)
        self._selector.push(message)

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
        buffer = JitterBuffer(first.format, self._settings, self._stats)
        return UnpacedPlayout(buffer, self._wait_s)
