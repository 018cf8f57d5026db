"""Text files as editors and spreadsheets save them: encodings, line ends, cells and numbers."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from transports.errors import TransportError
from transports.files.atomic import PathLike
from transports.files.paths import check_readable

MAX_TEXT_BYTES = 64 * 2**20
_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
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
    number: int  # from 1, as an editor shows it
    text: str


def read_text(path: PathLike) -> str:
    """The file's text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    check_readable(Path(path))
    with open(path, "rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise TransportError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB, the limit for a text file")
    text = _decode(data).translate(_INVISIBLE)
    if _CONTROL.search(text):
        raise TransportError(f"{path} is not a text file; save it as plain text or CSV")
    for line_end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028"):
        text = text.replace(line_end, "\n")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # UTF-16 with no mark shows as a zero in every other byte.
    even, odd = data[:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def content_lines(text: str) -> list[Line]:
    """The lines that hold something: no blank ones, empty rows or `#` comments.

    A row whose quoted cell has line breaks is one line, with spaces in their place.
    """
    if '"' in text:  # read_text leaves no "\r", so it can stand for those breaks
        text = _BROKEN_CELL.sub(_held_together, text)
    lines, number = [], 1
    for line in text.split("\n"):
        if not _NO_CONTENT.fullmatch(line) and not _COMMENT.match(line):
            lines.append(Line(number, line.replace("\r", " ")))
        number += 1 + line.count("\r")
    return lines


def _held_together(cell: re.Match[str]) -> str:
    return cell[0].replace("\n", "\r")


def commented_header(text: str) -> Line | None:
    """The last comment above the content, which is where numpy writes the columns' names."""
    found = None
    for number, line in enumerate(text[:10_000].split("\n"), start=1):
        if _COMMENT.match(line):
            found = Line(number, line.lstrip("# \t"))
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


def line_error(path: PathLike, line: Line, problem: str) -> TransportError:
    return TransportError(f"{path}, line {line.number}: {problem}")
