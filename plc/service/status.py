"""What a running command tells its user: a live line on a terminal, JSON lines otherwise."""

import json
import math
import os
import sys
import time
from typing import Any

from plc.service.terminal import printable
from plc.service.writer import BackgroundWriter

STATUS_VERSION = 1
_CLEAR_LINE = "\r\x1b[K"
_QUEUED_BYTES = 16 << 20  # a proxy that stops writes a line for each of its calls at once
# In a log, the pause after a status line doubles from the first of these to the second.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0


class Status:
    """Writes to standard error from a thread, so that a reader who stalls costs no audio.

    `every_s` asks for a status line that often in a log, whether or not anything has changed.
    """

    def __init__(self, quiet: bool = False, every_s: float | None = None) -> None:
        self._quiet, self._terminal = quiet, sys.stderr.isatty()
        self._every_s, self._pause_s = every_s, every_s or _FIRST_PAUSE_S
        self._logged, self._due_s = "", 0.0
        self._writer, self._lost_lines = BackgroundWriter(2), 0
        self._is_ending = False  # its last lines are kept, however many wait

    def say(self, event: str, message: str, **fields: Any) -> None:
        """A line that stays."""
        if not self._quiet or event == "notice":
            self._queue(event, message, fields, "\n")

    def notice(self, message: str) -> None:
        self.say("notice", message)

    def show(self, message: str, **fields: Any) -> None:
        """A line that the next one replaces. A log gets only some of them."""
        if not self._quiet and (self._terminal or self._is_due(message)):
            self._queue("status", message, fields, "")
        if self._writer.queued_bytes < _QUEUED_BYTES // 2:
            self._own_up()

    def close(self) -> None:
        self._is_ending = True
        self._own_up()
        if self._terminal:
            self._writer.send(_CLEAR_LINE.encode())
        self._writer.wait(0, may_give_up=lambda: True)
        self._writer.close()

    def _is_due(self, message: str) -> bool:
        now_s = time.monotonic()
        if now_s < self._due_s or (message == self._logged and not self._every_s):
            return False
        # Callers come about once a second, so one who is a little early should not wait a round.
        self._logged, self._due_s = message, now_s + self._pause_s - 0.5
        self._pause_s = self._every_s or min(2 * self._pause_s, _LONGEST_PAUSE_S)
        return True

    def _own_up(self) -> None:
        if lost := self._lost_lines:
            self._lost_lines = 0
            self.notice(f"{lost} lines were lost, because standard error was not read in time")

    def _queue(self, event: str, message: str, fields: dict[str, Any], ending: str) -> None:
        if self._terminal:
            width = None if ending else _columns() - 1
            line = _CLEAR_LINE + printable(message)[:width] + ending
        else:
            head = {"version": STATUS_VERSION, "event": event, "time": round(time.time(), 3)}
            line = json.dumps(head | {"message": message} | fields) + "\n"
        most_bytes = math.inf if self._is_ending or event == "summary" else _QUEUED_BYTES
        self._lost_lines += not self._writer.send(line.encode(errors="replace"), most_bytes)


def _columns() -> int:
    try:
        return os.get_terminal_size(2).columns or 80
    except OSError:  # the terminal has been closed
        return 80


def one_line(report: dict[str, Any], count: int, noun: str, details: list[str]) -> str:
    """What every service says of its packets, around the `details` that are its own."""
    lost, came = report["totals"]["packets_lost"], report["totals"]["packets_received"]
    parts = [
        f"{count} {noun}{'s' * (count != 1)}",
        f"{came} packets",
        f"{lost} lost ({lost / max(lost + came, 1):.1%})",
        *details,
        *(f"{number} {name.replace('_', ' ')}" for name, number in report["dropped"].items()),
    ]
    return ", ".join(parts)


def overview(report: dict[str, Any]) -> dict[str, Any]:
    """The fields of a status line: the report without its list of streams or calls."""
    return {name: report[name] for name in report if name not in ("version", "streams", "calls")}
