"""Text that is safe to show, whatever a file's name or a peer has put into it."""

import os
import sys
from typing import TextIO


def printable(text: str, kept: str = "") -> str:
    """`text` without what a terminal would act on, except the characters in `kept`."""
    return "".join(letter if letter.isprintable() or letter in kept else "?" for letter in text)


def show(text: str) -> None:
    """Print a result, of one or more lines."""
    _write(printable(text, kept="\n"), sys.stdout)


def complain(text: str) -> None:
    """Print one line on standard error."""
    _write(printable(text), sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise
        # A reader that has had enough, such as `head`, does not stop the files being written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
