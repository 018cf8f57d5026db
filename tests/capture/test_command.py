"""`plc calls`: its table and its counts."""

import json
import os
import random
import re
import subprocess
from pathlib import Path

import pytest

from plc.cli.main import main
from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, calls, rtp, sdp, setup, voice
from tests.capture.test_taps import TUNNELS
from tests.support import PLC, need_program, shared

PAYLOADS = voice(4)[0]


def rough(packets, seed, loss=0.05, jitter_s=0.05, copies=0):
    """The first and last packets stay in place, since tshark counts from and to them."""
    draw = random.Random(seed)
    kept = [(at + jitter_s * draw.random(), p) for at, p in packets[1:-5] if draw.random() > loss]
    return [packets[0], *kept, *draw.sample(kept, copies), *packets[-5:]]


def tshark(path):
    words = [need_program("tshark"), "-n", "-q", "-r", path, "-o", "rtp.heuristic_rtp:TRUE"]
    text = subprocess.run([*words, "-z", "rtp,streams"], capture_output=True, text=True, check=True)
    row = r"(\S+) +(\d+) +(\S+) +(\d+) (0x\w+) .*? (\d+) +(-?\d+) \(.*\)(?: +\S+){4} +(\S+) +(\S+)"
    return {
        (f"{host}:{port}", f"{to}:{to_port}", int(ssrc, 16)): [float(each) for each in numbers]
        for host, port, to, to_port, ssrc, *numbers in re.findall(row, text.stdout)
    }


def assert_agrees_with_tshark(path, count, untimed=()):
    theirs = tshark(path)
    streams = [stream for call in calls(path) for stream in call["streams"]]
    assert len(streams) == len(theirs) == count
    for ours in streams:
        packets, lost, *jitters = theirs[ours["address"], ours["destination"], ours["stream_id"]]
        assert ours["packets_received"] == packets
        assert ours["packets_lost"] - ours["packets_duplicated"] == lost
        if ours["stream_id"] not in untimed:
            ours_ms = [ours["mean_jitter_ms"], ours["max_jitter_ms"]]
            assert ours_ms == pytest.approx(jitters, rel=0.01, abs=0.002)


def test_the_counts_agree_with_tshark():
    draw = random.Random(0)
    cipher = [draw.randbytes(170) for _ in range(200)]
    packets = setup(
        "one", sdp(ALICE, "96 telephone-event/8000"), sdp(BOB, "96 telephone-event/8000")
    )
    packets += rough(rtp(PAYLOADS, first=65_450), 1, jitter_s=0.015)
    packets += rough(tap.with_key(rtp(PAYLOADS, BOB, ALICE, ssrc=2), 50, 3, 96), 2, copies=4)
    packets += rough(rtp([bytes(20)] * 200, CAROL, (BOB[0], 5010), kind=18, ssrc=3), 3, 0.3, 0.015)
    packets += rough(rtp(cipher, CAROL, (BOB[0], 5020), ssrc=4), 4, jitter_s=0.015)
    packets += rough(rtp(PAYLOADS, CAROL, (BOB[0], 5030), kind=120, ssrc=5), 5)
    assert_agrees_with_tshark(tap.write(packets), 5, untimed=(2, 5))


def test_tshark_finds_the_same_streams_in_these_tunnels():
    names = [name for name in TUNNELS if name != "VXLAN on any port"]
    frames = [
        (at, TUNNELS[name](packet))
        for k, name in enumerate(names)
        for at, packet in rtp(PAYLOADS[:10], (ALICE[0], 20000 + 2 * k), ssrc=k + 1)
    ]
    assert_agrees_with_tshark(tap.write(frames, lambda frame: frame), len(names))


def test_the_counts_of_a_real_capture_agree_with_tshark():
    assert_agrees_with_tshark(shared("corpus/captures/linphone_pcma_congested.pcapng"), 1)


def test_the_table_and_the_json(capfd):
    packets = tap.with_key(rtp(PAYLOADS), 100, 11)
    del packets[150], packets[20:23]
    packets += setup("a84b@a.example", sdp(ALICE), sdp(BOB))
    packets += rtp([bytes(20)] * 100, BOB, ALICE, 1.0, kind=18, ssrc=0xB0B)
    [call] = calls(tap.write(packets))
    said = capfd.readouterr()
    assert [" ".join(line.split()) for line in said.out.splitlines()] == [
        "From To SSRC Codec Packets Lost Bursts Jitter ms Worst Keys",
        "Call 1 2023-11-14 22:13:20 UTC 0:04.0 a84b@a.example "
        "<sip:alice@a.example> to <sip:bob@b.example>",
        "192.0.2.1:4000 192.0.2.2:5000 0x00000001 PCMU 196 4 (2.0%) 2 0.0 0.0 #",
        "192.0.2.2:5000 192.0.2.1:4000 0x00000b0b G729 100 0 0 0.0 0.0",
    ]
    assert "G729, which cannot be decoded" in said.err
    assert (call["start"], call["start_s"], call["duration_s"]) == (
        "2023-11-14T22:13:20.000Z",
        0.2,
        3.98,
    )
    first, second = call["streams"]
    names = ("packets_received", "packets_lost", "loss_bursts", "longest_burst", "dtmf", "encoding")
    assert [first[name] for name in names] == [196, 4, 2, 3, "#", "pcmu"]
    assert (second["packets_undecoded"], second["start_s"], second["encoding"]) == (100, 1.0, None)


def test_headers_alone_are_still_counted(capfd):
    packets = rtp(PAYLOADS)
    del packets[20:23]
    [call] = calls(tap.write(packets, snap=60), "--out", "out")
    names = ("packets_received", "packets_lost", "packets_undecoded", "codec")
    assert [call["streams"][0][name] for name in names] == [197, 3, 197, "PCMU"]
    assert "snap length of 60 bytes" in capfd.readouterr().err and call["file"] is None


def test_without_sip_opposite_directions_are_paired():
    short, elsewhere = PAYLOADS[:20], (BOB[0], 5002)
    packets = rtp(short) + rtp(short, BOB, ALICE, 0.1, ssrc=2) + rtp(short, start_s=1, ssrc=3)
    packets += rtp(short, CAROL, elsewhere, 0.05, ssrc=4)
    packets += rtp(short, (BOB[0], 7000), (CAROL[0], 7002), 0.2, ssrc=5)
    packets += rtp(short, CAROL, ALICE, 0.3, ssrc=6) + rtp(short, start_s=100, ssrc=7)
    found = [
        [(s["stream_id"], s["channel"]) for s in c["streams"]] for c in calls(tap.write(packets))
    ]
    assert found == [[(1, 1), (2, 2), (3, 1)], [(4, 1), (5, 2)], [(6, 1)], [(7, 1)]]


def test_a_wrong_rate_is_noticed(capfd):
    calls(tap.write(rtp(voice(3, "s16be")[0], kind=11)))
    assert "about 8000 Hz, but its payload type is L16/44100" in capfd.readouterr().err


def test_the_captures_text_stays_text_in_the_terminal_and_in_file_names(capfd):
    ids = ["../../x/\x1b[2J$(id)`id`;*", "../../X/\x1b[2J$(id)`id`;*", "é" * 400, ".."]
    packets = []
    for k, call_id in enumerate(ids):
        here = (ALICE[0], 4000 + 2 * k)
        packets += setup(call_id, sdp(here), "", caller='"\x1b]0;hi\x07\u202e" <sip:a>')
        packets += rtp(PAYLOADS[:5], here, ssrc=k)
    found = calls(tap.write(packets + setup("\x1b[1m", sdp(CAROL), "")), "--out", "out")
    assert [call["call_id"] for call in found] == [each[:256] for each in ids]
    assert "".join(capfd.readouterr()).replace("\n", "").isprintable()
    names = ["call-001-x_2J_id_id.wav", "call-002-X_2J_id_id.wav", "call-003.wav", "call-004.wav"]
    assert sorted(os.listdir("out")) == [*names, "index.html"]
    assert sorted(os.listdir()) == ["call.pcap", "calls.json", "out"]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("absent.pcap", "does not exist"),
        ("text.pcap --out out", "is not a capture"),
        ("sip.pcap --out out", "no RTP for these SIP calls: one"),
        ("call.pcap --json call.pcap", "would overwrite the input"),
        ("call.pcap --json absent/calls.json", "folder does not exist"),
        ("call.pcap --out call.pcap", "is a file"),
        ("call.pcap --out out --json out/index.html", "another name"),
        ("call.pcap --payload-type 96", "cannot read the payload type"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(capfd, words, said):
    tap.write(rtp(PAYLOADS))
    tap.write(setup("one", sdp(ALICE), sdp(BOB)), path="sip.pcap")
    Path("text.pcap").write_text("No. Time Source Destination Protocol")
    assert main(["calls", *words.split()]) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert said in line
    assert sorted(os.listdir()) == ["call.pcap", "sip.pcap", "text.pcap"]


def test_a_closed_pipe_does_not_stop_the_files():
    reading, writing = os.pipe()
    os.close(reading)
    words = ["calls", tap.write(rtp(PAYLOADS)), "--json", "calls.json"]
    result = subprocess.run([*PLC, *words], stdout=writing, stderr=subprocess.PIPE, timeout=180)
    os.close(writing)
    assert (result.returncode, result.stderr) == (0, b"")
    assert len(json.loads(Path("calls.json").read_text())["calls"]) == 1
