"""The HTML page beside the recordings. It needs no network."""

import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from urllib.parse import quote

import numpy as np

from plc.capture import chart, table
from plc.capture.grouping import CapturedCall
from plc.capture.survey import Record
from plc.capture.track import Track

_GRADES = (0.002, 0.01, 0.02, 0.03, 0.05, 0.1)  # of loss; the page has a colour for each
_ONE_WAY = 0.1  # a party that sends for less than this share of the other's time is not heard
_PRELOADED_CALLS = 20  # a browser keeps only so many players open


def render(name: str, report: Record, calls: list[CapturedCall], sections: list[str]) -> str:
    """Each call has its `section`."""
    worst_first = sorted(range(len(calls)), key=lambda at: -_worst_loss(report["calls"][at]))
    parts = {
        "name": escape(name),
        "count": f"{len(calls)} call{'s' * (len(calls) != 1)}",
        "notices": "".join(f"<li>{escape(notice)}</li>" for notice in report["notices"]),
        "overview": "\n".join(
            _summary(at + 1, report["calls"][at], calls[at]) for at in worst_first
        ),
        "calls": "\n".join(sections),
    }
    template = files("plc.capture").joinpath("page.html").read_text(encoding="utf-8")
    # In one pass, so that the capture's text is never taken for a placeholder.
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], template)


def _summary(number: int, record: Record, call: CapturedCall) -> str:
    streams, lost, flags = record["streams"], _worst_loss(record), _flags(record, call)
    jitter_ms = max(each["max_jitter_ms"] or 0 for each in streams)
    names = record["from"] or streams[0]["address"], record["to"] or streams[0]["destination"]
    cells = (  # what each is sorted by, and what it shows
        (number, f'<a href="#call-{number}">Call {number}</a>'),
        (lost, f'<span class="grade-{np.digitize(lost, _GRADES)}">{lost:.1%}</span>'),
        (len(flags), _badges(flags)),
        *((name, escape(name)) for name in names),
        (record["start_s"], table.start(record)),
        (record["duration_s"], table.clock(record["duration_s"])),
        (jitter_ms, f"{jitter_ms:.1f}"),
        (record["call_id"] or "", escape(record["call_id"] or "")),
    )
    tagged = (f'<td data-key="{escape(str(key))}">{shown}</td>' for key, shown in cells)
    return f"<tr>{''.join(tagged)}</tr>"


def _worst_loss(record: Record) -> float:
    return max(map(table.lost_share, record["streams"]))


def _flags(record: Record, call: CapturedCall) -> list[str]:
    flags = [] if _is_two_way(call) else ["one-way audio"]
    if undecoded := sum(each["packets_undecoded"] for each in record["streams"]):
        flags.append(f"{undecoded} packet{'s' * (undecoded > 1)} not decoded")
    return flags


def _is_two_way(call: CapturedCall) -> bool:
    """By SIP's parties or by hosts, as a relay's two legs may carry one direction twice."""
    least_s = _ONE_WAY * max(each.last_s - each.first_s for each in call.streams)
    heard = [each.session for each in call.streams if each.last_s - each.first_s >= least_s]
    ways = {(frozenset((s.source[0], s.destination[0])), s.source < s.destination) for s in heard}
    return len(ways) > len(dict(ways)) or {True, False} <= {each.from_caller for each in heard}


def _badges(flags: list[str]) -> str:
    return "".join(f'<span class="flag">{flag}</span>' for flag in flags)


def section(number: int, record: Record, call: CapturedCall, tracks: list[Track]) -> str:
    facts = (table.start(record), table.clock(record["duration_s"]), table.parties(record))
    columns = ["Channel", *table.COLUMNS]
    rows = (_row("td", [str(each["channel"]), *table.cells(each)]) for each in record["streams"])
    if record["file"]:
        preload = "metadata" if number <= _PRELOADED_CALLS else "none"
        player = f'<audio controls preload="{preload}" src="{quote(record["file"])}"></audio>'
    else:
        player = '<p class="dim">This call has no recording. The notices above say why.</p>'
    span_s, figures = chart.draw(tracks, record["streams"], call.first_s)
    ticks = (f"<span>{table.clock(span_s * quarter / 4)}</span>" for quarter in range(5))
    return (
        f'<section id="call-{number}" data-seconds="{span_s}">'
        f'<h2>Call {number} <bdi class="id">{escape(record["call_id"] or "")}</bdi>'
        f"{_badges(_flags(record, call))}</h2>"
        f'<p class="dim">{escape(" · ".join(filter(None, facts)))}</p>'
        f'<div class="scroll"><table>{_row("th", columns)}{"".join(rows)}</table></div>'
        f"{player}{figures}"
        f'<div class="axis">{"".join(ticks)}</div></section>'
    )


def _row(tag: str, cells: Iterable[str]) -> str:
    kinds = {at + 1: ' class="number"' for at in table.NUMERIC}
    tagged = (f"<{tag}{kinds.get(at, '')}>{escape(cell)}</{tag}>" for at, cell in enumerate(cells))
    return f"<tr>{''.join(tagged)}</tr>"
