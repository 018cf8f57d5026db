"""Loss traces: one flag a packet, 1 for lost."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice, pairwise

import numpy as np

from transports.errors import TransportError, quoted
from transports.files import table
from transports.files.atomic import PathLike
from transports.files.table import Line, read_table
from transports.files.text import read_text

DEFAULT_PACKET_MS = 20.0
_WORDS = {"true": True, "false": False, "yes": True, "no": False}
_NO_VALUE = {"na", "nan", "null", "none", "inf", "n/a"}
_LOST_NAMES = {"lost", "loss", "missing", "dropped", "drop"}
_RECEIVED_NAMES = {"received", "recv", "arrived", "delivered", "ok", "valid", "present", "kept"}
_TOKEN = re.compile(r"""[^\s,;|"'\[\]()]+""")
_DIGIT = re.compile(r"""[^\s,;|"'\[\]()]""")  # a token of one letter
_HOLE = re.compile(r"[^\s,;|] *([,;|\t]) *\1[\s,;|]*[^\s,;|]")
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])([01]),(0+(?:e[+-]?0+)?)(?![\d.]|,\d)", re.IGNORECASE)
_DIGITS = re.compile(r"[01]{2,}")  # flags with nothing between them, and never a number
# Shorter runs of digits may be packet numbers, unless one starts with a zero: 10, 11, 100.
_SHORTEST_WRAPPED_RUN = 8
_USUAL_FORM = re.compile(r"[01](?:\n[01])*+\n?")
_TOP_ROWS, _TOP_LETTERS = 1000, 10_000  # these show a trace's form; the rest is read row by row
_EMPTY_CELL = '""'

_Cells = Iterator[tuple[Line, str]]


def read_trace(path: PathLike) -> np.ndarray:
    """One boolean a packet, true where it was lost."""
    return parse_trace(read_text(path), path)


def parse_trace(text: str, path: PathLike) -> np.ndarray:
    """The flags in `text`; `path` names it in messages."""
    header, rest = read_table(text, path, _starts_flags)
    if not (top := list(islice(rest, _TOP_ROWS))):
        raise TransportError(f"{path} holds no loss flags; give one 0 or 1 a packet, 1 for lost")
    cells = _flag_column(header, top, rest) or _flag_sequence(top, rest)
    if _USUAL_FORM.fullmatch(body := text.split("\n", top[0].number - 1)[-1]):
        return np.frombuffer(body[::2].encode(), np.uint8) == ord("1")
    flags = bytearray()
    for row, cell in cells:
        if (flag := _flag(cell)) is None:
            raise row.error(f"{quoted(cell)} is no loss flag; give one 0 or 1 a packet, 1 for lost")
        flags.append(flag)
    return np.frombuffer(flags, dtype=bool)


def looks_like_trace(text: str) -> bool:
    """Whether `text` is meant as a trace, though it may have faults."""
    header, rest = read_table(text[:100_000], "", _starts_flags)
    lines = list(rest)
    rows = [_TOKEN.findall(line.text) for line in lines]
    if _names_flags(header) and rows:
        columns = ([row[i] for row in rows if i < len(row)] for i in range(len(rows[0])))
        if any(len(column) > 2 and None not in map(_flag, column[:-1]) for column in columns):
            return True
    tokens = [token for row in rows for token in row]
    if len(tokens) <= 2:
        return len(tokens) == 1 or (bool(tokens) and len(tokens[0]) > 2 and _is_digits(lines))
    flags = sum(_flag(token) is not None or not token.strip("01") for token in tokens)
    ends_in_flags = all(row and _flag(row[-1]) is not None for row in rows[:-1])
    return flags > 0.9 * len(tokens) or (ends_in_flags and _counts_up([r[0] for r in rows if r]))


def fit_trace(
    flags: np.ndarray, path: PathLike, samples: int, sample_rate: int, packet_size: int
) -> np.ndarray:
    """`flags` as one for each packet of the audio. A short last packet may lack its flag."""
    packets = -(-samples // packet_size)
    if samples // packet_size <= len(flags) <= packets:
        return np.concatenate([flags, np.zeros(packets - len(flags), dtype=bool)])
    advice = "check that the trace belongs to this audio"
    if size := _fitting_size(len(flags), samples, sample_rate):
        advice = f"--packet-size {size} ({1000 * size / sample_rate:.4g} ms) would fit"
    raise TransportError(
        f"{path} has {len(flags)} flags, but the audio has {packets} packets of {packet_size} "
        f"samples ({1000 * packet_size / sample_rate:.4g} ms); {advice}"
    )


def samples_in(duration_ms: float, sample_rate: int) -> int:
    """The size of a packet that lasts `duration_ms`, to the nearest sample."""
    return max(1, round(duration_ms * sample_rate / 1000))


def _fitting_size(count: int, samples: int, sample_rate: int) -> int | None:
    """The likeliest packet size that cuts `samples` into `count` packets."""
    longest = min(samples // max(count - 1, 1) + 1, sample_rate)
    sizes = [
        size
        for size in range(max(1, samples // (count + 1)), longest + 1)
        if samples // size <= count <= -(-samples // size)
    ]

    def oddness(size: int) -> tuple[bool, bool, float]:
        whole_ms = 1000 * size % sample_rate == 0
        usual = size.bit_count() == 1 or 400 * size % sample_rate == 0  # 2^n, or 2.5 ms steps
        return not usual, not whole_ms, abs(size - samples / count)

    return min(sizes, key=oddness, default=None)


@lru_cache(maxsize=256)
def _flag(cell: str) -> bool | None:
    if _DIGITS.fullmatch(cell.strip("\"'= ")):
        return None
    number = table.parse_number(cell)
    if number is None:
        return _WORDS.get(cell.strip("\"'").lower())
    return bool(number) if number in (0, 1) else None


def _names_flags(header: Line | None) -> bool:
    return header is not None and not _LOST_NAMES.isdisjoint(table.header_words(header.text))


def _starts_flags(above: Line | None, line: Line) -> bool:
    if not _is_heading(line.text):
        return True
    # Below a header that names the flags, a line that ends a cell in a flag is a row.
    delimiter = table.find_delimiter([line])
    cells = table.split_cells(line.text, delimiter)
    has_flag = any(_flag(cell) is not None for cell in cells)
    return _names_flags(above) and has_flag and (len(cells) < 3 or delimiter != " ")


def _is_heading(text: str) -> bool:
    """Whether a line above the flags is a title or header, and not flags with a slip in them."""
    if text == _EMPTY_CELL:
        return False
    tokens = _TOKEN.findall(text[:_TOP_LETTERS].lower())
    flags = sum(_flag(token) is not None for token in tokens)
    words = [
        token
        for token in tokens
        if _flag(token) is None
        and token not in _NO_VALUE
        and not token.startswith("#")  # a spreadsheet's error value
        and (token in ("x", "v1") or re.search(r"[^\W\d_]{2}", token))
    ]
    unnamed_index = re.fullmatch(r"[,;\t]0", text)  # how pandas heads a nameless column
    ruled = re.fullmatch(r"[\W_]+", text) and len(text) > 2
    return bool((words and len(words) >= flags) or unnamed_index or ruled or not tokens)


def _counts_up(cells: list[str]) -> bool:
    numbers = [number for cell in cells if (number := table.parse_number(cell)) is not None]
    return len(numbers) == len(cells) > 2 and all(b == a + 1 for a, b in pairwise(numbers))


def _flag_column(header: Line | None, top: list[Line], rest: Iterator[Line]) -> _Cells | None:
    """The flags of a table with a row a packet, or None where the file is flags alone."""
    delimiter = table.find_delimiter(top)
    grid = [table.split_cells(row.text[:_TOP_LETTERS], delimiter) or [""] for row in top]
    width = max(map(len, grid))
    names = table.column_names(header.text, delimiter) if header else []
    if width == 1 and header:
        names = [table.header_words(header.text)]
    words = [set(name) for name in names] if len(names) == width else []
    lost = [i for i, name in enumerate(words) if name & _LOST_NAMES]
    if header and not lost and any(name & _RECEIVED_NAMES and len(name) < 4 for name in words):
        problem = f"{quoted(header.text)} suggests that 1 means received; write 1 for lost"
        raise header.error(f"{problem}, under the header 'lost'")
    if width == 1 or len(top) == 1:
        return None
    numbered = _counts_up([cells[0] for cells in grid])
    if len(lost) == 1 and not (numbered and lost == [0]):
        numbered = lost != [0] and bool(words[0] & {"packet", "seq", "sequence", "index"})
        return _column(chain(top, rest), delimiter, lost[0], numbered)
    if numbered and width == 2:
        return _column(chain(top, rest), delimiter, 1, numbered)
    if header and words and delimiter != " ":
        raise header.error("cannot tell which column has the flags; name one 'lost'")
    return None


def _column(rows: Iterator[Line], delimiter: str, column: int, numbered: bool) -> _Cells:
    """The first cells of a `numbered` log must count up, or a skip would shift every later flag."""
    before = None
    for row in rows:
        cells = table.split_cells(row.text, delimiter) or [""]
        number = table.parse_number(cells[0]) if numbered else None
        if before is not None and number is not None and (number - before) % 65536 != 1:
            problem = f"packet {number:g} follows packet {before:g}"
            raise row.error(f"{problem}; give every packet, in order")
        before = number
        yield row, cells[column] if column < len(cells) else ""


def _is_digits(rows: list[Line]) -> bool:
    """Whether `rows` hold runs of flags with no separator."""
    widths, last, padded = set(), "", False
    for match in (match for row in rows for match in _TOKEN.finditer(row.text)):
        if match[0].strip("01") or len(last) == 1:
            return False
        widths.add(len(last))
        last = match[0]
        padded |= len(last) > 1 and last[0] == "0"
    widths.discard(0)
    even = padded and len(widths) == 1 and len(last) <= max(widths)
    return even or all(width >= _SHORTEST_WRAPPED_RUN for width in widths)


def _flag_sequence(top: list[Line], rest: Iterator[Line]) -> _Cells:
    """Every flag in reading order, however they are parted."""
    if len(top) > 1 and all(row.text.strip() in ("0,0", "1,0") for row in top):
        problem = f"{quoted(top[0].text)} may be one flag with a decimal comma, or two"
        raise top[0].error(f"{problem}; write one 0 or 1 a line")
    flag = _DIGIT if _is_digits(top) else _TOKEN
    for row in chain(top, rest):
        if row.text == _EMPTY_CELL or _HOLE.search(row.text):
            raise row.error("a cell among the flags is empty; write 0 or 1 in it")
        text = row.text
        # Commas are decimal where the line could not be flags parted by commas alone.
        if flag is _TOKEN and "," in text and re.search(r'[;\t"]|,0[0e]|,0 +\d', text, re.I):
            decimal = _DECIMAL_COMMA.sub(r"\1.\2", text)
            text = decimal if "," not in decimal.replace('","', " ") else text
        yield from ((row, match[0]) for match in flag.finditer(text))
