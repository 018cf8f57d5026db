import os
import signal
import subprocess
import time
import tracemalloc

import numpy as np
import pytest
import soundfile

import plc
from plc.cli.main import main
from tests.support import PLC, run_plc, shared


def lossy_clip(path, trace=None, *, rate=16_000, size=320, packets=30, channels=1, subtype=None):
    """A tone with three lost packets and a short last one. Returns its audio and flags."""
    time_s = np.arange(packets * size - 7)[:, None] / rate
    lost = np.isin(np.arange(packets), (12, 20, 21))
    audio = 0.4 * np.sin(2 * np.pi * 220 * time_s + np.arange(channels))
    audio[np.repeat(lost, size)[: len(audio)]] = 0
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, subtype)
    if trace:
        trace.parent.mkdir(parents=True, exist_ok=True)
        trace.write_bytes("".join(f"{flag:d}\r\n" for flag in lost).encode())
    return soundfile.read(path)[0], lost


def conceal(*words):
    return main(["conceal", *map(str, words)])


def is_filled(path, size=320):
    return np.abs(soundfile.read(path)[0][12 * size : 13 * size]).max() > 0.1


@pytest.mark.parametrize("lookahead_ms", [0, 20, 1000])
def test_the_file_equals_the_library_call(tmp_path, lookahead_ms):
    source, trace, target = (tmp_path / name for name in ("in.wav", "lost.txt", "out.wav"))
    packets = 30 if lookahead_ms == 1000 else 120  # shorter than the delay, and several blocks
    audio, lost = lossy_clip(source, trace, packets=packets, channels=2, subtype="DOUBLE")
    assert conceal(source, target, "--trace", trace, "--lookahead-ms", lookahead_ms) == 0
    expected = plc.conceal(audio, 16_000, lost, packet_size=320, lookahead_ms=lookahead_ms)
    np.testing.assert_array_equal(soundfile.read(target)[0], expected)


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.flac", "PCM_24"), ("a.wav", "PCM_32"), ("a.wav", "ULAW")]
)
def test_the_format_and_the_received_samples_are_kept(tmp_path, name, subtype):
    audio, _ = lossy_clip(
        tmp_path / "in" / name, tmp_path / "in" / "a_is_lost.txt", subtype=subtype
    )
    assert conceal(tmp_path / "in" / name, tmp_path) == 0
    assert soundfile.info(tmp_path / name).subtype == subtype
    out = soundfile.read(tmp_path / name)[0]
    kept = np.r_[: 12 * 320, 23 * 320 : len(audio)]
    np.testing.assert_array_equal(out[kept], audio[kept])
    assert len(out) == len(audio) and is_filled(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg"])
def test_compressed_input_works(tmp_path, capsys, name):
    lossy_clip(tmp_path / name, tmp_path / "a_is_lost.txt")
    assert conceal(tmp_path / name, tmp_path / "out.wav") == 0
    assert is_filled(tmp_path / "out.wav")
    assert "holds FLOAT" in capsys.readouterr().err


def test_without_a_trace_zeros_are_lost_and_it_says_so(tmp_path, capsys):
    lossy_clip(tmp_path / "in.wav")
    assert conceal(tmp_path / "in.wav", tmp_path / "out.wav") == 0
    out, err = capsys.readouterr()
    assert "concealed 3 of 30 packets" in out and "found no trace" in err
    assert is_filled(tmp_path / "out.wav")


def test_a_microsoft_folder_runs_in_parallel_past_bad_files(tmp_path):
    lossy = tmp_path / "set" / "lossy_signals"
    for name in ("1", "2", "deeper/3 é"):
        lossy_clip(lossy / f"{name}.wav", lossy / f"{name}_is_lost.txt")
    lossy_clip(tmp_path / "set" / "clean_signals" / "1.wav")
    lossy_clip(lossy / "untraced.wav")
    (lossy / "0.wav").write_text("broken")
    done = run_plc("conceal", tmp_path / "set", tmp_path / "out", "--jobs", 2)
    assert done.returncode == 1 and "wrote 3 of 5 files" in done.stdout
    assert "0.wav as audio" in done.stderr and "no trace for" in done.stderr
    written = sorted(path for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert [path.name for path in written] == ["1.wav", "2.wav", "3 é.wav"]
    assert all(map(is_filled, written))


@pytest.mark.parametrize("given", [".", "lossy", "lossy/7.wav"])
def test_an_is2_folder_needs_no_options(tmp_path, given):
    lossy_clip(tmp_path / "lossy/7.wav", tmp_path / "traces/7.txt", rate=44_100, size=512)
    (tmp_path / "out").mkdir()
    assert conceal(tmp_path / given, tmp_path / "out") == 0
    assert is_filled(tmp_path / "out/7.wav", 512)


def test_a_second_run_skips_its_own_output(tmp_path):
    lossy_clip(tmp_path / "in/a.wav", tmp_path / "flags/a.txt")
    for _ in range(2):
        assert conceal(tmp_path / "in", tmp_path / "in/out", "--trace", tmp_path / "flags") == 0
    assert os.listdir(tmp_path / "in/out") == ["a.wav"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in/a.wav in/a.wav", "overwrite the input"),
        ("in in", "overwrite the input"),
        ("in lost.txt", "is a file"),
        ("in/a.wav out.wav --trace absent.txt", "does not exist"),
        ("in/a.wav out.wav --trace lost.txt --packet-ms 10", "--packet-size 320 (20 ms) would fit"),
        ("in/a.wav out.wav --packet-ms 0", "give 1 to 200"),
        ("in/a.wav out.wav --lookahead-ms nan", "give 0 to 1000"),
        ("in/a.wav out.xyz", "audio type"),
        ("fast.wav out.wav", "192000 Hz"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    lossy_clip(tmp_path / "in/a.wav", tmp_path / "lost.txt")
    lossy_clip(tmp_path / "fast.wav", rate=192_000)
    before = sorted(tmp_path.rglob("*"))
    assert conceal(*words.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(tmp_path.rglob("*")) == before


def test_memory_does_not_follow_the_length(tmp_path):
    peaks = []
    for packets in (50, 50, 400):
        lossy_clip(tmp_path / "a.wav", tmp_path / "a_is_lost.txt", size=3200, packets=packets)
        tracemalloc.start()
        assert conceal(tmp_path / "a.wav", tmp_path / "out.wav", "--packet-ms", 200) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 1_000_000  # the longer file is 9 MB more as float64


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_good_outputs_alone(tmp_path, stop):
    (tmp_path / "out").mkdir()
    for name in "abc":
        lossy_clip(tmp_path / f"in/{name}.wav", packets=10_000)
        (tmp_path / f"out/{name}.wav").write_text("good")
    (tmp_path / "lost.txt").write_text("0\n1\n" * 100_000)
    words = ["conceal", "in", "out", "--trace", "lost.txt", "--packet-ms", "1", "--jobs", "2"]
    with subprocess.Popen([*PLC, *words], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        while len(os.listdir(tmp_path / "out")) == 3 and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(stop)
        assert run.communicate(timeout=120)[1] == "plc conceal: interrupted\n"
    assert run.returncode == 130
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [b"good"] * 3


def test_every_sample_format_is_processed_but_the_empty_one(tmp_path, capsys):
    folder = shared("corpus/formats")
    assert conceal(folder, tmp_path, "--jobs", 1) == 1
    err = capsys.readouterr().err
    assert "empty.wav is empty" in err and "early-eof.wav ends before its header says" in err
    sources = [p for p in folder.iterdir() if p.suffix != ".tsv" and "empty" not in p.name]
    assert sources
    for source in sources:
        before, after = soundfile.info(source), soundfile.info(tmp_path / source.name)
        for fact in ("samplerate", "channels", "frames", "format", "subtype"):
            assert getattr(after, fact) == getattr(before, fact), source
