import re
import subprocess
import sys

import numpy as np

from tests.relay.rig import START_S, assert_concealed, read, relaying
from tests.support import ROOT, need_program


def run_demo(name, argument):
    command = [sys.executable, ROOT / "demos" / name, argument]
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
