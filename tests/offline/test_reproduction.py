"""The scripts that reproduce the paper, in their quick mode, on a corpus made here."""

import runpy
import sys

import pytest
import soundfile

from tests.offline.signals import chord
from tests.support import ROOT, need_module


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    need_module("matplotlib")
    (tmp_path / "paper").mkdir()
    for name in ("tones.flac", "mamavatu_16k.flac"):
        soundfile.write(tmp_path / "paper" / name, chord(24_000, 16_000), 16_000)
    (tmp_path / "paper/gaps.tsv").write_text(
        "clip\tgap_ms\tstart\tlength\ntones.flac\t20\t9000\t320\n"
    )

    def run_script(name):
        """The printed table's rows, by their first cell."""
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path), "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(ROOT / "demos" / name), run_name="__main__")
        rows = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
        return {row[0]: row[1:] for row in rows if len(row) > 1}

    return run_script


def test_the_gap_experiment(run, tmp_path):
    rows = run("paper_gaps.py")
    assert float(rows["`auto`"][0]) > 30
    assert float(rows["`am`, oracle"][0]) >= float(rows["`am`"][0]) > 10
    assert not any(label.startswith("Paper") for label in rows)  # they are means of ten clips
    assert (tmp_path / "inpaint-gaps.png").read_bytes().startswith(b"\x89PNG")


def test_the_scattered_experiment(run, tmp_path):
    rows = run("paper_scattered.py")
    assert len(rows) == 8
    assert float(rows["am, F = M"][0]) > 10
    assert rows["em-tf, F = 2M"][3] == "0"  # rises of the objective
    assert (tmp_path / "inpaint-scattered.png").read_bytes().startswith(b"\x89PNG")
