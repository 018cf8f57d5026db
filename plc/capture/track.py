"""One stream's audio, repaired, and placed on the capture's clock.

The sender's timestamps place the packets within a stretch, so jitter leaves no mark. Arrival times
place each stretch. A new one begins where the timestamps stop following the clock, as after a hold.
"""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from operator import attrgetter

import numpy as np

from plc.capture.spool import NOT_KEPT
from plc.capture.stream import CapturedStream
from plc.playout.block import Block, join
from plc.playout.buffer import BUFFERING, JitterBuffer
from plc.playout.stats import ReceiverStats
from plc.relay.io.conversion import remix
from transports.packet import Message
from transports.rtp.messages import Depacketizer
from transports.rtp.payloads import NOISE

# Timestamps and arrivals that part by this much for good are no longer on one clock.
_SLIP_S = 0.5
# So many first packets show how fast the path can be. More would let clock drift count.
_TIMED_PACKETS = 500
# If most of them take this much longer than the fastest, the sender is not keeping real time.
_UNPACED_S = 0.25
# Audio is rendered when this much is in hand, down to half of it, so a fill has all its future.
_BUFFERED_S = 2.0
_PIECE_S, _MAX_PACKET_S = 1.0, 0.2

# Mono audio, its rate, and where it starts on the capture's clock. None goes on from the last.
Piece = tuple[np.ndarray, int, float | None]


class Played:
    """What became of a stream's packets: their counters, and their places in the recording."""

    def __init__(self) -> None:
        self.stats = ReceiverStats()
        self.starts_s: list[float] = []  # of each stretch, which the recording decides
        self._marks = array("d")  # a packet's number, its stretch, and its time within that
        self._stretch, self._samples = -1, 0

    def render(self, buffer: JitterBuffer) -> Block:
        if buffer.activity is BUFFERING:
            buffer.start()
            self._stretch, self._samples = self._stretch + 1, 0
        if buffer.is_ready() and (head := buffer.head) and not head.message.recovered:
            self._marks.extend((head.message.sequence, self._stretch, self._samples / buffer.rate))
        block = buffer.render(0.0, False)
        self._samples += block.samples
        return block

    def times_s(self, indices: np.ndarray) -> np.ndarray:
        """For the stream's packets of these `indices`. It is NaN for one that was not played."""
        numbers, stretches, within_s = np.reshape(self._marks, (-1, 3)).T
        played = indices[0] + np.cumsum(np.diff(numbers, prepend=indices[0]) % 2**16)
        times_s = np.full(len(indices), np.nan)
        rows = np.searchsorted(indices[:-1], played)
        times_s[rows] = np.array(self.starts_s)[stretches.astype(int)] + within_s
        return times_s


def pieces(stream: CapturedStream, played: Played) -> Iterator[Piece]:
    """The stream's audio in order, a second or so at a time."""
    assert stream.log is not None
    records = stream.records()
    records = records[records["offset"] != NOT_KEPT]
    reader = Depacketizer(stream.session.payloads, Counter(), lambda _: None)
    for start, stop, times_s in _stretches(records, stream):
        packets = zip(stream.log.packets(records[start:stop]), map(float, times_s), strict=True)
        messages = (message for timed in packets for message in reader.read(*timed))
        for _, alike in groupby(messages, attrgetter("format.lineage")):
            yield from _play(alike, played)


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


def _play(messages: Iterable[Message], played: Played) -> Iterator[Piece]:
    buffer, start_s = None, None
    for message in messages:
        if buffer is None:
            if not message.samples:
                continue
            buffer = JitterBuffer(message.format, None, played.stats, lambda _: None)
            start_s = message.arrival_s
        buffer.push(message)
        if buffer.buffered_samples >= _BUFFERED_S * buffer.rate or buffer.half_full:
            while buffer.buffered_samples > _BUFFERED_S / 2 * buffer.rate or buffer.half_full:
                yield _render(buffer, played, _BUFFERED_S / 2), buffer.rate, start_s
                start_s = None
    if buffer is not None:
        buffer.close()
        while buffer.head is not None:
            yield _render(buffer, played, 0), buffer.rate, start_s
            start_s = None


def _render(buffer: JitterBuffer, played: Played, kept_s: float) -> np.ndarray:
    blocks = [played.render(buffer)]
    stop, kept = buffer.cursor + _PIECE_S * buffer.rate, kept_s * buffer.rate
    while buffer.cursor < stop and buffer.buffered_samples > kept:
        blocks.append(played.render(buffer))
    blocks = [block for block in blocks if block.samples]
    return remix(join(blocks).audio, 1)[:, 0] if blocks else np.zeros(0)
