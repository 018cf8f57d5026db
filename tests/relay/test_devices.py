"""Real playback and capture through PortAudio, on a private PulseAudio with a null sink."""

import contextlib
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from plc.relay.io.audio_input import to_messages
from tests.relay.rig import (
    Process,
    assert_concealed,
    chord,
    plc_process,
    read,
    relaying,
    send_file,
    wait_for,
)
from tests.support import need, need_program, run_plc
from transports import device
from transports.codecs import open_codec
from transports.packet import AudioFormat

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


def with_second_chances(test):
    """A sound server loses audio when the machine stalls. A fault of ours fails every time."""

    @functools.wraps(test)
    def tried(*args, **fixtures):
        for _ in range(3):
            with contextlib.suppress(AssertionError):
                return test(*args, **fixtures)
        return test(*args, **fixtures)

    return tried


def sounding(audio):
    """Without digital silence, which is also what a stall of the sound server puts in."""
    quiet = audio[:, 0] == 0
    return audio[~(quiet & (np.roll(quiet, 1) | np.roll(quiet, -1)))]


def padded_clip(path):
    audio, quiet = chord(1.5, RATE), np.zeros((RATE // 2, 1))
    audio[audio == 0] = 1 / 32768
    soundfile.write(path, (np.r_[quiet, audio, quiet] * 32768).astype(np.int16), RATE)
    return audio


@with_second_chances
def test_the_speaker_plays_the_stream_with_its_gaps_filled(pulse, tmp_path):
    audio, lost = padded_clip(tmp_path / "in.wav"), np.isin(np.arange(125), (50, 60, 70, 80))
    record = [need_program("parec"), "-d", "null.monitor", "--channels=1", f"--rate={RATE}"]
    words = ("--from", "tcp://:0", "--to", "speaker", "--device", "pulse", "--delay-ms", 800)
    with (
        open(tmp_path / "heard.raw", "wb") as raw,
        Process(tmp_path / "parec.log", [*record, "--latency-msec=30"], env=pulse, stdout=raw),
        plc_process(tmp_path / "relay.log", "relay", *words, "--once", env=pulse) as relay,
    ):
        send_file(tmp_path / "in.wav", relay.ready()["from"], 960, lost)
        relay.wait()
        time.sleep(0.2)
    heard = sounding(np.fromfile(tmp_path / "heard.raw", "<i2")[:, None] / 32768)
    assert_concealed(heard, audio, lost[25:100], 960, RATE)
    assert relay.events("summary")[0]["totals"]["packets_lost"] == 4


@with_second_chances
def test_the_microphone_is_sent_as_it_is_heard(pulse, tmp_path):
    audio = padded_clip(tmp_path / "in.wav")
    with relaying("--from", "tcp://:0", "--to", tmp_path / "out.wav", "--once") as relay:
        words = ("send", "mic", "--device", "pulse", "--to", relay.source_url)
        with plc_process(tmp_path / "send.log", *words, env=pulse) as sender:
            sender.ready()
            wait_for(lambda: relay.report()["totals"]["packets_received"])
            subprocess.run([need_program("paplay"), tmp_path / "in.wav"], env=pulse, check=True)
            sent = relay.report()["totals"]["packets_received"]
            wait_for(lambda: relay.report()["totals"]["packets_received"] > sent + 25)
            sender.stop()
    np.testing.assert_array_equal(sounding(read(tmp_path / "out.wav")), audio)


def test_a_device_that_is_not_there_gets_one_line(pulse):
    words = ("relay", "--from", "tcp://:0", "--to", "speaker", "--device", "no such card")
    done = run_plc(*words, env=pulse)
    need("PortAudio" not in done.stderr, "PortAudio")
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and "python -m sounddevice" in line


def flags(**raised):
    names = ("input_overflow", "input_underflow", "output_underflow")
    return SimpleNamespace(**dict.fromkeys(names, False) | raised)


@pytest.fixture
def callback(monkeypatch):
    """Stands in for PortAudio, which cannot be made to overflow on demand."""
    opened = {}

    def stream(callback, **_):
        opened["callback"] = callback
        return SimpleNamespace(start=lambda: None, active=True)

    fake = SimpleNamespace(query_devices=lambda *_: {}, InputStream=stream, OutputStream=stream)
    monkeypatch.setattr(device, "_sounddevice", lambda: fake)

    def call(block, time_s=0.0, **raised):
        times = SimpleNamespace(inputBufferAdcTime=time_s)
        opened["callback"](block, len(block), times, flags(**raised))

    return call


@pytest.mark.parametrize(("clock", "lost_blocks"), [(1, 3), (0, 1)], ids=["timed", "no clock"])
def test_a_microphones_overflow_is_sent_as_a_loss(callback, clock, lost_blocks):
    microphone, block = device.Microphone(8000), np.full((80, 1), 0.25, np.float32)
    for time_s in (0.0, 0.01):
        callback(block, clock * time_s)
    callback(block, clock * 0.05, input_overflow=True)
    blocks = [microphone.read(80) for _ in range(3 + lost_blocks)]
    sent = to_messages(blocks, open_codec(AudioFormat(8000, 1, "s16le")), 1)
    assert [each.lost for each in sent] == [False, False, *[True] * lost_blocks, False]


def test_blocks_that_nobody_read_in_time_are_a_loss_too(callback):
    microphone, block = device.Microphone(8000), np.full((80, 1), 0.25, np.float32)
    for _ in range(45):
        callback(block)
    assert not np.isnan(microphone.read(40 * 80)).any()
    callback(block)
    assert np.isnan(microphone.read(6 * 80)[::80, 0]).tolist() == [True] * 5 + [False]


def test_an_underflow_of_the_sound_card_is_counted(callback):
    speaker = device.Speaker(8000)
    speaker.write(np.zeros(1600))
    for raised in (False, True, False):
        callback(np.empty((80, 1), np.float32), output_underflow=raised)
    assert speaker.underruns == 1
