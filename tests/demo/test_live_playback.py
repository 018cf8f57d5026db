"""The live demo on a real PortAudio stream, with a private PulseAudio in place of a sound card."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from plc.model.frames import runs
from tests.support import PLC, need_program

RATE = 48_000


@pytest.fixture
def sound_card():
    """The environment of a server whose microphone hears its speaker."""
    with tempfile.TemporaryDirectory() as home:  # short, for the socket's name
        socket = Path(home, "socket")
        env = os.environ | {"HOME": home, "XDG_RUNTIME_DIR": home, "PULSE_SERVER": f"unix:{socket}"}
        modules = [
            f"module-native-protocol-unix socket={socket} auth-anonymous=1",
            f"module-null-sink sink_name=card rate={RATE} channels=1 norewinds=1",
        ]
        command = [need_program("pulseaudio"), "-n", "--daemonize=no", "--exit-idle-time=-1"]
        command += [f"--load={module}" for module in modules]
        with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as server:
            try:
                while not socket.exists():
                    assert server.poll() is None
                    time.sleep(0.05)
                yield env
            finally:
                server.terminate()


def test_a_key_turns_the_fills_into_holes_at_the_speaker(sound_card, tmp_path):
    soundfile.write(
        tmp_path / "hum.wav", 0.4 * np.sin(np.arange(RATE) * 2 * np.pi * 220 / RATE), RATE
    )
    (tmp_path / "lost.txt").write_text("0\n" * 9 + "1\n")
    record = [need_program("parec"), "-d", "card.monitor", "--format=s16le", "--channels=1"]
    record += [f"--rate={RATE}", "--latency-msec=50"]
    play = [*PLC, "demo", "hum.wav", "--live", "--trace", "lost.txt", "--device", "pulse"]
    play += ["--packet-ms", "17", "--seconds", "120"]  # no buffer of the sound system is this long
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": sound_card}
    with (
        subprocess.Popen(play, cwd=tmp_path, text=True, bufsize=1, **pipes) as demo,
        subprocess.Popen(record, **pipes) as recorder,
    ):

        def holes_in_the_next(seconds):
            sound = np.zeros(0, np.int16)
            while np.count_nonzero(sound) < seconds * RATE:
                assert demo.poll() is None
                sound = np.append(sound, np.frombuffer(recorder.stdout.read(RATE), np.int16))
            return sum(816 <= stop - start <= 820 for start, stop in runs(sound == 0))

        try:
            assert demo.stdout.readline().startswith("keys:")
            assert holes_in_the_next(1.5) == 0
            demo.stdin.write("c\n")
            assert "concealment OFF" in demo.stdout.readline()
            assert holes_in_the_next(2.5) >= 3
            demo.stdin.write("q\n")
            assert demo.wait(60) == 0
        finally:
            recorder.terminate()
            demo.kill()


def test_the_microphone_plays_for_the_time_asked(sound_card):
    words = ["demo", "mic", "--live", "--device", "pulse", "--seconds", "1", "--loss", "0"]
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL, "timeout": 180}
    done = subprocess.run([*PLC, *words], env=sound_card, **options)
    assert (done.returncode, done.stderr) == (0, "")
    assert "headphones" in done.stdout and "0 of 50 packets lost" in done.stdout
