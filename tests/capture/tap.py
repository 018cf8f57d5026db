"""Builds captures byte by byte: calls, their SIP, and the layers that a tap puts around them."""

import json
import struct
from collections import Counter
from ipaddress import ip_address
from pathlib import Path

import numpy as np

from plc.cli.main import main
from tests.relay.rig import chord
from transports.capture.traffic import Traffic
from transports.codecs import pcm
from transports.rtp import header

ALICE, BOB, CAROL = ("192.0.2.1", 4000), ("192.0.2.2", 5000), ("192.0.2.3", 6000)
EPOCH_S = 1_700_000_000
IPV4, IPV6 = b"\x08\0", b"\x86\xdd"


def ip(source, destination, protocol, body, place=0, ident=0):
    hosts = ip_address(source).packed + ip_address(destination).packed
    if len(hosts) == 32:
        return struct.pack(">IHBB", 6 << 28, len(body), protocol, 64) + hosts + body
    fields = (0x45, 0, 20 + len(body), ident, place, 64, protocol, 0)
    return struct.pack(">BBHHHBBH", *fields) + hosts + body


def udp(source, destination, data):
    head = struct.pack(">HHHH", source[1], destination[1], 8 + len(data), 0)
    return ip(source[0], destination[0], 17, head + data)


def tcp(source, destination, sequence, data, flags=0x18):
    head = struct.pack(
        ">HHIIBBHI", source[1], destination[1], sequence % 2**32, 0, 0x50, flags, 9, 0
    )
    return ip(source[0], destination[0], 6, head + data)


def ethernet(packet, kind=None):
    return (
        b"\2\0\x5e\1\2\3\2\0\x5e\4\5\6" + (kind or (IPV6 if packet[0] >> 4 == 6 else IPV4)) + packet
    )


def pcap_header(link=1, order="<", ticks_hz=10**6):
    magic = 0xA1B2C3D4 if ticks_hz == 10**6 else 0xA1B23C4D
    return struct.pack(order + "IHHIIII", magic, 2, 4, 0, 0, 65535, link)


def pcap_record(time_s, frame, order="<", ticks_hz=10**6, snap=65535):
    seconds, ticks = divmod(round(time_s * ticks_hz), ticks_hz)
    sizes = (min(len(frame), snap), len(frame))
    return struct.pack(order + "IIII", EPOCH_S + seconds, ticks, *sizes) + frame[:snap]


def write(packets, wrap=ethernet, link=1, path="call.pcap", snap=65535, **form):
    """`packets` are pairs of a time and an IP packet, in any order."""
    in_order = sorted(packets, key=lambda each: each[0])
    records = (pcap_record(at, wrap(packet), snap=snap, **form) for at, packet in in_order)
    Path(path).write_bytes(pcap_header(link, **form) + b"".join(records))
    return path


def voice(seconds, encoding="pcmu", rate=8000, seed=0):
    """Its payloads of 20 ms, and the mono audio that they decode to."""
    data = pcm.encode(np.roll(chord(seconds, rate), 37 * seed) * (1 - seed / 8), encoding)
    size = len(data) // round(50 * seconds)
    payloads = [data[at : at + size] for at in range(0, len(data), size)]
    return payloads, pcm.decode(data, encoding, 1)[:, 0]


def rtp(payloads, source=ALICE, destination=BOB, start_s=0.0, kind=0, ssrc=1, ticks=160, first=0):
    """Evenly timed packets. `first` is the first sequence number, and sets the timestamps too."""
    packets = (
        header.serialise((kind, first + k, (first + k) * ticks, ssrc, payload, False))
        for k, payload in enumerate(payloads)
    )
    return [(start_s + k / 50, udp(source, destination, data)) for k, data in enumerate(packets)]


def with_key(packets, at, code, kind=101):
    """`packets` with five of them, from `at`, given over to one press of a key."""
    time_s, packet = packets[at]
    _, sequence, timestamp, ssrc, *_ = header.parse(packet[28:])
    ends = [
        (str(ip_address(packet[12 + 4 * k :][:4])), int.from_bytes(packet[20 + 2 * k :][:2]))
        for k in (0, 1)
    ]
    events = (struct.pack(">BBH", code, 0x80 * (k > 2), 160 * min(k + 1, 4)) for k in range(5))
    press = [
        (
            time_s + k / 50,
            udp(*ends, header.serialise((kind, sequence + k, timestamp, ssrc, event, not k))),
        )
        for k, event in enumerate(events)
    ]
    return packets[:at] + press + packets[at + 5 :]


def sdp(address, *rtpmaps, protocol="RTP/AVP", more=""):
    numbers = " ".join(["0", *(each.split()[0] for each in rtpmaps)])
    network = f"IN {'IP6' if ':' in address[0] else 'IP4'} {address[0]}"
    return (
        f"v=0\r\no=- 1 1 {network}\r\ns=-\r\nc={network}\r\nt=0 0\r\n"
        f"m=audio {address[1]} {protocol} {numbers}\r\n"
        + "".join(f"a=rtpmap:{each}\r\n" for each in rtpmaps)
        + more
    )


def sip(
    start,
    call_id,
    body="",
    cseq="1 INVITE",
    to_tag="",
    caller="<sip:alice@a.example>",
    kind="application/sdp",
):
    start = f"SIP/2.0 {start}" if start[0].isdigit() else f"{start} sip:bob@b.example SIP/2.0"
    return (
        f"{start}\r\nVia: SIP/2.0/UDP a.example\r\nFrom: {caller};tag=a\r\n"
        f"To: <sip:bob@b.example>{to_tag and ';tag=' + to_tag}\r\nCall-ID: {call_id}\r\n"
        f"CSeq: {cseq}\r\nContent-Type: {kind}\r\n"
        f"Content-Length: {len(body.encode())}\r\n\r\n{body}"
    ).encode()


def signal(time_s, message):
    return (time_s, udp((ALICE[0], 5060), (BOB[0], 5060), message))


def setup(call_id, offer, answer, start_s=0.0, **invite):
    """An INVITE and its answer, just before `start_s`."""
    return [
        signal(start_s - 0.2, sip("INVITE", call_id, offer, **invite)),
        signal(start_s - 0.1, sip("200 OK", call_id, answer, to_tag="b")),
    ]


def calls(path, *flags):
    """The calls in the JSON of `plc calls`."""
    assert main(["calls", str(path), "--json", "calls.json", *flags]) == 0
    report = json.loads(Path("calls.json").read_text())
    assert report["version"] == 1
    return report["calls"]


def read_datagrams(path):
    """A capture's whole UDP datagrams."""
    payloads = Traffic(str(path), Counter()).payloads()
    return [each for each in payloads if each.tcp_sequence is None and not each.is_cut]
