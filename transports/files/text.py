"""Text files as editors and spreadsheets save them, whatever their encoding and line ends."""

import math
import re
from pathlib import Path

from transports.errors import TransportError
from transports.files.atomic import PathLike
from transports.files.paths import check_readable

MAX_TEXT_BYTES = 64 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: PathLike) -> str:
    """The file's text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    from charset_normalizer import from_bytes

    check_readable(Path(path))
    with open(path, "rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise TransportError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB, the limit for a text file")
    # Keys and columns of digits look like noise to it, so no text is too chaotic.
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    text = str(match).translate(_INVISIBLE)
    if match is None or _CONTROL.search(text):
        raise TransportError(f"{path} is not a text file; save it as plain text or CSV")
    for line_end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028"):
        text = text.replace(line_end, "\n")
    return text
