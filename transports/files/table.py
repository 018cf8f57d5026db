"""Tables as people save and type them: where the rows begin, and their cells and numbers."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from transports.errors import TransportError
from transports.files.atomic import PathLike

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
# A line of "" alone is content: it is how a table of one column writes a missing value.
_NO_CONTENT = re.compile(r"""(?!""$)[\s,;|"]*+|"?sep=.?"?|```\w*""", re.IGNORECASE)
# A "#" also starts a spreadsheet's error values, such as #DIV/0!, and may head a column.
_COMMENT = re.compile(r"""[ \t"]*#(?![A-Z/0]+[!?]|N/A|NV\b|#{4,}\s*[,;\t]|"?[,;\t])""")
# A quoted cell that may have line breaks in it. Audacity does not quote its
# labels, so a stray quote must not swallow a line that starts as a label does.
_BROKEN_CELL = re.compile(
    r"""(?<![^,;\t|\n])"(?:[^"\n]|""|\n(?![\d.,]+\t[\d.,]+\t)){0,4000}+"(?![^,;\t|\n])"""
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)")


class Line(NamedTuple):
    path: PathLike
    number: int  # from 1, as an editor shows it
    text: str

    def error(self, problem: str) -> TransportError:
        return TransportError(f"{self.path}, line {self.number}: {problem}")


def read_table(
    text: str, path: PathLike, starts: Callable[[Line | None, Line], bool]
) -> tuple[Line | None, Iterator[Line]]:
    """The header, which is the line just above the rows and may as well be a title, and the rows.

    They begin at the first line that `starts` accepts, given the line above and itself. A header
    that comes again, as where files were joined, is no row.
    """
    lines, header = content_lines(text, path), _commented_header(text, path)
    for line in lines:
        if starts(header, line):
            again, rows = header and header.text, chain([line], lines)
            return header, (row for row in rows if row.text != again or starts(None, row))
        header = line
    return header, lines


def column_names(header: str, delimiter: str) -> list[list[str]]:
    """The words of each column's name."""
    return [header_words(cell) for cell in split_cells(header, delimiter)]


def content_lines(text: str, path: PathLike) -> Iterator[Line]:
    """The lines that hold something: no blank ones, empty rows or `#` comments.

    A row whose quoted cell has line breaks is one line, with spaces in their place.
    """
    if '"' in text:  # read_text leaves no "\r", so it can stand for those breaks
        text = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    number = 1
    for line in (match[0] for match in re.finditer(r"(?m)^.*", text)):
        if not _NO_CONTENT.fullmatch(line) and not _COMMENT.match(line):
            yield Line(path, number, line.replace("\r", " "))
        number += 1 + line.count("\r")


def _commented_header(text: str, path: PathLike) -> Line | None:
    """The last comment above the content, which is where numpy writes the columns' names."""
    found = None
    for number, line in enumerate(text[:10_000].split("\n"), start=1):
        if _COMMENT.match(line):
            found = Line(path, number, line.lstrip("# \t"))
        elif not _NO_CONTENT.fullmatch(line):
            break
    return found


def find_delimiter(lines: Sequence[Line]) -> str:
    """What parts the cells of most of `lines`. A space stands for any run of white space."""
    sample = [re.sub(r'"[^"]*"', "x", line.text[:10_000]).strip(" ") for line in lines[-200:]]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in text for text in sample) >= max(1, len(sample)):
            return delimiter
    return " "


def split_cells(text: str, delimiter: str) -> list[str]:
    """A line's cells, unquoted and trimmed, without the empty ones at its end."""
    if delimiter == " ":
        text = " ".join(text.split())
    if '"' in text and len(text) <= csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def header_words(cell: str) -> list[str]:
    """The lower-case words of a column's name: "startTime (ms)" has start, time and ms."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())


def plain(cell: str) -> str:
    """`cell` with the typographic forms of digits, signs and digit grouping undone."""
    if cell.isascii():
        return cell
    cell = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))", "", cell)
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def parse_number(cell: str) -> float | None:
    """The cell's value, with a decimal point or comma, or None where it is no number."""
    cell = plain(cell).strip("\"'= ")
    if _THOUSANDS.fullmatch(cell):
        cell = cell.replace(min(".,", key=cell.index), "")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
