"""Full disks, crashes, stalled readers and restarts: each costs the least it can, and says so."""

import json
import os
import resource
import signal
import subprocess
import time
import wave
from pathlib import Path

import numpy as np
import pytest

from plc.cli.main import main
from tests.relay.rig import Peer, chord, clip, plc_process, read, relaying, send_file, wait_for
from tests.support import need_program
from transports.codecs import pcm
from transports.rtp import header

PAYLOAD = pcm.encode(chord(8), "pcmu")
AUDIO = pcm.decode(PAYLOAD, "pcmu", 1)
RECORD = ("--from", "rtp://:0", "--multi", "--to", "call-{stream}.wav")


pytestmark = pytest.mark.usefixtures("scratch")


def talk(peer, url, ssrc, packets, payload_type=0):
    for k in packets:
        peer.send(header.RtpPacket(payload_type, k, k * 160, ssrc, PAYLOAD[k * 160 :][:160]), url)


def relay_process(*words, **options):
    return plc_process(Path("log"), "relay", "--stats", "stats.json", *words, **options)


def notices(relay):
    return [each["message"] for each in relay.events("notice")]


def stats():
    return json.loads(Path("stats.json").read_text())


def test_a_full_file_and_a_want_of_descriptors_end_those_calls_alone():
    with relay_process(*RECORD) as relay, Peer() as peer:
        url, pid = relay.ready()["from"], relay.child.pid
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (40_000, 40_000))
        talk(peer, url, 2, range(50))
        talk(peer, url, 1, range(200))
        wait_for(lambda: notices(relay) and Path("partial-call-0x00000002.wav").exists())
        soft, hard = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, hard))
        talk(peer, url, 3, range(50))
        wait_for(lambda: len(notices(relay)) == 2)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (soft, hard))
        talk(peer, url, 1, range(200, 220))
        talk(peer, url, 2, range(50, 100))
        wait_for(lambda: os.path.getsize("partial-call-0x00000002.wav") > 32_000)
        relay.stop()
    full, refused = notices(relay)
    assert "0x00000001" in full and "too large" in full and "call-0x00000001.wav" in full
    assert "0x00000003" in refused and "ulimit -n" in refused
    kept = read("call-0x00000001.wav")
    assert len(kept) > 15_000
    np.testing.assert_array_equal(kept, AUDIO[: len(kept)])
    np.testing.assert_array_equal(read("call-0x00000002.wav"), AUDIO[:16_000])
    assert stats()["dropped"] == {"failed_calls": 2, "unsent": 20}
    assert len(stats()["streams"]) == 3 and not list(Path().glob("*partial*"))


def test_a_format_that_the_file_type_cannot_take_ends_that_call_alone():
    words = ("--from", "rtp://:0", "--multi", "--to", "{stream}.opus", "--idle-exit", 0.3)
    with relaying(*words) as relay, Peer() as peer:
        talk(peer, relay.source_url, 1, range(50))
        for k in range(20):  # Opus has no 44.1 kHz
            peer.send(header.RtpPacket(11, k, k * 80, 2, bytes(160)), relay.source_url)
    [notice] = relay.notices
    assert "0x00000002" in notice and "44100 Hz" in notice and "partial" not in notice
    assert os.listdir() == ["0x00000001.opus"] and len(read("0x00000001.opus")) == 8000


def test_a_stream_name_never_overwrites_an_earlier_recording():
    Path("partial-call-0x00000001.2.wav").write_text("what a crash left")
    for packets in (200, 50):
        with relaying(*RECORD, "--idle-exit", 0.2) as relay, Peer() as peer:
            talk(peer, relay.source_url, 1, range(packets))
    np.testing.assert_array_equal(read("call-0x00000001.wav"), AUDIO[:32_000])
    np.testing.assert_array_equal(read("call-0x00000001.3.wav"), AUDIO[:8000])
    assert Path("partial-call-0x00000001.2.wav").read_text() == "what a crash left"


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (("--from", "rtp://:0", "--to", "out.wav"), "partial-0x00000001-out.wav"),
        ((*RECORD, "--workers", 2), "partial-call-0x00000001.wav"),
    ],
    ids=["relay", "worker"],
)
def test_a_recording_survives_sigkill(words, name):
    with relay_process(*words) as relay, Peer() as peer:
        ready = relay.ready()
        talk(peer, ready["from"], 1, range(150))
        wait_for(lambda: os.path.exists(name) and os.path.getsize(name) > 48_000)
        for pid in ready["workers"] or [relay.child.pid]:
            os.kill(pid, signal.SIGKILL)
    with wave.open(name) as file:
        kept = file.readframes(10**6)
    assert len(kept) >= 2 * 16_000 and kept == pcm.encode(AUDIO, "s16le")[: len(kept)]
    by_sox = subprocess.check_output([need_program("sox"), name, "-t", "s16", "-"])
    assert by_sox == kept


def test_a_stream_that_expired_and_comes_back_starts_the_next_file():
    with (
        relaying("--from", "rtp://:0", "--to", "out.wav", "--expire", 0.3) as relay,
        Peer() as peer,
    ):
        for count, packets in enumerate((range(50), range(100, 150)), 1):
            talk(peer, relay.source_url, 1, packets)
            wait_for(lambda count=count: relay.report()["streams_ended"] == count)
    np.testing.assert_array_equal(read("out.wav"), AUDIO[:8000])
    np.testing.assert_array_equal(read("out.2.wav"), AUDIO[16_000:24_000])


def test_unrelated_streams_are_not_joined_in_one_file_without_a_notice():
    clip("in.wav", 0.1)
    with relaying("--from", "tcp://:0", "--to", "out.wav") as relay:
        for count in (1, 2):
            send_file("in.wav", relay.source_url, stream_id=count)
            wait_for(lambda count=count: relay.report()["streams_ended"] == count)
    [notice] = relay.notices
    assert "0x00000002 follows" in notice and len(read("out.wav")) == 1600


@pytest.mark.parametrize("source", ["in.wav", "tcp://:0"], ids=["file", "live"])
def test_a_pipe_that_nobody_reads_does_not_keep_sigterm_from_ending_the_relay(source):
    clip("in.wav", 3, 96_000, 8)
    with relay_process("--from", source, "--to", "-", stdout=subprocess.PIPE) as relay:
        url = relay.ready()["from"]
        if source != "in.wav":
            send_file("in.wav", url, 1920, paced=False)
            wait_for(lambda: any("stopped reading" in each for each in notices(relay)))
        wait_for(lambda: notices(relay))
        time.sleep(0.3)
        relay.stop(signal.SIGTERM)
    assert any("stopped reading" in each for each in notices(relay))
    assert stats()["dropped"]["unsent"] > 0 < stats()["totals"]["blocks_sent"]


def test_a_slow_reader_of_a_pipe_gets_everything_from_a_file():
    audio = clip("in.wav", 1.5, 96_000, 8)
    with relay_process("--from", "in.wav", "--to", "-", stdout=subprocess.PIPE) as relay:
        relay.ready()
        time.sleep(1.5)
        assert relay.child.stdout.read() == pcm.encode(audio, "s16le")
        relay.wait()


def test_calls_past_the_limit_are_named_also_when_quiet(capfd):
    from tests.relay.test_captures import write_capture

    write_capture("three.pcap", {1: 0, 2: 0.1, 3: 0.2})
    words = "relay --from three.pcap --multi --to {stream}.wav --max-streams 1 --quiet"
    assert main(words.split()) == 0
    said = [json.loads(line)["message"] for line in capfd.readouterr().err.splitlines()]
    assert [each.split()[1] for each in said] == ["0x00000002", "0x00000003"]
    assert all("--max-streams" in each for each in said)


def test_a_run_that_could_play_nothing_fails_and_says_why():
    with relaying("--from", "rtp://:0", "--to", "out.wav") as relay, Peer() as peer:
        for k in range(20):  # half a sample too many
            peer.send(header.RtpPacket(11, k, k * 80, 1, bytes(161)), relay.source_url)
        wait_for(lambda: relay.report()["dropped"] == {"malformed": 20})
    with pytest.raises(Exception, match=r"no audio was written.*20 malformed"):
        relay.give_verdict()
