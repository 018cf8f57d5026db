"""A relay's calls and RTP sink on a virtual clock, and the datagrams to feed them."""

import itertools
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import patch

from plc.relay.calls.scheduler import Scheduler
from plc.relay.io.output import open_output
from plc.relay.shared import Shared
from tests.relay.rig import chord, config
from transports.codecs import pcm
from transports.rtp import header
from transports.rtp.payloads import with_defaults
from transports.rtp.senders import Senders

HOME, ELSEWHERE = ("127.0.0.1", 4000), ("127.0.0.1", 4002)


def call(seconds, *, ssrc=1, lose=(), start_s=0.0, address=HOME, payload=None):
    """(arrival time, datagram, address) for PCMU in 20 ms packets."""
    payload = payload or pcm.encode(chord(seconds), "pcmu")
    return [
        (start_s + k / 50, datagram(k, k * 160, payload[k * 160 :][:160], ssrc=ssrc), address)
        for k in range(round(seconds * 50))
        if k not in lose
    ]


def datagram(sequence, timestamp, payload, payload_type=0, ssrc=1):
    return header.serialise(header.RtpPacket(payload_type, sequence, timestamp, ssrc, payload))


class Bench:
    """`sent` has the time and the packet of all that the relay sends."""

    def __init__(self, *flags, to="rtp://:9"):
        settings = config("--from", "rtp://:0", "--to", to, *flags)
        self.now_s, self.sent, self.addresses, self.ended, self.notices = 0.0, [], [], [], []
        self.senders = Senders(with_defaults(settings.payloads), follow_ssrc=to == "reply")
        self._shared = shared = Shared(settings, self.notices.append, self.ended.append)

        def keep(data, address):
            self.sent.append((self.now_s, header.parse(data)))
            self.addresses.append(address)

        shared.reply_link = link = SimpleNamespace(sendto=keep)
        with patch("transports.udp.dial", lambda to: (nullcontext(link), (to.host, to.port))):
            self.calls = Scheduler(shared, [open_output(shared, settings.sinks[0])])

    @property
    def dropped(self):
        return +self._shared.dropped

    def run(self, arrivals, finish=True, drain_s=3):
        for time_s, data, address in sorted(arrivals, key=lambda each: each[0]):
            self.until(time_s)
            for message in self.senders.poll(time_s) + self.senders.read(data, address, time_s):
                self.calls.push(message)
        if finish:
            self.calls.finish()
            self.until(self.now_s + drain_s)
        return self

    def until(self, time_s):
        while max(self.now_s, self.calls.due_s) < time_s:
            self.now_s = max(self.now_s, self.calls.due_s)
            self.calls.service(lambda: self.now_s)
        self.now_s = max(self.now_s, time_s)

    def audio(self, ssrc=1):
        return b"".join(
            p.payload for _, p in self.sent if ssrc in (None, p.ssrc) and p.payload_type != 101
        )


def steps(packets, name, bits):
    return {(getattr(b, name) - getattr(a, name)) % 2**bits for a, b in itertools.pairwise(packets)}
