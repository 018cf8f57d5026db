import re
import runpy
import sys

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from plc.demo import clip
from plc.evaluate import metrics
from plc.evaluate.metrics import snr_db
from tests.evaluate.cases import vowel
from tests.support import ROOT
from transports.impair import loss_flags


def read_outputs(folder):
    return [soundfile.read(folder / f"{name}.wav")[0] for name in ("clean", "lossy", "concealed")]


def test_the_first_run_needs_no_extra_and_no_sound_card(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for module in ("sounddevice", "pesq", "pystoi", "speechmos", "visqol", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    clean, lossy, concealed = read_outputs(tmp_path / "plc-demo")
    lost = loss_flags(400, 0.1)
    missing = np.repeat(lost, 640)
    np.testing.assert_array_equal(clean, clip.synthesise()[:, 0])
    np.testing.assert_array_equal(lossy, np.where(missing, 0, clean))
    kept = ~(missing | np.roll(missing, 320))
    np.testing.assert_array_equal(concealed[kept], clean[kept])
    measured = snr_db(clean[missing], concealed[missing])
    assert measured > 6
    assert float(re.search(r"Gap SNR +(\S+) dB", printed)[1]) == pytest.approx(measured, abs=0.06)
    assert f"{lost.sum()} of 400 packets lost" in printed
    assert re.search(r"tcp://127.0.0.1:\d+.*Delay +40 ms.*CPU +\d+\.\d%", printed, re.DOTALL)
    assert (tmp_path / "plc-demo/demo.html").stat().st_size < 2_000_000


def test_a_file_with_a_trace_that_loses_both_ends(tmp_path, capsys):
    soundfile.write(tmp_path / "in.flac", vowel(channels=2).clean, 16_000, "PCM_24")
    (tmp_path / "lost.txt").write_text("1\n" + "0\n" * 18 + "1\n")
    words = [tmp_path / "in.flac", "--trace", tmp_path / "lost.txt", "--out", tmp_path / "a/b"]
    assert main(["demo", *map(str, words), "--seconds", "0.8", "--metrics", "none"]) == 0
    printed = capsys.readouterr().out
    assert "4 of 40 packets lost" in printed and "was repeated" in printed
    assert "first 0.8 s" in printed
    clean, _, concealed = read_outputs(tmp_path / "a/b")
    np.testing.assert_array_equal(clean, soundfile.read(tmp_path / "in.flac", 12_800)[0])
    np.testing.assert_array_equal(concealed[640:6080], clean[640:6080])
    assert concealed.shape == clean.shape and np.abs(concealed[-320:]).max() > 0.05


def test_slow_scores_are_announced_before_they_start(tmp_path, monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(metrics, "installed", lambda _: True)
    monkeypatch.setattr(metrics, "score", interrupted)
    soundfile.write(tmp_path / "in.wav", vowel(packets=600).clean, 16_000)
    assert main(["demo", str(tmp_path / "in.wav"), "--out", str(tmp_path), "--loss", "0"]) != 0
    assert re.search("12 s .* pesq.* minutes. --metrics none", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.wav", "does not exist"),
        ("mic", "add --live"),
        ("--live --out here", "writes nothing"),
        ("--web --out here", "writes nothing"),
        ("mic --web", "button for the microphone"),
        ("--port 8000", "together with --web"),
        ("--web --port 70000", "0 to 65535"),
        ("--loss 10", "0.1 for 10%"),
        ("--jitter-ms=-1", "give 0 to"),
        ("--delay-ms 5000", "give 0 to 1000"),
        ("--seconds 600", "up to 120"),
        ("clean.wav --seconds 0.001", "shorter than one packet"),
        ("clean.wav --out clean.wav", "is a file"),
        ("clean.wav --out .", "overwrite the input"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    soundfile.write("clean.wav", vowel().clean, 16_000)
    assert main(["demo", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["clean.wav"]


def test_the_ten_line_script_conceals_its_chord(capsys):
    runpy.run_path(str(ROOT / "demos/engine.py"))
    found = re.fullmatch(r"10 gaps concealed, gap SNR (\S+) dB\n", capsys.readouterr().out)
    assert float(found[1]) > 6
