"""A call's WAV: each direction in its channel, at one rate and on one clock."""

import heapq
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path

import numpy as np

from plc.capture.grouping import CapturedCall
from plc.capture.track import PIECE_S, Track
from plc.errors import InputError
from transports.files.writer import SMALL_FORMAT_BYTES, AudioWriter


def write_call(
    call: CapturedCall, tracks: list[Track], path: Path, advance: Callable[[float], None]
) -> None:
    """`tracks` are those of the call's streams. `advance` hears of the seconds that are written."""
    heard = [track for track in tracks if track.stream.has_audio]
    formats = [form for track in heard for form in track.stream.formats]
    rate = max(form.sample_rate for form in formats)
    bits = 24 if any(form.encoding == "s24be" for form in formats) else 16
    width = max(track.channel for track in tracks) + 1
    if call.duration_s * rate * width * bits / 8 > SMALL_FORMAT_BYTES:
        raise InputError(
            f"it lasts {call.duration_s / 3600:.1f} hours, which is more than a WAV holds; "
            "split the capture with `editcap -i`"
        )
    origin_s = min(call.first_s, *(track.start_s() for track in heard))
    pieces = heapq.merge(*(track.pieces(origin_s, rate) for track in heard), key=itemgetter(0))
    # The mix goes on from what has been written. A piece that starts in its first half fits in it.
    size, end = PIECE_S * rate, 0
    mix = np.zeros((2 * size, width))
    with AudioWriter(path, rate, width, f"PCM_{bits}") as writer:
        for position, channel, audio in pieces:
            while (at := position - writer.samples) >= size:
                writer.write(mix[:size])
                mix[:size], mix[size:] = mix[size:], 0
                advance(PIECE_S)
            mix[at : at + len(audio), channel] += audio
            end = max(end, position + len(audio))
        advance((end - writer.samples) / rate)
        writer.write(mix[: end - writer.samples])
