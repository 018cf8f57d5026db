"""A progress bar for a terminal. Anywhere else it writes nothing."""

import os
import sys
import time
from typing import Self

from plc.service.terminal import printable

_REDRAW_S = 0.1
_BAR_CELLS = 30


class Progress:
    """Work of `total` units, shown on standard error and wiped at the end."""

    def __init__(self, total: float, label: str) -> None:
        self._total, self._done = total, 0.0
        self._label = printable(label)
        self._stream = sys.stderr
        self._shown = self._stream is not None and self._stream.isatty()
        self._started_s = self._drawn_s = time.monotonic()
        self._width = 0

    def advance(self, amount: float = 1) -> None:
        self._done += amount
        if self._shown and time.monotonic() - self._drawn_s >= _REDRAW_S:
            self._draw()

    def say(self, message: str, *, result: bool = False) -> None:
        """Print a line clear of the bar: a result on standard output, anything else on error."""
        self._show("")
        print(message, file=sys.stdout if result else self._stream, flush=True)
        self._draw()

    def __enter__(self) -> Self:
        self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        self._show("")
        self._shown = False

    def _draw(self) -> None:
        if not self._shown:
            return
        self._drawn_s = time.monotonic()
        share = min(1.0, self._done / self._total) if self._total > 0 else 1.0
        status = f"{share:4.0%}"
        if 0 < share < 1:
            left_s = round((self._drawn_s - self._started_s) * (1 - share) / share)
            status += f"  {left_s // 60}:{left_s % 60:02d} left"
        # A line that wraps cannot be redrawn.
        columns = (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        label = self._label[: max(0, columns // 2 - 10)]
        cells = max(0, min(_BAR_CELLS, columns - len(label) - 21))
        bar = ("#" * int(share * cells)).ljust(cells, "-")
        self._show(f"{label} [{bar}] {status}"[:columns])

    def _show(self, line: str) -> None:
        if self._shown:
            self._stream.write(f"\r{line.ljust(self._width)}" + ("" if line else "\r"))
            self._stream.flush()
            self._width = len(line)
