"""Suite files: a table that pairs clips with loss traces."""

from dataclasses import dataclass
from pathlib import Path

from transports.errors import TransportError, quoted
from transports.files import table
from transports.files.table import Line, read_table
from transports.files.text import read_text

COLUMNS = ("clip", "condition", "packet_size", "trace")
_MAX_PACKET_SIZE = 19_200


@dataclass(frozen=True)
class SuiteRow:
    """A clip to be run. Without a trace its loss is simulated."""

    name: str
    path: Path
    condition: str = ""
    packet_size: int | None = None
    trace: Path | None = None
    is_clean: bool = True  # false for a challenge's lossy file with no clean twin


def read_suite(path: Path) -> list[SuiteRow]:
    header, rows = read_table(read_text(path), path, lambda above, _: bool(_names(above)))
    if header is None or not (names := _names(header)):
        raise TransportError(
            f"{path} is neither audio nor a suite; a suite's header names {', '.join(COLUMNS)}"
        )
    for column in COLUMNS:
        if names.count(column) != 1:
            raise header.error(f"give the header exactly one column named {column!r}")
    if not (entries := [_entry(row, names, table.find_delimiter([header])) for row in rows]):
        raise TransportError(f"{path} lists no clips; add a row for each below the header")
    return entries


def _names(line: Line | None) -> list[str]:
    """The columns of a suite's header, and none for any other line."""
    words = table.column_names(line.text, table.find_delimiter([line])) if line else []
    names = ["_".join(name).replace("packetsize", "packet_size") for name in words]
    return names if len(set(COLUMNS).intersection(names)) >= 2 else []


def _entry(row: Line, names: list[str], delimiter: str) -> SuiteRow:
    cells = table.split_cells(row.text, delimiter)
    if len(cells) > len(names):
        raise row.error(f"more cells than the header's {len(names)}; quote the names")
    values = dict(zip(names, cells, strict=False))
    for column in COLUMNS:
        if not values.get(column):
            raise row.error(f"the {column} is missing; fill it in or remove the row")
    size = table.parse_number(values["packet_size"])
    if size is None or not size.is_integer() or not 8 <= size <= _MAX_PACKET_SIZE:
        problem = f"{quoted(values['packet_size'])} is no packet size; give samples, such as 320"
        raise row.error(problem)
    clip, trace = (_locate(row, values[column]) for column in ("clip", "trace"))
    return SuiteRow(values["clip"].replace("\\", "/"), clip, values["condition"], int(size), trace)


def _locate(row: Line, name: str) -> Path:
    for spelling in (name, name.replace("\\", "/")):
        if (path := Path(row.path).parent / spelling).is_file():
            return path
    raise row.error(f"{name} does not exist; give its path from the suite's folder")
