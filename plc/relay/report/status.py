"""What a running command tells its user: a live line on a terminal, JSON lines otherwise."""

import json
import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

STATUS_VERSION = 1
_CLEAR_LINE = "\r\x1b[K"
_QUEUED_LINES = 256


class Status:
    """Writes to standard error from a thread, so that a reader who stalls costs no audio."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._terminal = quiet, sys.stderr.isatty()
        self._lines: deque[str] = deque(maxlen=_QUEUED_LINES)
        self._wake, self._closed = threading.Event(), False
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def say(self, event: str, message: str, **fields: Any) -> None:
        """A line that stays."""
        if not self._quiet or event == "notice":
            self._queue(event, message, fields, "\n")

    def notice(self, message: str) -> None:
        self.say("notice", message)

    def show(self, message: str, **fields: Any) -> None:
        """A line that the next one replaces."""
        if not self._quiet:
            self._queue("status", message, fields, "")

    def close(self) -> None:
        if self._terminal:
            self._lines.append(_CLEAR_LINE)
        self._closed = True
        self._wake.set()
        self._thread.join(2.0)

    def _queue(self, event: str, message: str, fields: dict[str, Any], ending: str) -> None:
        if self._terminal:
            shown = "".join(letter if letter.isprintable() else "?" for letter in message)
            width = None if ending else (os.get_terminal_size(2).columns or 80) - 1
            self._lines.append(_CLEAR_LINE + shown[:width] + ending)
        else:
            head = {"version": STATUS_VERSION, "event": event, "time": round(time.time(), 3)}
            self._lines.append(json.dumps(head | {"message": message} | fields) + "\n")
        self._wake.set()

    def _write(self) -> None:
        while not self._closed or self._lines:
            self._wake.wait(0.5)
            self._wake.clear()
            while self._lines:
                data = self._lines.popleft().encode(errors="replace")
                with suppress(OSError):  # unbuffered, as a held lock would abort the exit
                    while data:
                        data = data[os.write(2, data) :]


def describe(report: dict[str, Any]) -> str:
    """A relay's report in one line."""
    totals, streams = report["totals"], report["streams"]
    lost, came = totals["packets_lost"], totals["packets_received"]
    concealed = totals["concealed_samples"] / max(totals["total_samples_received"], 1)
    count = report["streams_active"] or report["streams_ended"]
    parts = [
        f"{count} stream{'s' * (count != 1)}",
        f"{came} packets",
        f"{lost} lost ({lost / max(lost + came, 1):.1%})",
        f"{totals['packets_discarded']} discarded",
        f"{concealed:.1%} concealed",
    ]
    if streams:
        parts.append(f"delay {max(each['delay_ms'] for each in streams[-count:]):.0f} ms")
    parts.append(f"{totals['missed_deadlines']} missed deadlines")
    parts.append(f"{totals['fallback_fills']} cheap fills")
    if keys := " ".join(each["dtmf"] for each in streams[-4:] if each["dtmf"]):
        parts.append(f"DTMF {keys}")
    parts += [f"{number} {name.replace('_', ' ')}" for name, number in report["dropped"].items()]
    return ", ".join(parts)
