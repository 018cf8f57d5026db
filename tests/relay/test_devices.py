"""Real playback and capture through PortAudio, on a private PulseAudio with a null sink."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.relay.rig import Process, chord, plc_process, read, relaying, send_file, wait_for
from tests.support import need, need_program, run_plc
from transports.codecs import pcm

RATE = 48_000


@pytest.fixture(scope="module")
def pulse():
    """The environment of a program that should use it."""
    with tempfile.TemporaryDirectory(prefix="pulse") as home:  # a socket's path must be short
        server = f"{home}/native"
        ours = {"HOME": home, "XDG_RUNTIME_DIR": home, "PULSE_SERVER": f"unix:{server}"}
        command = [need_program("pulseaudio"), "-n", "--daemonize=no", "--exit-idle-time=-1"]
        command += ["-L", f"module-native-protocol-unix socket={server} auth-anonymous=1"]
        command += ["-L", f"module-null-sink rate={RATE} channels=1 format=s16le norewinds=1"]
        with Process(Path(home) / "log", command, env=os.environ | ours):
            sinks = [need_program("pactl"), "list", "short", "sinks"]
            wait_for(
                lambda: subprocess.run(sinks, env=os.environ | ours, capture_output=True).stdout
            )
            yield os.environ | ours


def matching_share(heard, audio):
    """The share of `audio`'s 10 ms pieces that were heard bit-exact."""
    everything = pcm.encode(heard, "s16le")
    return np.mean([pcm.encode(p, "s16le") in everything for p in audio.reshape(-1, RATE // 100)])


def padded_clip(path):
    audio, quiet = chord(1.5, RATE), np.zeros((RATE // 2, 1))
    soundfile.write(path, (np.r_[quiet, audio, quiet] * 32768).astype(np.int16), RATE)
    return audio


def test_the_speaker_plays_the_stream_with_its_gaps_filled(pulse, tmp_path):
    audio, lost = padded_clip(tmp_path / "in.wav"), np.isin(np.arange(125), (50, 60, 70, 80))
    record = [need_program("parec"), "-d", "null.monitor", "--channels=1", f"--rate={RATE}"]
    words = ("--from", "tcp://:0", "--to", "speaker", "--device", "pulse", "--delay-ms", 400)
    with (
        open(tmp_path / "heard.raw", "wb") as raw,
        Process(tmp_path / "parec.log", [*record, "--latency-msec=30"], env=pulse, stdout=raw),
        plc_process(tmp_path / "relay.log", "relay", *words, "--once", env=pulse) as relay,
    ):
        send_file(tmp_path / "in.wav", relay.ready()["from"], 960, lost)
        relay.wait()
        time.sleep(0.2)
    heard = np.trim_zeros(np.fromfile(tmp_path / "heard.raw", "<i2")) / 32768
    assert matching_share(heard, audio) > 0.75
    summary = relay.events("summary")[0]
    assert summary["totals"]["packets_lost"] == 4
    if abs(len(heard) - len(audio)) < 3:  # the machine kept up, so no sample may be out of place
        assert matching_share(heard, audio) >= 1 - 12 / 150
        assert heard[: len(heard) // 480 * 480].reshape(-1, 480).std(axis=1).min() > 0.01


def test_the_microphone_is_sent_as_it_is_heard(pulse, tmp_path):
    audio = padded_clip(tmp_path / "in.wav")
    with relaying("--from", "tcp://:0", "--to", tmp_path / "out.wav", "--once") as relay:
        words = ("send", "mic", "--device", "pulse", "--to", relay.source_url)
        with plc_process(tmp_path / "send.log", *words, env=pulse) as sender:
            sender.ready()
            wait_for(lambda: relay.report()["totals"]["packets_received"])
            subprocess.run([need_program("paplay"), tmp_path / "in.wav"], env=pulse, check=True)
            sender.stop()
    assert matching_share(read(tmp_path / "out.wav"), audio) > 0.75


def test_a_device_that_is_not_there_gets_one_line(pulse):
    words = ("relay", "--from", "tcp://:0", "--to", "speaker", "--device", "no such card")
    done = run_plc(*words, env=pulse)
    need("PortAudio" not in done.stderr, "PortAudio")
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and "python -m sounddevice" in line
