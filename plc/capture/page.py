"""The HTML page beside the recordings. It needs no network, and scripts only to seek."""

import math
import re
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from urllib.parse import quote

import numpy as np

from plc.capture import table
from plc.capture.grouping import CapturedCall
from plc.capture.survey import Record

_MAX_BINS, _MIN_BIN_S = 240, 0.5
_LEAST_SCALE = 10  # per cent or ms, so that a clean call looks flat
_BAD_LOSS = 0.01
_PRELOADED_CALLS = 20  # a browser keeps only so many players open


def render(name: str, report: Record, calls: list[CapturedCall]) -> str:
    records = report["calls"]
    sections = (_section(k, *pair) for k, pair in enumerate(zip(records, calls, strict=True), 1))
    parts = {
        "name": escape(name),
        "count": f"{len(records)} call{'s' * (len(records) != 1)}",
        "notices": "".join(f"<li>{escape(notice)}</li>" for notice in report["notices"]),
        "overview": _overview(records),
        "calls": "\n".join(sections),
    }
    template = files("plc.capture").joinpath("page.html").read_text(encoding="utf-8")
    # In one pass, so that the capture's text is never taken for a placeholder.
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], template)


def _overview(calls: list[Record]) -> str:
    rows = []
    for number, call in enumerate(calls, 1):
        streams = call["streams"]
        jitters = [each["max_jitter_ms"] for each in streams if each["max_jitter_ms"] is not None]
        lost = max(map(table.lost_share, streams))
        name = call["call_id"] or f"{streams[0]['address']} to {streams[0]['destination']}"
        rows.append(
            f'<tr><td><a href="#call-{number}">Call {number}</a></td>'
            f'<td class="name">{escape(name)}</td><td>{table.start(call)}</td>'
            f'<td class="number">{table.clock(call["duration_s"])}</td>'
            f'<td class="number{" bad" * (lost >= _BAD_LOSS)}">{lost:.1%}</td>'
            f'<td class="number">{f"{max(jitters):.1f}" if jitters else "-"}</td></tr>'
        )
    return "\n".join(rows)


def _section(number: int, record: Record, call: CapturedCall) -> str:
    facts = (table.start(record), table.clock(record["duration_s"]), table.parties(record))
    rows = (
        _row("td", [str(stream["channel"]), *table.cells(stream)]) for stream in record["streams"]
    )
    if record["file"]:
        preload = "metadata" if number <= _PRELOADED_CALLS else "none"
        player = f'<audio controls preload="{preload}" src="{quote(record["file"])}"></audio>'
    else:
        player = '<p class="dim">This call has no recording. The notices above say why.</p>'
    span_s = max(record["duration_s"], _MIN_BIN_S)
    ticks = (f"<span>{table.clock(span_s * quarter / 4)}</span>" for quarter in range(5))
    return (
        f'<section id="call-{number}" data-seconds="{span_s}">'
        f'<h2>Call {number} <bdi class="id">{escape(record["call_id"] or "")}</bdi></h2>'
        f'<p class="dim">{escape(" · ".join(filter(None, facts)))}</p>'
        f'<div class="scroll"><table>{_row("th", ["Channel", *table.COLUMNS])}{"".join(rows)}'
        f"</table></div>{player}{''.join(_charts(record, call, span_s))}"
        f'<div class="axis">{"".join(ticks)}</div></section>'
    )


def _row(tag: str, cells: Iterable[str]) -> str:
    kinds = {at + 1: ' class="number"' for at in table.NUMERIC}
    tagged = (f"<{tag}{kinds.get(at, '')}>{escape(cell)}</{tag}>" for at, cell in enumerate(cells))
    return f"<tr>{''.join(tagged)}</tr>"


def _charts(record: Record, call: CapturedCall, span_s: float) -> Iterator[str]:
    """A figure for each stream. All of a call's figures have the same scales."""
    bins = min(_MAX_BINS, math.floor(span_s / _MIN_BIN_S))
    series = [_series(stream.records(), call.first_s, span_s, bins) for stream in call.streams]
    most_loss = _round_up(max(loss.max() for loss, _ in series))
    most_jitter = _round_up(max(np.nanmax([0, *ms]) for _, ms in series))
    for stream, (loss, jitter) in zip(record["streams"], series, strict=True):
        bars = "".join(
            f"M{at} 100v-{100 * loss[at] / most_loss:.1f}h1V100z" for at in np.flatnonzero(loss)
        )
        line = "".join(
            f"{'L' if at and jitter[at - 1] >= 0 else 'M'}{at} {height:.1f}h1"
            for at, height in enumerate(100 - 100 * jitter / most_jitter)
            if jitter[at] >= 0
        )
        is_timed = stream["max_jitter_ms"] is not None
        title = escape(f"{stream['address']} to {stream['destination']}")
        yield (
            f"<figure><figcaption><span>{title}</span>"
            f'<span class="loss">loss, 0 to {most_loss:g}%</span>'
            + f'<span class="jitter">jitter, 0 to {most_jitter:g} ms</span>'
            * is_timed
            + f'</figcaption><svg viewBox="0 -3 {bins} 106" preserveAspectRatio="none" role="img" '
            f'aria-label="Loss and jitter over time"><path class="loss" d="{bars}"/>'
            f'<path class="jitter" d="{line * is_timed}"/>'
            '<line class="playhead" y1="-3" y2="103" x1="-9" x2="-9"/></svg></figure>'
        )


def _series(
    records: np.ndarray, start_s: float, span_s: float, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's loss in per cent, and its worst jitter in ms, which is NaN with no packets."""
    indices, times_s = records["index"], records["arrival_s"] - start_s
    places = np.clip(times_s / span_s * bins, 0, bins - 1).astype(int)
    came = np.bincount(places, minlength=bins)
    # Lost packets are spread evenly between the two that came around them.
    lost_so_far = indices - indices[0] - np.arange(len(indices))
    edges = np.interp(np.linspace(0, span_s, bins + 1)[1:-1], times_s, lost_so_far)
    lost = np.diff(np.rint([0, *edges, lost_so_far[-1]]))
    jitter = np.full(bins, np.nan)
    np.fmax.at(jitter, places, 1000 * records["jitter_s"])
    return 100 * lost / np.maximum(lost + came, 1), jitter


def _round_up(value: float) -> float:
    decade = 10 ** math.floor(math.log10(value := max(value, _LEAST_SCALE)))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)
