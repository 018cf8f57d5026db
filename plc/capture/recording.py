"""A call's WAV: each direction in its channel, at one rate and on one clock."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from plc.capture.grouping import CapturedCall
from plc.capture.track import Piece, Played, pieces
from plc.errors import InputError
from plc.relay.io.conversion import Converter
from transports.files.writer import AudioWriter
from transports.packet import AudioFormat

_WINDOW_S = 5
_MAX_WAV_BYTES = 2**32 - 2**16

_Placed = tuple[int, np.ndarray]  # the position of the first sample, and the samples


def write_call(call: CapturedCall, path: Path, advance: Callable[[float], None]) -> list[Played]:
    """Returns what became of each stream. `advance` hears of the packets that are done."""
    formats = [form for stream in call.streams if stream.has_audio for form in stream.formats]
    rate, channels = max(form.sample_rate for form in formats), call.channels()
    bits = 24 if any(form.encoding == "s24be" for form in formats) else 16
    width, duration_s = max(channels) + 1, call.last_s - call.first_s
    if duration_s * rate * width * bits / 8 > _MAX_WAV_BYTES:
        raise InputError(
            f"it lasts {duration_s / 3600:.1f} hours, which is more than a WAV holds; "
            "split the capture with `editcap -i`"
        )
    every = [Played() for _ in call.streams]
    tracks = [
        _Track(pieces(stream, played), channel, played.starts_s)
        for stream, played, channel in zip(call.streams, every, channels, strict=True)
        if stream.has_audio
    ]
    origin_s = min([call.first_s, *(track.start_s for track in tracks)])
    for track in tracks:
        track.place(origin_s, rate)
    packets_left: float = call.packets
    packets_a_window = packets_left * _WINDOW_S / max(duration_s, _WINDOW_S)
    with AudioWriter(path, rate, width, f"PCM_{bits}") as writer:
        while tracks := [track for track in tracks if track.has_more]:
            window, start = np.zeros((_WINDOW_S * rate, width)), writer.samples
            stop = max(track.add_to(window, start) for track in tracks)
            writer.write(window if any(track.has_more for track in tracks) else window[:stop])
            advance(min(packets_a_window, packets_left))
            packets_left = max(packets_left - packets_a_window, 0)
    return every


class _Track:
    def __init__(self, pieces: Iterator[Piece], channel: int, starts_s: list[float]) -> None:
        self._pieces, self._channel, self._starts_s = pieces, channel, starts_s
        self._first = next(pieces, None)
        self._next: _Placed | None = None

    @property
    def start_s(self) -> float:
        return np.inf if self._first is None or self._first[2] is None else self._first[2]

    @property
    def has_more(self) -> bool:
        return self._next is not None

    def place(self, origin_s: float, rate: int) -> None:
        if self._first is not None:
            every = chain([self._first], self._pieces)
            self._placed = _placed(every, origin_s, rate, self._starts_s)
            self._next = next(self._placed, None)

    def add_to(self, window: np.ndarray, start: int) -> int:
        """Mix in what falls in the window that begins at `start`, and say how far that reaches."""
        stop = 0
        while self._next is not None and (at := self._next[0] - start) < len(window):
            audio = self._next[1]
            stop = min(at + len(audio), len(window))
            window[at:stop, self._channel] += audio[: stop - at]
            rest = audio[stop - at :]
            self._next = (start + stop, rest) if len(rest) else next(self._placed, None)
        return stop


def _placed(
    pieces: Iterator[Piece], origin_s: float, rate: int, starts_s: list[float]
) -> Iterator[_Placed]:
    """A stretch that would overlap the one before it waits for its end, so no audio is covered."""
    position = 0
    for audio, start_s in _at_rate(pieces, rate):
        if start_s is not None:
            position = max(position, round((start_s - origin_s) * rate))
            starts_s.append(position / rate)
        yield position, audio
        position += len(audio)


def _at_rate(pieces: Iterator[Piece], rate: int) -> Iterator[tuple[np.ndarray, float | None]]:
    end: Piece = (np.zeros(0), rate, np.inf)
    for (audio, given_rate, start_s), (_, _, next_start_s) in pairwise(chain(pieces, [end])):
        if start_s is not None:
            converter = Converter(*(AudioFormat(hz, 1, "f64le") for hz in (given_rate, rate)))
        yield converter.feed(audio[:, None])[:, 0], start_s
        if next_start_s is not None:
            yield converter.finish()[:, 0], None
