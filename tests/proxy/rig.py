"""A proxy that the test steps by hand, and phones for it on loopback."""

import itertools
import math
import socket
from contextlib import ExitStack, suppress

import numpy as np

from plc.cli.main import build_parser
from plc.cli.proxy import make_config
from plc.proxy import leg, loop
from plc.proxy.call_table import CallTable
from plc.proxy.control import Control
from plc.proxy.ports import bind_pair
from plc.proxy.static_route import StaticRoute
from transports.codecs import pcm
from transports.rtp import header
from transports.signalling import ng
from transports.signalling.sdp import media_sections

LOOPBACK = "127.0.0.1"
# These ports lie below those that the system hands to other tests.
CONTROL = ("--control", "udp://:0", "--interface", LOOPBACK, "--ports", "20000-29999")


def tone(index, ssrc=1, number=0, encoding="pcmu"):
    """Packet `index` of a steady chord."""
    time_s = np.arange(160 * index, 160 * (index + 1))[:, None] / 8000
    audio = sum(0.2 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 330))
    packet = header.RtpPacket(number, index, 160 * index, ssrc, pcm.encode(audio, encoding))
    return header.serialise(packet)


def free_pair(host):
    while True:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, 0))
            with suppress(OSError):
                return bind_pair(host, probe.getsockname()[1] & ~1)


def describe(host, port, media="RTP/AVP 0 101", more=""):
    address = f"IN {'IP6' if ':' in host else 'IP4'} {host}"
    return f"v=0\no=- 1 1 {address}\ns=-\nc={address}\nt=0 0\nm=audio {port} {media}\n{more}"


class Phone:
    """`to` is where the last SDP that it was given tells it to send."""

    def __init__(self, rig, host, pair):
        self.rig, self.host, self.to = rig, host, None
        self.port, self._rtp, self._rtcp = pair or free_pair(host)
        for link in (self._rtp, self._rtcp):
            rig.enter_context(link)
        self.sources = set()

    def sdp(self, *args, **options):
        return describe(self.host, self.port, *args, **options)

    def take(self, reply, line=0):
        assert reply["result"] == "ok", reply
        section = media_sections(reply["sdp"])[line]
        self.to = (section.address, section.port)

    def send(self, *datagrams, rtcp=False):
        for data in datagrams:
            (self._rtcp if rtcp else self._rtp).sendto(data, (self.to[0], self.to[1] + rtcp))
            self.rig.step()

    def heard(self, rtcp=False):
        datagrams = []
        with suppress(BlockingIOError):
            while True:
                data, source = (self._rtcp if rtcp else self._rtp).recvfrom(65536)
                datagrams.append(data)
                self.sources.add(source[:2])
        return datagrams

    def reaches(self, other):
        """Whether a datagram of this phone comes out at `other`."""
        other.heard()
        self.send(probe := b"\x80\x7f" + bytes(6) + self.port.to_bytes(4))
        return other.heard() == [probe]


class Rig(ExitStack):
    """Its clock stands still until `wait` moves it, so a busy machine changes nothing."""

    def __init__(self, monkeypatch, *words):
        super().__init__()
        self.now_s, self.notices, self.records = 0.0, [], []
        self._cookies = itertools.count()
        monkeypatch.setattr(loop, "time", self)
        monkeypatch.setattr(loop, "BEHIND_S", math.inf)
        monkeypatch.setattr(leg, "monotonic", self.monotonic)
        config = make_config(build_parser("proxy").parse_args(["proxy", *map(str, words)]))
        self.loop = loop.Loop(self.notices.append)
        self.callback(self.loop.close)
        self.calls = CallTable(config, self.loop, self.records.append)
        if config.control:
            url = Control(config.control, self.calls).url
        else:
            url = StaticRoute(config.listen, config.to, self.calls).url
        self.address = (LOOPBACK, int(url.rpartition(":")[2]))
        self.client = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.client.settimeout(5)

    def monotonic(self):
        return self.now_s

    def step(self):
        self.loop.step(5)

    def settle(self):
        """Step until no datagram is left. Returns how many were read."""
        count = 0
        while count < 10_000 and (read := self.loop.step(0)):
            count += read
        return count

    def wait(self, seconds):
        self.now_s += seconds
        self.calls.inspect(len(self.calls), self.now_s)

    def phone(self, host=LOOPBACK, pair=None):
        return Phone(self, host, pair)

    def exchange(self, datagram):
        self.client.sendto(datagram, self.address)
        self.step()
        return self.client.recv(65536)

    def ng(self, command, from_tag="a", to_tag=None, call_id="call", **fields):
        message = {"command": command, "call-id": call_id, "from-tag": from_tag, "to-tag": to_tag}
        message |= {name.replace("_", "-"): value for name, value in fields.items()}
        cookie = b"%d" % next(self._cookies)
        echo, body = ng.split_cookie(self.exchange(ng.serialise(cookie, message)))
        assert echo == cookie
        return ng.parse(body)

    def call(self, offer=None, answer=None, phones=None, **fields):
        """An answered call. `offer` and `answer` make each phone's SDP."""
        alice, bob = phones or (self.phone(), self.phone())
        bob.take(self.ng("offer", sdp=(offer or Phone.sdp)(alice), **fields))
        alice.take(self.ng("answer", "a", "b", sdp=(answer or offer or Phone.sdp)(bob), **fields))
        return alice, bob
