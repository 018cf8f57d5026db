"""Captures as taps make them, played by the relay."""

import gzip
import os
import random
import struct
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from tests.capture import tap
from tests.capture.tap import ALICE, BOB, IPV4, ethernet, ip, read_datagrams, rtp, udp, voice
from tests.relay.rig import read
from tests.relay.test_captures import relay
from transports.errors import TransportError

PAYLOADS, AUDIO = voice(0.4)
PACKETS = rtp(PAYLOADS)


def over_ip(protocol, body, hosts=("10.0.0.1", "10.0.0.2")):
    return ethernet(ip(*hosts, protocol, body))


def over_udp(port, body):
    return ethernet(udp(("10.0.0.1", 50000), ("10.0.0.2", port), body))


def pppoe(packet):
    return b"\x11\0\0\1" + struct.pack(">H", len(packet) + 2) + b"\0\x21" + packet


VXLAN, LABEL, LAST_LABEL = b"\x08\0\0\0\0\0\7\0", b"\0\1\0\x40", b"\0\1\1\x40"
TUNNELS = {
    "VXLAN": lambda p: over_udp(4789, VXLAN + ethernet(p)),
    "VXLAN on any port": lambda p: over_udp(250, VXLAN + ethernet(p)),
    "VXLAN with a policy": lambda p: over_udp(4789, b"\x88\0\0\5" + VXLAN[4:] + ethernet(p)),
    "VXLAN twice": lambda p: over_udp(4789, VXLAN + over_udp(4789, VXLAN + ethernet(p))),
    "Geneve": lambda p: over_udp(6081, b"\1\0\x65\x58\0\0\7\0" + bytes(4) + ethernet(p)),
    "GTP": lambda p: over_udp(2152, b"\x30\xff" + struct.pack(">HI", len(p), 1) + p),
    "GTP of 5G": lambda p: over_udp(
        2152, b"\x34\xff" + struct.pack(">HI", len(p) + 8, 1) + b"\0\0\0\x85\1\0\1\0" + p
    ),
    "TZSP": lambda p: over_udp(37008, b"\1\0\0\1\0\x0a\1\1\1" + ethernet(p)),
    "GRE": lambda p: over_ip(47, b"\0\0" + IPV4 + p),
    "GRE with all fields": lambda p: over_ip(47, b"\xb0\0\x65\x58" + bytes(12) + ethernet(p)),
    "GRE over IPv6": lambda p: over_ip(47, b"\0\0" + IPV4 + p, ("2001:db8::1", "2001:db8::2")),
    "ERSPAN I": lambda p: over_ip(47, b"\0\0\x88\xbe" + ethernet(p)),
    "ERSPAN II": lambda p: over_ip(
        47, b"\x10\0\x88\xbe" + bytes(4) + b"\x10" + bytes(7) + ethernet(p)
    ),
    "ERSPAN III": lambda p: over_ip(
        47, b"\x10\0\x22\xeb" + bytes(4) + b"\x20" + bytes(11) + ethernet(p)
    ),
    "ERSPAN III with more": lambda p: over_ip(
        47, b"\0\0\x22\xeb\x20" + bytes(10) + b"\1" + bytes(8) + ethernet(p)
    ),
    "IP in IP": lambda p: over_ip(4, p),
    "PPPoE": lambda p: ethernet(pppoe(p), b"\x88\x64"),
    "PPPoE in a VLAN": lambda p: ethernet(b"\0\7\x88\x64" + pppoe(p), b"\x81\0"),
    "MPLS": lambda p: ethernet(LABEL + LAST_LABEL + p, b"\x88\x47"),
    "a pseudowire": lambda p: ethernet(LAST_LABEL + bytes(4) + ethernet(p), b"\x88\x47"),
    "a frame with its checksum": lambda p: ethernet(p) + b"FCS!",
}


def assert_plays(path, audio=AUDIO, *flags):
    stats = relay(path, *flags)
    np.testing.assert_array_equal(read("out.wav")[:, 0], audio)
    return stats


@pytest.mark.parametrize("name", TUNNELS)
def test_the_call_inside_a_tunnel_is_played(name):
    [stream] = assert_plays(tap.write(PACKETS, TUNNELS[name]))["streams"]
    assert stream["address"] == "192.0.2.1:4000"


@pytest.mark.parametrize("port", [4789, 6081, 2152, 37008])
def test_rtp_on_a_tunnels_port_is_still_rtp(port):
    assert_plays(tap.write(rtp(PAYLOADS, destination=(BOB[0], port))))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("ticks_hz", [10**6, 10**9])
def test_each_kind_of_pcap_has_its_times(order, ticks_hz):
    found = read_datagrams(tap.write(PACKETS, order=order, ticks_hz=ticks_hz))
    assert [each.time_s for each in found] == pytest.approx([at for at, _ in PACKETS])


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def section(order, interfaces, frames):
    """An interface is a link type, its resolution's code, and an offset in seconds."""
    blocks = [block(order, 0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link, code, offset_s in interfaces:
        fields = (link, 0, 9, 1, code, 14, 8, offset_s)
        blocks.append(block(order, 1, struct.pack(order + "H2xIHHB3xHHq4x", *fields)))
    for number, time_s, frame in frames:
        _, code, offset_s = interfaces[number]
        ticks_hz = 2 ** (code - 128) if code > 127 else 10**code
        ticks = (tap.EPOCH_S - offset_s) * ticks_hz + round(time_s * ticks_hz)
        head = struct.pack(order + "5I", number, *divmod(ticks, 2**32), len(frame), len(frame))
        blocks += [block(order, 6, head + frame), block(order, 0xBAD, b"a block of a vendor's")]
    return b"".join(blocks)


def several_interfaces():
    """Two sections. Each interface's frames are written together, as dumpcap batches them."""
    interfaces = [(1, 6, 0), (113, 9, 0), (101, 128 + 20, 1000), (220, 6, 0)]
    wraps = [ethernet, lambda p: bytes(14) + IPV4 + p, lambda p: p]
    frames = [(k % 3, at, wraps[k % 3](packet)) for k, (at, packet) in enumerate(PACKETS)]
    first = section("<", interfaces, [*sorted(frames[:12]), (3, 0.1, b"USB")])
    return first + section(">", interfaces[::-1], [(3 - n, *rest) for n, *rest in frames[12:]])


def test_interfaces_differ_in_link_type_and_time(capfd):
    Path("call.pcapng").write_bytes(several_interfaces())
    times_s = [each.time_s for each in read_datagrams("call.pcapng")]
    assert times_s == pytest.approx([at for at, _ in PACKETS], abs=2e-6)
    assert_plays("call.pcapng")
    assert "1 frames have link type 220" in capfd.readouterr().err


def test_an_unknown_link_type_is_named(capfd):
    assert relay(tap.write(PACKETS, link=220)) is None
    assert "link type 220" in capfd.readouterr().err


@pytest.mark.parametrize("lag_s", [0, 0.001, 0.05])
def test_a_packet_that_is_seen_twice_is_played_once(lag_s):
    packets = tap.with_key(rtp(voice(1)[0]), 20, 5)
    relay(tap.write(packets))
    once, path = read("out.wav")[:, 0], tap.write(packets + [(at + lag_s, p) for at, p in packets])
    [stream] = assert_plays(path, once)["streams"]
    assert (stream["packets_duplicated"], stream["packets_lost"], stream["dtmf"]) == (50, 0, "5")
    [call] = tap.calls(path, "--out", "out")
    assert [call["streams"][0][name] for name in ("packets_duplicated", "dtmf")] == [50, "5"]
    np.testing.assert_array_equal(read("out/call-001.wav")[:, 0], once)


@pytest.mark.parametrize("name", ["call.pcap.gz", "call.PCAPNG.GZ", "unmarked.pcap"])
def test_gzip_is_read(name):
    plain = several_interfaces() if "NG" in name else Path(tap.write(PACKETS)).read_bytes()
    Path(name).write_bytes(gzip.compress(plain))
    assert_plays(name)


def test_a_cut_gzip_is_played_as_far_as_it_goes(capfd):
    packed = gzip.compress(Path(tap.write(PACKETS)).read_bytes(), 0)
    Path("cut.pcap.gz").write_bytes(packed[:-100])
    assert assert_plays("cut.pcap.gz", AUDIO[:-160])["dropped"] == {"truncated": 1}
    assert "cut short or damaged" in capfd.readouterr().err


def fragments(packet, ident, size=64):
    if packet[0] >> 4 == 4:
        body, hosts = packet[20:], (ALICE[0], BOB[0])
    else:
        body, hosts = packet[40:], ("2001:db8::1", "2001:db8::2")
    for at in range(0, len(body), size):
        more, piece = at + size < len(body), body[at : at + size]
        if packet[0] >> 4 == 4:
            yield ip(*hosts, 17, piece, more << 13 | at // 8, ident)
        else:
            options = b"\x2c" + bytes(7)
            yield ip(*hosts, 0, options + struct.pack(">BxHI", 17, at | more, ident) + piece)


@pytest.mark.parametrize("hosts", [(ALICE, BOB), (("2001:db8::1", 40), ("2001:db8::2", 50))])
@pytest.mark.parametrize("copies", [1, 2])
def test_fragments_are_joined_in_any_order(hosts, copies):
    pieces, draw = [], random.Random(0)
    for k, (at, packet) in enumerate(rtp(PAYLOADS, *hosts)):
        each = list(fragments(packet, k % 4)) * copies  # the ids come round again
        pieces += [(at, piece) for piece in draw.sample(each, len(each))]
    assert assert_plays(tap.write(pieces))["dropped"] == {}


def test_first_fragments_alone_are_named_as_the_cause(capfd):
    firsts = [(at, next(fragments(packet, k))) for k, (at, packet) in enumerate(PACKETS)]
    assert relay(tap.write(firsts)) is None
    assert "20 datagrams lack an IP fragment" in capfd.readouterr().err


@pytest.mark.parametrize("snap", [38, 54, 96])
def test_a_short_snap_length_is_named_as_the_cause(capfd, snap):
    assert relay(tap.write(PACKETS, snap=snap)) is None
    [line] = capfd.readouterr().err.splitlines()
    assert f"a snap length of {snap} bytes cut 20 packets" in line and "-s 0" in line


def test_a_pipe_is_refused_without_waiting_for_it(capfd):
    os.mkfifo("live.pcap")
    assert relay("live.pcap") is None
    assert "save the capture to a file" in capfd.readouterr().err


def test_damage_anywhere_gives_datagrams_or_a_clear_error():
    draw, outcomes = random.Random(0), Counter()
    frames = [(0, 0.0, wrap(PACKETS[0][1][:48])) for wrap in TUNNELS.values()]
    frames += [(0, 0.0, ethernet(piece)) for piece in fragments(PACKETS[0][1], 1)]
    whole = section("<", [(1, 6, 0), (1, 9, 0)], frames)
    for _ in range(400):
        data = bytearray(whole)
        for _ in range(12):
            data[draw.randrange(len(data))] = draw.choice([0, 1, 255, draw.randrange(256)])
        Path("bad.pcapng").write_bytes(data)
        try:
            outcomes[len(read_datagrams("bad.pcapng"))] += 1
        except TransportError:
            outcomes["refused"] += 1
    assert outcomes[1] and outcomes["refused"]
