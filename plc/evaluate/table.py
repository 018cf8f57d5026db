"""A benchmark's report as text."""

from itertools import groupby
from typing import Any

from plc.evaluate.contenders import ENGINE
from plc.evaluate.metrics import TITLES

Row = dict[str, Any]


def format_report(report: dict[str, Any]) -> str:
    """A table a condition, then the held-out clips' scores where other clips ran too."""
    blocks = []
    for condition, found in groupby(report["results"], lambda row: row["condition"]):
        rows = list(found)
        every, tuning, held_out = (
            [row for row in rows if row["subset"] == subset]
            for subset in ("all", "tuning", "held-out")
        )
        blocks.append(_table(condition, every, with_cost=True))
        if ratios := _ratio_lines(every):
            blocks.append(ratios)
        if tuning and any(row["scores"] for row in held_out):
            blocks.append(_table(f"{condition}, held out", held_out, with_cost=False))
    machine = report["machine"]
    libraries = {row["concealer"]: row["library"] for row in report["results"] if row["library"]}
    footer = [
        f"Times are {machine['clock']} time a packet, on one core of {machine['processor']}.",
        *(f"{name} is {library}." for name, library in libraries.items() if "opus" in name),
        *(f"Note: {note}" for note in report["notes"]),
    ]
    return "\n\n".join([*blocks, "\n".join(footer)])


def _label(row: Row) -> str:
    name, ahead_ms = row["concealer"], row["lookahead_ms"]
    if row["lookahead_packets"]:
        return f"{name} +1 packet"
    return f"{name} +{ahead_ms:g} ms" if ahead_ms else name


def _table(title: str, rows: list[Row], *, with_cost: bool) -> str:
    keys = [key for key in TITLES if any(key in row["scores"] for row in rows)]
    cells = [["concealer", *(TITLES[key] for key in keys)]]
    cells += [[_label(row), *(_score(key, row["scores"].get(key)) for key in keys)] for row in rows]
    if with_cost:
        cells[0] += ["CPU %", "median ms", "p99 ms", "max ms", "peak kB"]
        for line, row in zip(cells[1:], rows, strict=True):
            if row["cpu_share"] is None:
                line += ["-"] * 5
                continue
            line.append(f"{100 * row['cpu_share']:.2f}")
            line += [f"{value:.3f}" for value in row["packet_time_ms"].values()]
            line.append(f"{row['peak_memory_bytes'] / 1000:.0f}")
    fullest = max(rows, key=lambda row: row["clips"])
    clips = f"{fullest['clips']} clip{'s' * (fullest['clips'] != 1)}"
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
        for name, *values in cells
    ]
    return "\n".join([f"{title}: {clips}, {fullest['loss_rate']:.1%} of packets lost", *lines])


def _score(key: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.2f}" if key.endswith("_db") else f"{value:.3f}"


def _ratio_lines(rows: list[Row]) -> str:
    return "\n".join(
        f"CPU of {_label(row)}: "
        + ", ".join(f"{ratio:.1f} x {peer}" for peer, ratio in row["cpu_ratio"].items())
        for row in rows
        if row["concealer"].split(":")[0] == ENGINE and row["cpu_ratio"]
    )
