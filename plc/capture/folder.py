"""What `--out` writes: a WAV for each call, and the page."""

import re
from collections.abc import Callable
from pathlib import Path

from plc.capture import page
from plc.capture.grouping import CapturedCall
from plc.capture.recording import write_call
from plc.capture.survey import Record, listing
from plc.capture.track import Track
from plc.errors import InputError
from transports.errors import TransportError
from transports.files.atomic import write_text

PAGE = "index.html"
_MAX_NAME = 64


def file_name(number: int, call: Record) -> str:
    """The number keeps names apart. Of the Call-ID, only what is plain on any system is kept."""
    name = re.sub(r"[^A-Za-z0-9@.-]+", "_", call["call_id"] or "")[:_MAX_NAME].strip("._")
    return f"call-{number:03d}{'-' * bool(name)}{name}.wav"


def write_folder(
    folder: Path,
    name: str,
    calls: list[CapturedCall],
    report: Record,
    advance: Callable[[float], None],
) -> int:
    """Notes each file, or why there is none, in `report`, and returns how many calls failed.

    `advance` hears of the seconds that are done.
    """
    failures, undecoded, sections = 0, [], []
    for number, (call, record) in enumerate(zip(calls, report["calls"], strict=True), 1):
        tracks = list(map(Track, call.streams, call.channels()))
        if any(stream.has_audio for stream in call.streams):
            try:
                write_call(call, tracks, path := folder / file_name(number, record), advance)
            except (InputError, TransportError) as error:
                report["notices"].append(f"call {number} has no recording: {error}")
                failures += 1
            else:
                record["file"] = path.name
                for stream, track in zip(record["streams"], tracks, strict=True):
                    stream["concealed_samples"] = track.stats.concealed_samples
                    stream["packets_discarded"] += track.stats.packets_discarded
        else:
            undecoded.append(str(number))
            advance(call.duration_s)
        sections.append(page.section(number, record, call, tracks))
    if undecoded:
        report["notices"].append(
            f"these calls have no audio that can be decoded, so no recording: {listing(undecoded)}"
        )
    write_text(folder / PAGE, page.render(name, report, calls, sections))
    return failures


def left_over(folder: Path, report: Record) -> list[str]:
    """The recordings in `folder` that are not of `report`. Their names stay out of the page."""
    found = {path.name for path in folder.glob("call-[0-9][0-9][0-9]*.wav")}
    return sorted(found - {call["file"] for call in report["calls"]})
