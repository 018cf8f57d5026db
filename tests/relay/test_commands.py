"""`plc send` and `plc relay` as processes: signals, pipes, workers, status and errors."""

import itertools
import json
import os
import pty
import random
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from plc.cli.main import main
from tests.relay.rig import (
    START_S,
    Peer,
    chord,
    clip,
    free_port,
    plc_process,
    read,
    relaying,
    send_file,
    wait_for,
)
from tests.support import PLC, ROOT, need
from transports.codecs import pcm
from transports.errors import TransportError
from transports.files.writer import AudioWriter
from transports.rtp import header

pytestmark = pytest.mark.usefixtures("scratch")


def relay_process(*words, **options):
    return plc_process(Path("relay.log"), "relay", "--stats", "stats.json", *words, **options)


def stats():
    return json.loads(Path("stats.json").read_text())


def latest(relay):
    return (relay.events("status") or [{"totals": {}, "dropped": {}}])[-1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_closes_the_file_whole_and_prints_a_summary(number):
    audio = clip("in.wav", 120)
    with relay_process("--from", "tcp://:0", "--to", "out.wav", "--metrics", 0) as relay:
        ready = relay.ready()
        with plc_process(Path("send.log"), "send", "in.wav", "--to", ready["from"]) as sender:
            wait_for(lambda: latest(relay)["totals"].get("packets_received"))
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            page = direct.open(ready["metrics"]).read().decode()
            relay.stop(number)
            sender.stop(number)
    assert ready["metrics"].startswith("http://127.0.0.1:")
    assert re.search(r"^plc_packets_received_total [1-9]", page, re.MULTILINE)
    assert "# TYPE plc_streams_active gauge\nplc_streams_active 1\n" in page
    [summary], [stream] = relay.events("summary"), stats()["streams"]
    assert summary["version"] == stats()["version"] == 1
    assert summary["totals"]["packets_received"] == stream["packets_received"]
    np.testing.assert_array_equal(read("out.wav"), audio[: 160 * stream["packets_received"]])
    assert sender.events("summary")[0]["packets"] >= stream["packets_received"]
    assert not list(Path().glob(".*"))


def test_every_field_of_the_stats_is_documented():
    clip("in.wav", 0.1)
    assert main(["relay", "--from", "in.wav", "--to", "out.wav", "--stats", "stats.json"]) == 0
    pages = (ROOT / "docs/counters.md").read_text()
    assert [name for name in (*stats(), *stats()["streams"][0]) if f"`{name}`" not in pages] == []


@pytest.mark.parametrize("command", ["send", "relay"])
def test_every_flag_is_documented(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+[a-z](?![\w-])", capsys.readouterr().out)) - {"--help"}
    page = (ROOT / "docs/relay.md").read_text()
    assert [flag for flag in flags if not re.search(f"`{flag}[ `]", page)] == []


def test_a_terminal_gets_one_line_that_rewrites_itself():
    ours, theirs = pty.openpty()
    command = [*PLC, "relay", "--from", "tcp://:0", "--to", "out.wav"]
    with subprocess.Popen(command, stderr=theirs) as child, open(ours, "rb", 0) as screen:
        os.close(theirs)
        try:
            shown = b""
            while shown.count(b"0 streams") < 2:
                shown += screen.read(1000)
        finally:
            child.terminate()
    assert shown.count(b"\n") == 1 and shown.count(b"\r\x1b[K0 streams") == 2 and b"{" not in shown


def test_raw_pcm_goes_in_through_one_pipe_and_out_through_another():
    data = pcm.encode(chord(0.31, 16000, 2), "s16le")
    words = ("--from", "tcp://:0", "--to", "-", "--once", "--delay-ms", 600)
    with relay_process(*words, stdout=subprocess.PIPE) as relay:
        send = ["send", "-", "--rate", "16000", "--channels", "2", "--to", relay.ready()["from"]]
        subprocess.run([*PLC, *send], input=data, check=True, timeout=START_S)
        assert relay.child.communicate(timeout=START_S)[0] == data
        relay.wait()


def test_a_codec_that_cannot_be_decoded_is_named_and_fails_the_run():
    with relay_process("--from", "rtp://:0", "--to", "out.wav") as relay, Peer() as peer:
        url = relay.ready()["from"]
        for k in range(3):
            peer.send(header.RtpPacket(18, k, k * 160, 1, bytes(20)), url)
        assert "G729" in wait_for(lambda: relay.events("notice"))[0]["message"]
        relay.stop(allowed=(1,))
    assert stats()["dropped"] == {"unsupported": 3} and not Path("out.wav").exists()


def test_a_worker_that_dies_is_replaced_and_the_other_ones_calls_go_on():
    clip("in.wav", 120)
    stop = threading.Event()
    words = ("--from", "rtp://:0", "--multi", "--workers", 2, "--max-streams", 2)
    with Peer() as peer, relay_process(*words, "--to", peer.url) as relay:
        ready = relay.ready()

        def sent(ssrc):
            return [packet for packet in peer.packets if packet.ssrc == ssrc]

        with ThreadPoolExecutor() as pool:
            try:
                for ssrc in (1, 2, 3):
                    pool.submit(send_file, "in.wav", ready["from"], stream_id=ssrc, stop=stop)
                    wait_for(lambda ssrc=ssrc: sent(ssrc) or latest(relay)["dropped"])
                os.kill(ready["workers"][0], signal.SIGKILL)
                wait_for(lambda: len(relay.events("notice")) == 2)
                refusal, notice = (each["message"] for each in relay.events("notice"))
                before = len(peer.packets)
                wait_for(lambda: len({p.ssrc for p in peer.packets[before + 20 :]}) == 2)
                os.kill(int(re.search(r"died; (\d+) replaces", notice)[1]), 0)  # it exists
            finally:
                stop.set()
        relay.stop()
    assert set(np.diff([packet.sequence for packet in sent(2)]) % 2**16) == {1}
    assert "0x00000003" in refusal and "--max-streams" in refusal
    assert len(sent(1)) > 10 and not sent(3)
    assert stats()["dropped"]["worker_deaths"] == 1 and stats()["dropped"]["over_capacity"] > 0


def test_a_hundred_thousand_bad_datagrams_neither_stop_a_stream_nor_grow_memory():
    need(sys.platform == "linux", "Linux's /proc")
    draw, payload = random.Random(0), pcm.encode(chord(40), "pcmu")
    words = ("--from", "rtp://:0", "--multi", "--to", "{stream}.wav")
    with relay_process(*words) as relay, Peer() as good, Peer() as noisy:
        url, sizes_kb = relay.ready()["from"], []
        for k in range(2000):
            good.send(header.RtpPacket(0, k, k * 160, 1, payload[k * 160 :][:160]), url)
            for _ in range(50):  # half of them pass for PCMU from a new sender
                noisy.send(draw.choice((b"", b"\x80\0")) + draw.randbytes(draw.randrange(200)), url)
            wait_for_empty_queue(url)
            if k in (500, 1999):
                status = Path(f"/proc/{relay.child.pid}/status").read_text()
                sizes_kb.append(int(re.search(r"VmRSS:\s+(\d+)", status)[1]))
        relay.stop()
    assert sizes_kb[1] - sizes_kb[0] < 4000
    assert sum(stats()["dropped"].values()) > 95_000 and len(stats()["streams"]) == 1
    np.testing.assert_array_equal(read("0x00000001.wav"), pcm.decode(payload, "pcmu", 1))


def wait_for_empty_queue(url):
    """Keeps the kernel from dropping datagrams, so that the relay has to read every one."""
    waiting = re.compile(rf"0100007F:{int(url.rpartition(':')[2]):04X} \S+ \S+ \w+:0*[1-9A-F]")
    while waiting.search(Path("/proc/net/udp").read_text()):
        time.sleep(0.0005)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("send missing.wav --to {free}", "does not exist"),
        ("send in.wav --to {free} --wait 0.1", "no receiver came"),
        ("send in.wav --to {free} --loss 10", "0.1 for 10%"),
        ("send in.wav --to {free} --burst 3", "--loss too"),
        ("send in.wav --to {free} --packet-ms 500", "1 to 200"),
        ("send in.wav --to {busy} --to-listen", "already in use"),
        ("send in.wav --to udp://127.0.0.1:1", "rtp://HOST:PORT"),
        ("send in.wav --to out.wav", "cannot send to"),
        ("send - --to {free}", "--rate"),
        ("send in.wav --to {free} --server-key x.key", "--key"),
        ("relay --from {busy} --to out.wav", "already in use"),
        ("relay --from tcp://:0 --to out.wav --metrics {busy_port}", "already in use"),
        ("relay --from tcp://localhost --to out.wav", "no valid port"),
        ("relay --from {free} --to {free}", "feed itself"),
        ("relay --from tcp://:0 --to nowhere/out.wav", "folder does not exist"),
        ("relay --from tcp://:0 --to out.txt", "audio type"),
        ("relay --from tcp://:0 --to out.wav --stats nowhere/s.json", "folder does not exist"),
        ("relay --from tcp://:0 --to out.wav --stats out.wav", "different files"),
        ("relay --from in.wav --to in.wav", "overwrite the input"),
        ("relay --from tcp://:0 --to out.wav --multi", "{stream}"),
        ("relay --from tcp://:0 --to out.wav --workers 2", "add --multi"),
        ("relay --from tcp://:0 --to out.wav --delay-ms -1", "0 to 2000"),
        ("relay --from tcp://:0 --to reply", "rtp://"),
        ("relay --from rtp://:0 --to reply --codec f32le", "cannot carry"),
        ("relay --from rtp://:0 --to reply --payload-type 96", "96=L16/48000/2"),
        ("relay --from rtp://:0 --to reply --key k --allow a", "there is none"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(capfd, command, words):
    clip("in.wav", 0.1)
    with relaying("--from", "tcp://:0", "--to", "other.wav") as other:
        busy, free = other.source_url, f"tcp://:{free_port()}"
        assert main(command.format(busy=busy, busy_port=busy[16:], free=free).split()) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert words in line and os.listdir() == ["in.wav"]


@pytest.mark.parametrize("command", ["relay --from tcp://:0 --to speaker", "send mic --to ipc://s"])
def test_without_portaudio_only_the_devices_are_refused(tmp_path, monkeypatch, capfd, command):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    assert main(command.split()) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert "libportaudio2" in line
    clip("in.wav", 0.1)
    assert main(["relay", "--from", "in.wav", "--to", "out.wav"]) == 0


def test_a_recording_that_outgrows_its_file_goes_on_in_the_next(monkeypatch):
    audio = clip("in.wav", 1)
    monkeypatch.setattr("plc.relay.io.file_sink.MAX_FILE_BYTES", 6400)
    assert main(["relay", "--from", "in.wav", "--to", "out.wav"]) == 0
    parts = [read(name) for name in ("out.wav", "out.2.wav", "out.3.wav")]
    np.testing.assert_array_equal(np.concatenate(parts), audio)


def test_a_write_that_fails_leaves_the_old_file_as_it_was_and_keeps_the_audio(monkeypatch, capfd):
    audio = clip("in.wav", 4)
    Path("out.wav").write_text("precious")
    write, calls = AudioWriter.write, itertools.count()

    def fail_once(self, block):
        if next(calls) == 3:
            raise TransportError("the disk is full")
        write(self, block)

    monkeypatch.setattr(AudioWriter, "write", fail_once)
    assert main(["relay", "--from", "in.wav", "--to", "out.wav", "--quiet"]) == 1
    assert (
        capfd.readouterr().err == "plc relay: the disk is full. The audio so far is in out.2.wav\n"
    )
    assert Path("out.wav").read_text() == "precious" and len(os.listdir()) == 3
    kept = read("out.2.wav")
    assert len(kept) > 4000
    np.testing.assert_array_equal(kept, audio[: len(kept)])
