"""Single key presses from standard input, without waiting for Enter."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The up and down arrows, as terminals and the Windows console send them.
_ARROWS = {"\x1b[A": "+", "\x1bOA": "+", "\xe0H": "+", "\x1b[B": "-", "\x1bOB": "-", "\xe0P": "-"}
_SIDEWAYS = ("\x1b[C", "\x1b[D", "\x1bOC", "\x1bOD")


@contextmanager
def key_presses() -> Iterator[Callable[[float], str]]:
    """Yield a function that waits up to so many seconds, and returns the keys pressed."""
    if sys.platform == "win32":
        import msvcrt

        def from_console(timeout_s: float) -> str:
            time.sleep(timeout_s)
            typed = ""
            while msvcrt.kbhit():
                typed += msvcrt.getwch()
            return _translate(typed)

        yield from_console
        return
    import termios
    import tty

    sources = [sys.stdin.fileno()] if sys.stdin else []

    def from_stdin(timeout_s: float) -> str:
        if not select.select(sources, [], [], timeout_s)[0]:
            return ""
        typed = os.read(sources[0], 256)
        if not typed:  # the end of a pipe would be ready for ever
            sources.clear()
        return _translate(typed.decode("ascii", "ignore"))

    if not (sources and sys.stdin.isatty()):
        yield from_stdin
        return
    before = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin, termios.TCSANOW)
        yield from_stdin
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSANOW, before)


def _translate(typed: str) -> str:
    for sequence, key in (_ARROWS | dict.fromkeys(_SIDEWAYS, "")).items():
        typed = typed.replace(sequence, key)
    return typed.lower()
