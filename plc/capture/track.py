"""One stream's audio, repaired, and placed on the capture's clock.

The sender's timestamps place the packets within a stretch, so jitter leaves no mark. Arrival times
place each stretch. A new one begins where the timestamps stop following the clock, as after a hold.
"""

import math
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import chain, dropwhile, groupby, islice, pairwise
from operator import attrgetter

import numpy as np

from plc.capture.spool import NOT_KEPT
from plc.capture.stream import CapturedStream
from plc.playout.block import Block, join
from plc.playout.buffer import BUFFERING, JitterBuffer
from plc.playout.stats import ReceiverStats
from plc.relay.io.conversion import Converter
from transports.packet import AudioFormat, Message
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import NOISE

# Timestamps and arrivals that part by this much for good are no longer on one clock.
_SLIP_S = 0.5
# So many first packets show how fast the path can be. More would let clock drift count.
_TIMED_PACKETS = 500
# If most of them take this much longer than the fastest, the sender is not keeping real time.
_UNPACED_S = 0.25
_FUTURE_S = 1.0  # audio is rendered once this much more is in hand, so a fill has all its future
_MAX_PACKET_S = 0.2
_BLOCKS_AT_ONCE = 128
PIECE_S = 2


class Track:
    """A stream's part of its call's recording. `stats` count what has been played of it."""

    def __init__(self, stream: CapturedStream, channel: int) -> None:
        assert stream.log is not None
        self.stream, self.channel, self._log = stream, channel, stream.log
        self.records, self.stats = stream.log.records(), ReceiverStats()
        self._marks = array("d")  # each played packet's number, and its time in the recording
        self._run_s, self._run_samples = 0.0, 0  # the latest run's start, and its length so far

    def start_s(self) -> float:
        """When its audio begins, on the capture's clock."""
        return next((first.arrival_s for first, _ in self._runs()), math.inf)

    def pieces(self, origin_s: float, rate: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """In order: a position from `origin_s`, the channel, and up to `PIECE_S` of audio.

        A stretch that would overlap the one before it waits for its end, so no audio is covered.
        """
        position = 0
        for first, rest in self._runs():
            position = max(position, round((first.arrival_s - origin_s) * rate))
            self._run_s, self._run_samples = position / rate, 0
            converter = Converter(first.format, AudioFormat(rate, 1, "f64le"))
            for audio in converter.blocks(_decoded(self._play(first, rest)), PIECE_S * rate):
                yield position, self.channel, audio[:, 0]
                position += len(audio)

    def times_s(self) -> np.ndarray:
        """Each record's time in the recording. It is NaN for a packet that was not played."""
        indices, (numbers, played_s) = self.records["index"], np.reshape(self._marks, (-1, 2)).T
        played = indices[0] + np.cumsum(np.diff(numbers, prepend=indices[0]) % 2**16)
        times_s = np.full(len(indices), np.nan)
        times_s[np.searchsorted(indices[:-1], played)] = played_s
        return times_s

    def _runs(self) -> Iterator[tuple[Message, Iterator[Message]]]:
        """For each stretch and format, the first message with audio and those that follow it."""
        records = self.records[self.records["offset"] != NOT_KEPT]
        reader = Depacketizer(self.stream.session.payloads, Counter(), lambda _: None)
        for start, stop, times_s in _stretches(records, self.stream):
            packets = zip(self._log.packets(records[start:stop]), map(float, times_s), strict=True)
            messages = (message for timed in packets for message in reader.read(*timed))
            for _, alike in groupby(messages, attrgetter("format.lineage")):
                rest = dropwhile(lambda message: not message.samples, alike)
                if first := next(rest, None):
                    yield first, rest

    def _play(self, first: Message, rest: Iterator[Message]) -> Iterator[Block]:
        buffer = JitterBuffer(first.format, None, self.stats, lambda _: None)
        for message in chain([first], rest):
            buffer.push(message)
            while buffer.buffered_samples > _FUTURE_S * buffer.rate or buffer.half_full:
                yield self._render(buffer)
        buffer.close()
        while buffer.head is not None:
            yield self._render(buffer)

    def _render(self, buffer: JitterBuffer) -> Block:
        if buffer.activity is BUFFERING:
            buffer.start()
        if buffer.is_ready() and (head := buffer.head) and not head.message.recovered:
            at_s = self._run_s + self._run_samples / buffer.rate
            self._marks.extend((head.message.sequence, at_s))
        block = buffer.render(0.0, False)
        self._run_samples += block.samples
        return block


def _decoded(blocks: Iterator[Block]) -> Iterator[np.ndarray]:
    """Many at a time, as each call of a decoder has a fixed cost."""
    blocks = (block for block in blocks if block.samples)
    while some := list(islice(blocks, _BLOCKS_AT_ONCE)):
        yield join(some).audio


def _stretches(
    records: np.ndarray, stream: CapturedStream
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Ranges of `records`, with the time at which each packet would come on an even path."""
    clocks_hz = _clocks_hz(records["payload_type"], stream)
    timed = np.flatnonzero(clocks_hz)
    if not len(timed):
        return
    clocks_hz, arrivals_s = clocks_hz[timed], records["arrival_s"][timed]
    steps_s = np.diff(records["timestamp"][timed]).view(np.int32) / clocks_hz[1:]
    packet_s = min(np.median(steps_s), _MAX_PACKET_S) if len(steps_s) else 0.0
    # Packets that are missing, or hold a key, account for a step too.
    numbered_s = np.diff(records["index"][timed]) * packet_s
    # One wild timestamp makes two steps that cancel.
    misses_s = steps_s - numbered_s
    wild = (abs(misses_s[:-1]) > _SLIP_S) & (abs(misses_s[:-1] + misses_s[1:]) < _SLIP_S)
    for at in np.flatnonzero(wild):
        steps_s[at : at + 2] = numbered_s[at : at + 2]
    unexplained_s = steps_s - np.maximum(np.diff(arrivals_s), numbered_s)
    jumps = (steps_s < -_SLIP_S) | (unexplained_s > _SLIP_S) | (np.diff(clocks_hz) != 0)
    sent_s = np.r_[0, np.cumsum(steps_s)]
    edges = [0]
    for start, stop in pairwise([0, *np.flatnonzero(jumps) + 1, len(timed)]):
        # A stall is made up for later, and a hold with stopped timestamps never is.
        transits_s = arrivals_s[start:stop] - sent_s[start:stop]
        fastest_s = np.minimum.accumulate(transits_s[::-1])[::-1]
        edges += [*start + 1 + np.flatnonzero(np.diff(fastest_s) > _SLIP_S), stop]
    bounds = [0, *timed[edges[1:-1]], len(records)]
    for (first, last), (start, stop) in zip(pairwise(edges), pairwise(bounds), strict=True):
        transits_s = arrivals_s[first:last][:_TIMED_PACKETS] - sent_s[first:last][:_TIMED_PACKETS]
        is_paced = np.median(transits_s) - transits_s.min() < _UNPACED_S
        times_s = sent_s[first:last] + (transits_s.min() if is_paced else transits_s[0])
        yield start, stop, np.interp(np.arange(start, stop), timed[first:last], times_s)


def _clocks_hz(numbers: np.ndarray, stream: CapturedStream) -> np.ndarray:
    """Each packet's clock, or 0 if its timestamp does not say when it was sent."""
    payloads, known = stream.session.payloads, stream.clocks_hz
    clocks_hz = np.array([known.get(number, 0) for number in range(128)])[numbers]
    is_noise = np.isin(numbers, [number for number in payloads if payloads[number].name == NOISE])
    latest_audio = np.maximum.accumulate(np.arange(len(numbers)) * (clocks_hz > 0))
    return np.where(is_noise, clocks_hz[latest_audio], clocks_hz)
