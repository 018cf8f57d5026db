"""Gap lists: a loss trace, an Audacity label file, or a table of start and end times."""

import math
import re
import string
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from transports.errors import TransportError, quoted
from transports.files import table, traces
from transports.files.atomic import PathLike, write_text
from transports.files.table import Line, read_table
from transports.files.text import read_text

_ROLES = {
    "start": {"start", "begin", "beginning", "from", "onset", "tmin"},
    "end": {"end", "stop", "to", "offset", "finish", "tmax"},
    "length": {"duration", "length", "dur", "len"},
}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_OTHER_UNIT = re.compile(r"us|ns|microseconds|min|minutes|frames?|packets?")
_TIME = re.compile(r"(?:(?:(\d{1,9}):)?(\d{1,9}):)?(\S+?)\s*([a-z]*)", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_SPACED_DECIMAL_COMMAS = re.compile(r"\s*[\d:]+(,\d+)?,?\s+[\d:]+(,\d+)?(\s.*)?")
# An end that was rounded to a millisecond may lie this far past the audio's.
_END_SLACK_S = 0.001
_CHANNEL = re.compile(r"\w+ in channel ([1-9]\d{0,2})")  # a whole label, as we write it
MAX_LIST_BYTES = 8 * 2**20  # some 300,000 gaps
_HEADER_ADVICE = "add a header line that names the 'start' and 'end' columns"


class _Layout(NamedTuple):
    """The columns of a gap's start and end, and their units."""

    columns: tuple[int, int] = (0, 1)
    units: tuple[str, str] = ("s", "s")
    end_is_length: bool = False
    width: int | None = None  # of the header, where there is one


class _Time(NamedTuple):
    line: Line
    number: str  # as it was written
    value: float
    unit: str


def read_gaps(
    path: PathLike, sample_rate: int, samples: int, *, packet_size: int | None = None
) -> list[tuple[int, int, int | None]]:
    """The (start, stop) samples of each gap, as listed, with its channel if its label names one.

    Channels count from 0. `packet_size` is for a loss trace, and is 20 ms by default.
    """
    text = read_text(path)
    if not text.strip():  # the labels of a recording without dropouts
        return []
    # Audacity puts a label's frequency range on a line that starts with a backslash.
    text = re.sub(r"(?m)^\\.*", "", text)
    header, below = read_table(
        text, path, lambda above, line: _starts_with_time(line) or bool(_named_layout(above))
    )
    named = _named_layout(header)
    if not named and traces.looks_like_trace(text):
        size = packet_size or traces.samples_in(traces.DEFAULT_PACKET_MS, sample_rate)
        flags = traces.fit_trace(traces.parse_trace(text, path), path, samples, sample_rate, size)
        runs = size * np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
        return [(start, min(stop, samples), None) for start, stop in runs.tolist()]
    if len(text) > MAX_LIST_BYTES:
        raise TransportError(f"{path} is over {MAX_LIST_BYTES >> 20} MB, the limit for a gap list")
    if header and named:
        layout, body = named, list(below)
        delimiter = _delimiter(body) if layout.width == 2 else table.find_delimiter([header])
    else:
        layout, (body, delimiter) = _Layout(), _unheaded_rows(text, path)
    rows = [(line, _cells(line.text, delimiter)) for line in body]
    if layout.width in (None, 2) and len(rows) == 1:
        rows = _unbroken(*rows[0])
    spans = [_times(line, cells, layout, delimiter) for line, cells in rows]
    _check_decimal_marks([time for span in spans for time in span], delimiter)
    return [
        (*_gap(span, layout, sample_rate, samples), _channel(cells))
        for span, (_, cells) in zip(spans, rows, strict=True)
    ]


def label(kind: str, channel: int | None) -> str:
    """The text for a gap of a one-word `kind`, from which `read_gaps` takes the channel."""
    return kind if channel is None else f"{kind} in channel {channel + 1}"


def write_labels(
    path: PathLike, gaps: Iterable[tuple[int, int, int | None, str]], sample_rate: int
) -> None:
    """Write each (start, stop, channel, kind) as an Audacity label. Six decimals fix a sample."""
    lines = (
        f"{start / sample_rate:.6f}\t{stop / sample_rate:.6f}\t{label(kind, channel)}\n"
        for start, stop, channel, kind in gaps
    )
    write_text(path, "".join(lines))


def _channel(cells: list[str]) -> int | None:
    named = _CHANNEL.fullmatch(" ".join(" ".join(cells[2:]).split()))
    return int(named[1]) - 1 if named else None


def _unheaded_rows(text: str, path: PathLike) -> tuple[list[Line], str]:
    """The lines below any titles, and their delimiter."""
    lines = list(table.content_lines(text, path))
    first = next((i for i, line in enumerate(lines) if _holds_times(line)), None)
    if first is None:
        raise TransportError(
            f"{path} holds no gaps; give a start and an end in seconds on each line, "
            "Audacity labels, or a loss trace"
        )
    delimiter = _delimiter(lines[first:])
    # A first row with a slip in it must not pass for a title.
    while first and _is_faulty_row(lines[first - 1], delimiter):
        first -= 1
    return lines[first:], delimiter


def _named_layout(line: Line | None) -> _Layout | None:
    """The layout that `line` gives, if it is a header with a start and an end or a length."""
    if line is None or len(line.text) > 1000 or _starts_with_time(line):
        return None
    delimiter = table.find_delimiter([line])
    text = re.sub(r"\s+(?=[(\[]|time\b)", "_", line.text) if delimiter == " " else line.text
    names = table.column_names(text, delimiter)
    if delimiter == " " and (len(names) > 4 or _holds_times(line)):  # a title, or a row
        return None
    found = {
        role: [i for i, name in enumerate(names) if words.intersection(name)]
        for role, words in _ROLES.items()
    }
    second = found["end"] or found["length"]
    if not found["start"] or not second or found["start"][0] == second[0]:
        return None
    if delimiter == " " and (["from"] in names or ["to"] in names) and len(names) > 2:
        return None
    pair = found["start"][0], second[0]
    for odd in filter(_OTHER_UNIT.fullmatch, names[pair[0]] + names[pair[1]]):
        raise line.error(f"times in {odd} are not read; use s, ms or samples")
    units = [next((_UNITS[word] for word in names[i] if word in _UNITS), None) for i in pair]
    # A start and an end share their unit. A length often has one of its own.
    usual = (found["end"] and (units[0] or units[1])) or "s"
    return _Layout(pair, (units[0] or usual, units[1] or usual), not found["end"], len(names))


def _tokens(line: Line) -> list[str]:
    return re.findall(r"""[^\s,;|"']+""", line.text)


def _starts_with_time(line: Line) -> bool:
    return all(_parse_time(token) for token in _tokens(line)[:2])


def _holds_times(line: Line) -> bool:
    """Whether the line is a row of data, perhaps a faulty one, and not a title."""
    tokens = _tokens(line)
    times = sum(_parse_time(token) is not None for token in tokens)
    return (
        bool(times)
        and (_starts_with_time(line) or 2 * times >= len(tokens))
        and (times > 1 or bool(re.search(r"\d[.,]\d|^\W*\d", line.text)))
    )


def _is_faulty_row(line: Line, delimiter: str) -> bool:
    cells = _cells(line.text, delimiter)[:2]
    return any(_parse_time(cell) and re.search(r"\d[.,]\d", cell) for cell in cells)


def _delimiter(body: list[Line]) -> str:
    delimiter = table.find_delimiter(body)
    spaced = all(_SPACED_DECIMAL_COMMAS.fullmatch(line.text) for line in body)
    return " " if delimiter == "," and spaced else delimiter


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = re.sub(r"(?<=\d)\s+(?=(m?s|samples)\b)", "", text)
    cells = table.split_cells(text, delimiter)
    return [cell.rstrip(",") for cell in cells] if delimiter == " " else cells


def _unbroken(line: Line, cells: list[str]) -> list[tuple[Line, list[str]]]:
    """A row a gap, where one line holds the rising starts and ends of several."""
    parts = _tokens(line) if "." in line.text else cells
    times = [number for part in parts if (number := table.parse_number(part)) is not None]
    fractional = any(re.search("[.,]", part) for part in parts)
    pairs = len(times) == len(parts) >= 4 and len(parts) % 2 == 0 and times == sorted(times)
    if pairs and fractional:
        return [(line, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return [(line, cells)]


def _times(line: Line, cells: list[str], layout: _Layout, delimiter: str) -> list[_Time]:
    """A row's start and end."""
    _check_width(line, cells, layout, delimiter)
    times = []
    for column, usual_unit in zip(layout.columns, layout.units, strict=True):
        cell = cells[column]
        time = _parse_time(cell)
        if time is None or time[0] < 0:
            raise line.error(f"{quoted(cell)} is no time; give seconds, such as 1.25")
        number = cell.rstrip(string.ascii_letters).strip()
        times.append(_Time(line, number, time[0], time[1] or usual_unit))
    return times


def _check_width(line: Line, cells: list[str], layout: _Layout, delimiter: str) -> None:
    """Refuse a row whose start and end could be other cells than we would take."""
    if len(cells) <= max(layout.columns):
        raise line.error(f"{quoted(line.text)} lacks a start or an end; give both")
    extra = cells[layout.width or 2 :]
    if layout.width is not None:
        doubtful = bool(extra) and (delimiter == "," or _parse_time(extra[0]) is not None)
    else:
        # A number may be a label, but after a whole number it may be the end: "1,0.5,0.6".
        numbers = [cell for cell in extra[:2] if table.parse_number(cell) is not None]
        whole = cells[0].isdigit() or (delimiter == "," and cells[1].isdigit())
        doubtful = bool(numbers) and numbers[0] == extra[0] and (whole or len(numbers) > 1)
        doubtful = doubtful and not (delimiter == " " and "." in cells[0] and len(extra) > 2)
    if doubtful:
        advice = _HEADER_ADVICE if layout.width is None else "give each row the header's columns"
        if delimiter == ",":
            advice += ", and use semicolons between times with decimal commas"
        raise line.error(f"{quoted(line.text)} is ambiguous; {advice}")


def _check_decimal_marks(times: list[_Time], delimiter: str) -> None:
    """Refuse 1,234 where it may be a thousand and more."""
    marks = {time.number: re.findall("[.,]", time.number) for time in times}
    sure = {found[-1] for each, found in marks.items() if found and not _GROUPED.fullmatch(each)}
    for line, number, _, unit in times:
        grouped = _GROUPED.fullmatch(number)
        if not grouped or grouped[1] in sure:
            continue
        # Small units come in thousands. Only where commas part the cells is a point no separator.
        decimal = delimiter == "," and grouped[1] == "." and all(marks.values())
        if sure or unit == "samples" or (unit == "ms" and not decimal):
            problem = f"{quoted(number)} may have a decimal mark or a thousands separator"
            raise line.error(f"{problem}; use one decimal mark, and no separators")


def _parse_time(cell: str) -> tuple[float, str | None] | None:
    """The value and any unit of "1.5", "1,5", "20 ms" or "0:01:02.5"."""
    match = _TIME.fullmatch(table.plain(cell).strip("\"' ")) if len(cell) < 64 else None
    if not match:
        return None
    hours, minutes, number, unit = match.groups()
    value = table.parse_number(number)
    if value is None or not math.isfinite(value) or (unit and unit.lower() not in _UNITS):
        return None
    if minutes is None:
        return value, _UNITS.get(unit.lower())
    if unit or not 0 <= value < 60:
        return None
    return 3600 * int(hours or 0) + 60 * int(minutes) + value, "s"


def _gap(times: list[_Time], layout: _Layout, sample_rate: int, samples: int) -> tuple[int, int]:
    line, scales = times[0].line, {"s": sample_rate, "ms": sample_rate / 1000, "samples": 1}
    start, end = (time.value * scales[time.unit] for time in times)
    if layout.end_is_length:
        end += start
    span = f"the gap from {start / sample_rate:g} to {end / sample_rate:g} s"
    if end < start:
        advice = "give a start and an end, or head the columns 'start' and 'duration'"
        raise line.error(f"{span} ends before it starts; {advice}")
    if end > samples + _END_SLACK_S * sample_rate or round(start) >= samples:
        raise line.error(
            f"{span} lies past the end of the audio, at {samples / sample_rate:g} s; give seconds, "
            "or name the unit in a header such as 'start_ms,end_ms' or 'start_sample,end_sample'",
        )
    if round(end) == round(start):
        raise line.error(f"{span} holds no sample; mark a region, not a point")
    return round(start), min(round(end), samples)
