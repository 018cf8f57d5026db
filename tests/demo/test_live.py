import os
import sys

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from plc.demo import live
from plc.demo.keyboard import key_presses
from plc.demo.simulation import Conditions, Simulation
from plc.demo.sources import Excerpt, looped_file
from tests.evaluate.cases import vowel
from transports.files.reader import AudioReader

CLEAN = vowel(packets=100).clean


@pytest.fixture
def call(link):
    def start(trace=None, **conditions):
        conditions = Conditions(packet_size=320, delay_ms=40, **conditions)
        source = Excerpt("", CLEAN, 16_000).looped()
        return live.Console(Simulation(link, source, conditions, live.VERSIONS, trace))

    return start


def hear(console, packets=100):
    return np.array([console.step()[:, 0] for _ in range(packets)])


def test_a_perfect_network_changes_nothing(call):
    np.testing.assert_array_equal(hear(call()).ravel(), CLEAN[:, 0])


def test_the_key_turns_holes_on_and_off(call):
    demo = call(trace=np.arange(200) % 10 == 5)
    concealed = hear(demo, 30)
    demo.press("c")
    bare = hear(demo, 30)
    assert "concealment OFF" in demo.status and "6 of 60 packets lost" in demo.status
    demo.press("c")
    again = hear(demo, 40)
    assert np.flatnonzero(~bare.any(axis=1)).tolist() == [5, 15, 25]
    assert min(np.abs(heard[5::10]).max(axis=1).min() for heard in (concealed, again)) > 0.05


def test_late_packets_are_holes_too(call):
    demo = call(jitter_ms=50)
    demo.press("c")
    holes = np.count_nonzero(~hear(demo).any(axis=1))
    assert holes > 10 and f" {holes} of 100 packets lost" in demo.status


def test_keys_move_the_loss_between_none_and_all(call):
    demo = call(loss=0.1)
    for key in "c---":
        demo.press(key)
    hear(demo, 50)
    assert " 0 of 50 packets lost" in demo.status
    for key in "b" + "+" * 25:
        demo.press(key)
    hear(demo, 52)  # two were in the buffer already
    assert " 50 of 102" in demo.status and demo.status.startswith("loss 100% in bursts of 4")


def test_a_terminal_gives_single_keys_and_is_restored(monkeypatch):
    termios = pytest.importorskip("termios")
    typist, terminal = os.openpty()
    with open(terminal) as stdin, open(typist, "wb", buffering=0) as keyboard:
        monkeypatch.setattr(sys, "stdin", stdin)
        before = termios.tcgetattr(stdin)
        with key_presses() as keys:
            assert keys(0) == ""
            keyboard.write(b"C\x1b[A\x1b[B\x1b[C")
            assert keys(30) == "c+-"
        assert termios.tcgetattr(stdin) == before


def test_a_short_file_repeats_without_a_seam(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.arange(3) / 4, 8000)
    with AudioReader(tmp_path / "a.wav") as reader:
        read = looped_file(reader).read
        assert (4 * np.concatenate([read(4), read(4)])).T.tolist() == [[0, 1, 2] * 2 + [0, 1]]


def test_without_portaudio_it_says_so_in_one_line(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert main(["demo", "mic", "--live"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "PortAudio" in line
