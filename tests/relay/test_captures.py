import csv
import json
import random
import re
import socket
import struct
import sys

import numpy as np
import pytest

from plc.cli.main import main
from tests.capture.tap import read_datagrams
from tests.relay.rig import LOOPBACK, Peer, chord, read
from tests.support import need_module, shared
from transports.codecs import pcm
from transports.errors import TransportError
from transports.rtp import header

L16 = ("--payload-type", "98=L16/48000/2")


@pytest.fixture(autouse=True)
def _needs(scratch):
    need_module("dpkt")


def relay(capture, *flags, to="out.wav"):
    words = ["relay", "--from", capture, "--to", to, "--stats", "stats.json", "--quiet", *flags]
    if main(list(map(str, words))):
        return None
    with open("stats.json") as file:
        return json.load(file)


def real(name):
    return shared(f"corpus/captures/{name}")


@pytest.mark.parametrize(
    ("name", "flags", "keys"),
    [
        ("ebu_l16_48k_stereo_1ms.pcap", L16, ""),
        ("linphone_pcma_congested.pcapng", ("--quality", "low"), ""),
        ("linphone_pcmu_clean.pcap", (), ""),
        ("sipp_dtmf_2833_1.pcap", (), "1"),
        ("sipp_dtmf_2833_pound.pcap", (), "#"),
    ],
)
def test_a_real_capture_plays_with_the_counters_of_its_manifest(name, flags, keys):
    with real("MANIFEST.tsv").open() as file:
        row = next(row for row in csv.DictReader(file, delimiter="\t") if row["file"] == name)
    said = dict(re.findall(r"(ssrc|packets|missing|duplicate|reordered) (\w+)", row["streams"]))
    [stream] = relay(real(name), *flags)["streams"]
    ours = "stream_id packets_received packets_lost packets_duplicated packets_reordered"
    assert [stream[counter] for counter in ours.split()] == [int(n, 0) for n in said.values()]
    assert stream["dtmf"] == keys
    if not keys:
        seconds = len(read("out.wav")) / int(row["rate_hz"])
        assert seconds == pytest.approx(float(row["duration_s"]), abs=0.5)


@pytest.mark.parametrize(
    ("name", "flags", "encoding", "channels"),
    [("linphone_pcmu_clean.pcap", (), "pcmu", 1), ("ebu_l16_48k_stereo_1ms.pcap", L16, "s16be", 2)],
)
def test_with_a_fixed_delay_a_clean_capture_gives_exactly_its_audio(
    name, flags, encoding, channels
):
    relay(real(name), "--delay-ms", 120, *flags)
    payload = b"".join(header.parse(d.data).payload for d in read_datagrams(real(name)))
    np.testing.assert_array_equal(read("out.wav"), pcm.decode(payload, encoding, channels))


def test_the_opus_capture_is_refused_in_one_line_until_its_type_is_named(capfd, tmp_path):
    capture = real("linphone_opus_jitter.pcapng")
    assert relay(capture) is None
    [line] = capfd.readouterr().err.splitlines()
    assert "--payload-type 124=opus" in line and not list(tmp_path.iterdir())
    [stream] = relay(capture, "--payload-type", "124=opus/48000/2", "--no-pace")["streams"]
    assert (stream["packets_received"], stream["packets_lost"]) == (7108, 24)
    assert len(read("out.wav")) == pytest.approx((7108 + 24) * 960, rel=0.01)


def test_a_capture_of_dtmf_alone_reaches_an_rtp_sink():
    with Peer() as peer:
        relay(real("sipp_dtmf_2833_pound.pcap"), to=peer.url)
    assert [packet.payload[0] for packet in peer.packets] == [11] * 10
    assert len({packet.timestamp for packet in peer.packets}) == 1


def ip_packet(payload, version, port):
    udp = struct.pack(">HHHH", port, 5004, 8 + len(payload), 0) + payload
    if version == 6:
        return struct.pack(">IHBB", 6 << 28, len(udp), 17, 64) + (bytes(15) + b"\1") * 2 + udp
    ip_header = struct.pack(">BBHIBBH", 0x45, 0, 20 + len(udp), 0, 64, 17, 0)
    return ip_header + socket.inet_aton(LOOPBACK) * 2 + udp


LINKS = {
    "Ethernet": (1, lambda kind: bytes(12) + kind),
    "VLAN": (1, lambda kind: bytes(12) + b"\x81\0\0\5" + kind),
    "two VLANs": (1, lambda kind: bytes(12) + b"\x88\xa8\0\5\x81\0\0\6" + kind),
    "cooked": (113, lambda kind: bytes(14) + kind),
    "cooked v2": (276, lambda kind: kind + bytes(18)),
    "loopback": (0, lambda kind: b"\2\0\0\0"),
    "raw": (101, lambda kind: b""),
}


def write_capture(path, starts_s, link="Ethernet", version=4):
    """Half a second of PCMA for each SSRC in `starts_s`, among other traffic."""
    import dpkt

    link_type, link_header = LINKS[link]
    payload = pcm.encode(chord(0.5), "pcma")
    datagrams = [(0.0, b"\x80\x00 looks like RTP, but comes once", 53), (0.1, b"INVITE", 5060)]
    for ssrc, start_s in starts_s.items():
        for k in range(25):
            packet = header.RtpPacket(8, k, k * 160, ssrc, payload[k * 160 :][:160])
            datagrams.append((start_s + k / 50, header.serialise(packet), 4000 + ssrc))
    with open(path, "wb") as file:
        writer = (dpkt.pcapng if path.endswith("ng") else dpkt.pcap).Writer(
            file, linktype=link_type
        )
        for time_s, data, port in sorted(datagrams):
            frame = link_header(b"\x86\xdd" if version == 6 else b"\x08\0") + ip_packet(
                data, version, port
            )
            writer.writepkt(frame, 1e9 + time_s)
    return pcm.decode(payload, "pcma", 1)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("version", "path"), [(4, "call.pcapng"), (6, "call.pcap")])
def test_every_link_layer_and_ip_version_is_read(link, version, path):
    audio = write_capture(path, {1: 0}, link, version)
    relay(path)
    np.testing.assert_array_equal(read("out.wav"), audio)


def test_streams_at_once_are_listed_chosen_or_written_to_a_file_each(capfd):
    audio = write_capture("two.pcap", {1: 0, 2: 0.2})
    assert relay("two.pcap") is None
    assert re.search("0x00000001.*25 packets.*0x00000002.*--multi", capfd.readouterr().err)
    assert [each["stream_id"] for each in relay("two.pcap", "--stream", "0x2")["streams"]] == [2]
    relay("two.pcap", "--multi", to="call-{stream}.wav")
    for name in ("call-0x00000001.wav", "call-0x00000002.wav"):
        np.testing.assert_array_equal(read(name), audio)


def test_streams_a_year_apart_play_one_after_the_other():
    audio = write_capture("apart.pcap", {1: 0, 2: 3e7})
    relay("apart.pcap")
    np.testing.assert_array_equal(read("out.wav"), np.r_[audio, audio])


@pytest.mark.parametrize("path", ["cut.pcap", "cut.pcapng"])
def test_a_damaged_capture_is_read_as_far_as_it_goes_or_refused(tmp_path, path):
    audio = write_capture(path, {1: 0})
    whole = (tmp_path / path).read_bytes()
    (tmp_path / path).write_bytes(whole[:-100])
    assert relay(path)["dropped"]["truncated"] == 1
    np.testing.assert_array_equal(read("out.wav"), audio[:-160])
    draw, refused = random.Random(0), 0
    for _ in range(600):
        data = bytearray(whole[:900])
        for _ in range(6):
            data[draw.randrange(len(data))] = draw.randrange(256)
        (tmp_path / path).write_bytes(data)
        try:
            assert len(read_datagrams(path)) < 10
        except TransportError:
            refused += 1
    assert 0 < refused < 300


def test_reading_a_capture_needs_no_extra(monkeypatch):
    audio = write_capture("call.pcap", {1: 0})
    monkeypatch.setitem(sys.modules, "dpkt", None)
    relay("call.pcap")
    np.testing.assert_array_equal(read("out.wav"), audio)
