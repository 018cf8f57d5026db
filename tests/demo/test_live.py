import os
import sys

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from plc.demo import live
from plc.demo.keyboard import key_presses
from tests.evaluate.cases import vowel
from transports.files.audio import AudioReader
from transports.impair import Network

PACKETS = np.split(vowel(packets=100).clean, 100)


def call(loss=0.0, jitter_ms=0.0, **options):
    network = Network(jitter_ms=jitter_ms)
    return live.Simulation(16_000, 1, loss=loss, burst=1, network=network, delay_ms=40, **options)


def hear(call, packets=PACKETS):
    return np.array([call.step(packet)[:, 0] for packet in packets])


def test_a_perfect_network_only_delays():
    np.testing.assert_array_equal(hear(call())[2:], np.array(PACKETS)[:-2, :, 0])


def test_the_key_turns_holes_on_and_off():
    trace = np.arange(10) == 5
    demo = call(trace=trace)
    concealed = hear(demo, PACKETS[:30])
    demo.press("c")
    bare = hear(demo, PACKETS[30:60])
    assert "concealment OFF" in demo.status and "6 of 60 packets lost" in demo.status
    demo.press("c")
    again = hear(demo, PACKETS[60:])
    assert np.flatnonzero(~bare.any(axis=1)).tolist() == [7, 17, 27]
    assert min(np.abs(heard[7::10]).max(axis=1).min() for heard in (concealed, again)) > 0.05


def test_late_packets_are_holes_too():
    demo = call(jitter_ms=50)
    demo.press("c")
    holes = np.count_nonzero(~hear(demo)[2:].any(axis=1))
    assert 10 < holes <= demo.packets_lost <= holes + 2


def test_keys_move_the_loss_between_none_and_all():
    demo = call(0.1)
    for key in "c---":
        demo.press(key)
    hear(demo, PACKETS[:50])
    assert demo.packets_lost == 0
    for key in "b" + "+" * 25:
        demo.press(key)
    hear(demo, PACKETS[50:])
    assert demo.packets_lost == 50 and demo.status.startswith("loss 100% in bursts of 4")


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
        blocks = live.looped_file(reader, 4)
        assert (4 * np.concatenate([next(blocks), next(blocks)])).T.tolist() == [
            [0, 1, 2] * 2 + [0, 1]
        ]


def test_without_portaudio_it_says_so_in_one_line(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert main(["demo", "mic", "--live"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "PortAudio" in line
