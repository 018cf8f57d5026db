import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from tests.relay.rig import START_S, assert_concealed, read, relaying
from tests.support import ROOT, need_module, need_program


def run_demo(name, argument, *options):
    command = [sys.executable, *options, ROOT / "demos" / name, argument]
    done = subprocess.run(command, capture_output=True, text=True, timeout=START_S)
    assert done.returncode == 0, done.stderr
    return done.stdout


def quiet_packets(audio, size):
    """How many packets' worth of `audio` are holes. A busy machine may add a few of its own."""
    audio = np.trim_zeros(audio[:, 0])
    levels = audio[: len(audio) // size * size].reshape(-1, size).std(axis=1)
    assert len(levels) > 80
    return np.sum(levels < 0.3 * np.median(levels))


def test_the_sender_written_from_the_wire_format_page(tmp_path):
    with relaying("--from", "tcp://:0", "--to", tmp_path / "out.wav", "--once") as relay:
        run_demo("bare_sender.py", relay.source_url)
    tone = np.rint(10_000 * np.sin(2 * np.pi * 440 * np.arange(32_000) / 16_000))[:, None] / 32768
    assert_concealed(read(tmp_path / "out.wav"), tone, np.arange(100) % 10 == 5, 320, 16_000)


def test_the_receiver_in_asyncio(tmp_path):
    assert "10 packets lost" in run_demo("asyncio_receiver.py", tmp_path / "out.wav")
    assert quiet_packets(read(tmp_path / "out.wav"), 320) < 4


def test_the_relay_between_two_ffmpegs(tmp_path):
    need_program("ffmpeg")
    said = run_demo("ffmpeg_relay.py", tmp_path / "out.wav")
    assert int(re.search(r"(\d+) lost", said)[1]) >= 9
    assert quiet_packets(read(tmp_path / "out.wav"), 160) < 4


# Runs a demo with every use of an Assembler checked: none may be on the event loop's thread.
OFF_THE_LOOP = """
import runpy, sys, threading, plc
def checked(method):
    def call(*args, **options):
        assert threading.current_thread() is not threading.main_thread(), method
        return method(*args, **options)
    return call
for name in ("__init__", "push", "flush"):
    setattr(plc.Assembler, name, checked(getattr(plc.Assembler, name)))
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.parametrize(
    ("name", "module", "rate", "lost", "peak"),
    [
        ("aiortc_track.py", "aiortc", 8000, 5, 5000 / 32768),
        ("twilio_stream.py", "websockets", 16_000, 10, 0.15),
    ],
)
def test_a_voice_pipeline_gets_gapless_audio_off_the_event_loop(
    name, module, rate, lost, peak, tmp_path
):
    need_module(module)
    said = run_demo(name, tmp_path / "out.wav", "-c", OFF_THE_LOOP)
    heard, heard_rate = soundfile.read(tmp_path / "out.wav")
    # aiortc's own jitter buffer may throw the packet after a lost one away too.
    assert int(re.search(r"(\d+) packets lost", said)[1]) in (lost, 2 * lost) and heard_rate == rate
    assert len(heard) == pytest.approx(2 * rate, abs=rate // 50)
    time_s = np.arange(len(heard)) / rate
    error = heard - sum(peak * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
    # A hole left silent would be an error of 1.2 times the peak.
    assert error[: 99 * rate // 50].reshape(99, -1).std(axis=1).max() < 0.6 * peak
