import os
import sys

import pytest

from plc.cli import progress
from plc.cli.progress import Progress


def test_a_terminal_sees_the_share_and_then_a_clean_line(monkeypatch):
    screen, terminal = pytest.importorskip("pty").openpty()
    pytest.importorskip("termios").tcsetwinsize(terminal, (24, 80))
    monkeypatch.setattr(progress, "_REDRAW_S", 0)
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as seen:
        monkeypatch.setattr(sys, "stderr", stream)
        with Progress(4, "talk\x1b.wav") as bar:
            bar.advance(1)
        os.write(terminal, b"$")
        drawn = b""
        while not drawn.endswith(b"$"):
            drawn += seen.read(4096)
    *_, shown, wiped, _ = drawn.decode().split("\r")
    assert shown.startswith("talk?.wav [") and " 25%" in shown
    assert wiped == " " * len(shown)


def test_a_log_sees_only_messages(capsys):
    with Progress(2, "work") as bar:
        bar.advance(1)
        bar.say("a warning")
    assert capsys.readouterr() == ("", "a warning\n")
