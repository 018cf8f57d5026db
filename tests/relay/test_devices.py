"""Sound devices: a real one, which is a private PulseAudio, and a fake one for exact results."""

import os
import subprocess
import tempfile
from contextlib import nullcontext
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
from tests.relay.virtual import Bench, call
from tests.support import need, need_program, run_plc
from transports import device
from transports.codecs import open_codec, pcm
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


def assert_holds_the_tone(heard):
    """A sound server loses audio when the machine stalls, so the exact tests use a fake card."""
    frames = heard[: len(heard) // 4800 * 4800].reshape(-1, 4800)
    loud = frames[frames.std(axis=1) > 0.1]
    assert len(loud) >= 5
    assert np.median(np.abs(np.fft.rfft(loud)).argmax(axis=1)) * RATE / 4800 == 440


@pytest.fixture
def tone(tmp_path):
    soundfile.write(
        tmp_path / "in.wav", 0.3 * np.sin(880 * np.pi * np.arange(2 * RATE) / RATE), RATE
    )
    return tmp_path / "in.wav"


def test_a_real_speaker_plays_the_stream(pulse, tone, tmp_path):
    record = [need_program("parec"), "-d", "null.monitor", "--channels=1", f"--rate={RATE}"]
    words = ("--from", "tcp://:0", "--to", "speaker", "--device", "pulse", "--delay-ms", 800)
    with (
        open(tmp_path / "heard.raw", "wb") as raw,
        Process(tmp_path / "parec.log", [*record, "--latency-msec=30"], env=pulse, stdout=raw),
        plc_process(tmp_path / "relay.log", "relay", *words, "--once", env=pulse) as relay,
    ):
        send_file(tone, relay.ready()["from"], 960, np.isin(np.arange(100), (50, 60, 70, 80)))
        relay.wait()
    assert_holds_the_tone(np.fromfile(tmp_path / "heard.raw", "<i2") / 32768)
    assert relay.events("summary")[0]["totals"]["packets_lost"] == 4


def test_a_real_microphone_is_sent(pulse, tone, tmp_path):
    with relaying("--from", "tcp://:0", "--to", tmp_path / "out.wav", "--once") as relay:
        words = ("send", "mic", "--device", "pulse", "--to", relay.source_url)
        with plc_process(tmp_path / "send.log", *words, env=pulse) as sender:
            sender.ready()
            wait_for(lambda: relay.report()["totals"]["packets_received"])
            subprocess.run([need_program("paplay"), tone], env=pulse, check=True)
            sender.stop()
    assert_holds_the_tone(read(tmp_path / "out.wav")[:, 0])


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
    """Stands in for PortAudio. The test calls back, at times of its own choosing."""
    opened = {}

    def stream(callback, **_):
        opened["callback"] = callback
        return nullcontext(SimpleNamespace(active=True))

    fake = SimpleNamespace(query_devices=lambda *_: {}, InputStream=stream, OutputStream=stream)
    monkeypatch.setattr(device, "_sounddevice", lambda: fake)

    def call(block, time_s=0.0, **raised):
        times = SimpleNamespace(inputBufferAdcTime=time_s)
        opened["callback"](block, len(block), times, flags(**raised))

    return call


def test_the_speaker_gets_every_sample_with_the_gaps_filled(callback):
    lost, heard = np.isin(np.arange(100), (30, 50, 51, 80)), []
    bench = Bench("--delay-ms", 60, to="speaker")
    sent = call(2, lose=np.flatnonzero(lost))
    for tick in range(230):
        bench.run([each for each in sent if round(100 * each[0]) == tick], finish=False)
        bench.until(tick / 100 + 0.005)
        if tick >= 3:  # the second packet has opened the device
            callback(block := np.empty((80, 1), np.float32))
            heard.append(block)
    audio = pcm.decode(pcm.encode(chord(2), "pcmu"), "pcmu", 1)
    heard = np.concatenate(heard)
    start = np.flatnonzero(heard)[0] // 80 * 80
    assert_concealed(heard[start:][: len(audio)], audio, lost, 160, 8000)
    assert not bench.dropped


def test_the_microphone_is_sent_exactly_as_it_is_heard(callback):
    microphone, audio = device.Microphone(8000), chord(0.4)
    for block in audio.astype(np.float32).reshape(-1, 80, 1):
        callback(block)
    blocks = [microphone.read(160) for _ in range(20)]
    sent = to_messages(blocks, open_codec(AudioFormat(8000, 1, "s16le")), 1)
    assert b"".join(each.payload for each in sent) == pcm.encode(audio, "s16le")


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
