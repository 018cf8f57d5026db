"""`plc inpaint`, on files."""

import os
import subprocess

import numpy as np
import pytest
import soundfile

import plc
from plc.cli.main import main
from tests.offline.signals import RATE, chord, gap_snr_db, mask
from tests.support import PLC

CLEAN = np.column_stack([chord(RATE), -0.5 * chord(RATE)[::-1]])
MISSING = mask(RATE, (1600, 1760), (4800, 5120))
GAP_FILES = {
    "times.csv": "start,end\n0.2,0.22\n0.6,0.64\n",
    "labels.txt": "0.200000\t0.220000\tdropout\n0.600000\t0.640000\t\n",
    "trace.txt": "\n".join(str(int(lost)) for lost in MISSING[::160]),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in GAP_FILES.items():
        (tmp_path / name).write_text(text)
    damage("in.wav")
    return tmp_path


def damage(name, subtype="PCM_16", **options):
    soundfile.write(name, CLEAN * ~MISSING[:, None], RATE, subtype, **options)


def inpaint(*words):
    return main(["inpaint", *words])


@pytest.mark.parametrize("gaps", GAP_FILES)
def test_every_kind_of_gap_list_gives_what_inpaint_gives(gaps, capsys):
    assert inpaint("in.wav", "out.wav", "--gaps", gaps) == 0
    assert capsys.readouterr().out == (
        "out.wav: filled 2 gaps, 0.060 s in all\n"
        "     0:00.200    20.0 ms  gap\n"
        "     0:00.600    40.0 ms  gap\n"
    )
    expected = plc.inpaint(soundfile.read("in.wav", dtype="int16")[0], RATE, MISSING)
    np.testing.assert_array_equal(soundfile.read("out.wav", dtype="int16")[0], expected)


def test_a_trace_takes_its_packet_size(folder):
    (folder / "short.txt").write_text(" ".join(str(int(lost)) for lost in MISSING[::80]))
    assert inpaint("in.wav", "out.wav", "--gaps", "short.txt", "--packet-ms", "10") == 0
    assert gap_snr_db(CLEAN, soundfile.read("out.wav")[0], MISSING) > 30


@pytest.mark.parametrize(
    ("suffix", "subtype", "container"),
    [
        *((".wav", kind, "WAV") for kind in ("PCM_U8", "PCM_32", "FLOAT", "DOUBLE", "ULAW")),
        (".wav", "PCM_24", "WAVEX"),
        (".flac", "PCM_24", "FLAC"),
    ],
)
def test_the_format_and_the_other_samples_are_kept(suffix, subtype, container):
    source, target = f"source{suffix}", f"target{suffix}"
    damage(source, subtype, format=container)
    assert inpaint(source, target, "--gaps", "times.csv", "--method", "extrapolation") == 0
    info = soundfile.info(target)
    assert (info.format, info.subtype, info.samplerate) == (container, subtype, RATE)
    before, after = soundfile.read(source)[0], soundfile.read(target)[0]
    np.testing.assert_array_equal(after[~MISSING], before[~MISSING])
    assert gap_snr_db(CLEAN, after, MISSING) > 20


def test_a_named_method_models_the_whole_file():
    damage("double.wav", "DOUBLE")
    assert inpaint("double.wav", "out.wav", "--gaps", "times.csv", "--method", "am") == 0
    expected = plc.inpaint(CLEAN, RATE, MISSING, method="am")
    np.testing.assert_array_equal(soundfile.read("out.wav")[0], expected)


def test_zeros_are_found_but_silence_is_kept(capsys):
    damaged = CLEAN * ~MISSING[:, None]
    damaged[3000:3008] = 0  # 1 ms
    audio = np.concatenate([np.zeros((99, 2)), damaged, np.zeros((17_000, 2)), CLEAN])
    soundfile.write("zeros.wav", audio, RATE, "DOUBLE")
    assert inpaint("zeros.wav", "out.wav", "--zeros") == 0
    printed = capsys.readouterr()
    assert "filled 2 gaps" in printed.out
    assert "kept 2 runs of zeros as silence" in printed.err
    changed = (soundfile.read("out.wav")[0] != audio).any(axis=1)
    np.testing.assert_array_equal(np.flatnonzero(changed), 99 + np.flatnonzero(MISSING))
    assert inpaint("zeros.wav", "out.wav", "--zeros", "--min-zeros-ms", "1") == 0
    assert "filled 3 gaps" in capsys.readouterr().out


def test_a_file_with_no_gaps_is_copied(capsys):
    soundfile.write("whole.wav", CLEAN, RATE, "DOUBLE")
    assert inpaint("whole.wav", "out.wav", "--zeros") == 0
    assert "filled 0 gaps" in capsys.readouterr().out
    np.testing.assert_array_equal(soundfile.read("out.wav")[0], CLEAN)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.wav out.wav", "add --gaps FILE, or --zeros"),
        ("in.wav in.wav --zeros", "would overwrite the input"),
        ("in.wav link.wav --zeros", "would overwrite the input"),
        ("absent.wav out.wav --zeros", "does not exist"),
        ("in.wav out.wav --gaps absent.csv", "does not exist"),
        ("in.wav out.wav --gaps late.csv", "end"),
        ("long.wav out.wav --gaps long.csv", "too long to fill: the limit is 2 s"),
        ("in.wav out.wav --gaps all.csv", "every sample is missing"),
        ("in.wav out.ogg --zeros", "cannot hold the samples"),
        ("long.wav out.flac --zeros", "cannot hold the samples"),
        ("slow.wav out.wav --zeros", "4000"),
        ("in.wav out.wav --zeros --min-zeros-ms 0", "give more than 0"),
        ("in.wav out.wav --zeros --packet-ms 10", "leave it out"),
        ("in.wav out.wav --gaps times.csv --min-zeros-ms 5", "leave it out"),
    ],
)
def test_a_refusal_is_one_line_and_touches_no_file(words, message, folder, capsys):
    for name, times in {"late": "0.5,0.6\n3.0,3.1", "long": "0.5,2.6", "all": "0,1.0"}.items():
        (folder / f"{name}.csv").write_text(f"start,end\n{times}\n")
    soundfile.write("long.wav", chord(3 * RATE), RATE, "FLOAT")
    soundfile.write("slow.wav", CLEAN, 4000)
    (folder / "link.wav").symlink_to("in.wav")
    (folder / "out.wav").write_text("an earlier result")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert inpaint(*words.split()) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_terminal_shows_a_progress_bar():
    ours, theirs = os.openpty()
    subprocess.run([*PLC, "inpaint", "in.wav", "out.wav", "--zeros"], stderr=theirs, check=True)
    os.close(theirs)
    shown = os.read(ours, 65_536).decode()
    os.close(ours)
    assert "in.wav [" in shown
