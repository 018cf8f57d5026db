"""A progress bar for a terminal. Anywhere else it writes nothing."""

import shutil
import sys
from contextlib import ExitStack, nullcontext

from plc.service import terminal

_LAYOUT = "{desc:.30} [{bar}] {percentage:3.0f}%  {remaining} left"
_REDRAW_S = 0.1


class Progress(ExitStack):
    """Work of `total` units, shown on standard error and wiped at the end."""

    def __init__(self, total: float, label: str) -> None:
        super().__init__()
        self._bar = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = {"bar_format": _LAYOUT, "mininterval": _REDRAW_S, "leave": False}
            columns, rows = shutil.get_terminal_size()  # tqdm hides where a terminal has no size
            layout |= {"ncols": columns - 1, "nrows": rows, "miniters": 0}
            bar = tqdm(desc=terminal.printable(label), total=total, **layout)
            self._bar = self.enter_context(bar)

    def advance(self, amount: float = 1) -> None:
        if self._bar is not None:
            self._bar.update(min(amount, self._bar.total - self._bar.n))

    def say(self, message: str, *, result: bool = False) -> None:
        """Print a line clear of the bar: a result on standard output, anything else on error."""
        with nullcontext() if self._bar is None else self._bar.external_write_mode():
            (terminal.show if result else terminal.complain)(message)
