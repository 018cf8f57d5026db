"""Finds and fills the holes between timestamped buffers. It needs no GStreamer."""

from typing import NamedTuple

import numpy as np

import plc

SECOND_NS = 10**9
MAX_HOLE_NS = 60 * SECOND_NS  # a longer one is a jump of the timestamps, and is passed on
# A jitter buffer bends timestamps to follow the sender's clock. More would hide short holes.
_SLACK_S = 0.005


class Format(NamedTuple):
    rate: int
    channels: int
    dtype: type


class Piece(NamedTuple):
    start_ns: int
    audio: np.ndarray


class Track:
    """A stretch of a stream with one format and one timeline.

    GAP events may repeat and overlap, so they only say how far a hole is known to reach. Its
    length comes from the timestamps of the buffers on either side.
    """

    def __init__(self, form: Format, start_ns: int | None) -> None:
        self.format = form
        self.concealer = plc.Concealer(form.rate, form.channels)
        self.lost_until_ns = 0
        self._heard_until_ns = start_ns
        self._heard_samples = 0  # in the last buffer
        self._filled = 0  # samples since the last buffer

    @property
    def position_ns(self) -> int | None:
        """Where the output has got to."""
        if self._heard_until_ns is None:
            return None
        return self._heard_until_ns + self.duration_ns(self._filled)

    def duration_ns(self, samples: int) -> int:
        return samples * SECOND_NS // self.format.rate

    def reaches(self, time_ns: int) -> bool:
        """Whether there is audio recent enough for a fill up to `time_ns` to start from."""
        return self._heard_until_ns is not None and time_ns - self._heard_until_ns <= MAX_HOLE_NS

    def fill_blind(self, until_ns: int) -> list[Piece]:
        no_future: np.ndarray = np.zeros((0, self.format.channels), self.format.dtype)
        return self._fill(self._hole(until_ns, self._heard_samples), no_future)

    def receive(self, start_ns: int | None, audio: np.ndarray) -> list[Piece]:
        """The rest of the hole before a buffer, if any, and then the buffer's own audio."""
        if start_ns is None:
            start_ns = self.position_ns or 0
        hole = self._hole(start_ns, len(audio))
        pieces = self._fill(hole, audio)
        # A GAP event may have promised too much. That time has been played, and cannot come twice.
        excess = self._filled - hole if self.reaches(start_ns) else 0
        if excess < len(audio):
            rest = self.concealer.process(audio[excess:])
            pieces.append(Piece(start_ns + self.duration_ns(excess), rest))
        self._heard_until_ns = start_ns + self.duration_ns(len(audio))
        self._heard_samples, self._filled = len(audio), max(excess - len(audio), 0)
        self.lost_until_ns = 0
        return pieces

    def _hole(self, until_ns: int, next_samples: int) -> int:
        """The samples that are missing between the last buffer and `until_ns`."""
        if self._heard_until_ns is None or not self.reaches(until_ns):
            return 0
        samples = round((until_ns - self._heard_until_ns) * self.format.rate / SECOND_NS)
        size = self._heard_samples
        slack = min(_SLACK_S * self.format.rate, size / 2)
        if samples <= slack:
            return 0
        whole_buffers = round(samples / size) * size if size and size == next_samples else samples
        return whole_buffers if abs(samples - whole_buffers) <= slack else samples

    def _fill(self, hole: int, future: np.ndarray) -> list[Piece]:
        start_ns, pieces = self.position_ns, []
        while start_ns is not None and (left := hole - self._filled) > 0:
            samples = min(left, self.format.rate)
            fill = self.concealer.fill(samples, future, future_offset=left - samples)
            pieces.append(Piece(start_ns, fill))
            self._filled += samples
            start_ns = self.position_ns
        return pieces
