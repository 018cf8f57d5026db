"""Real media proxies in real time, with scripted phones, in a network namespace of their own."""

import importlib
import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from tests.proxy.rig import describe, free_pair, tone
from tests.relay.rig import Process, is_listening_on_udp, wait_for
from tests.support import PLC, ROOT, need, need_program
from transports.packet import wrapped_difference
from transports.signalling import ng
from transports.signalling.sdp import media_sections

# Every address of these networks is local in the namespace, and no other can be reached.
HOST, NETWORKS = "192.0.2.1", ("192.0.2.1/24", "192.168.7.1/24")
RTPENGINE_PORT, PLC_PORT = 2224, 2223
EVENTS = "a=rtpmap:101 telephone-event/8000\n"
TONE = [tone(index)[12:] for index in range(50)]


def isolated(function, folder, *args):
    """`function(folder, *args)`, run in a new namespace. Arguments and result are JSON."""
    need_program("ip")
    unshare = [need_program("unshare"), "--net", *(["--map-root-user"] * (os.getuid() != 0))]
    need(subprocess.run([*unshare, "true"]).returncode == 0, "a right to make network namespaces")
    folder.mkdir(parents=True, exist_ok=True)
    module = sys.modules[function.__module__].__spec__.name
    job = json.dumps([module, function.__name__, str(folder), args])
    command = [*unshare, sys.executable, "-m", "tests.proxy.live", job]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def side_by_side(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def favour(process):
    """Other tests load the machine, and a media proxy that is kept waiting rightly does less."""
    for thread in os.listdir(f"/proc/{process.child.pid}/task"):
        with suppress(OSError):
            os.sched_setscheduler(int(thread), os.SCHED_RR, os.sched_param(2))
    return process


def rtpengine_command(port, *words, host=HOST):
    return [
        *("rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--table=-1"),
        *(f"--interface={host}", f"--listen-ng=127.0.0.1:{port}", "--num-threads=2"),
        *("--port-min=40000", "--port-max=49999", *words),
    ]


def start_rtpengine(folder, *words, port=RTPENGINE_PORT, host=HOST):
    process = Process(folder / "rtpengine.log", rtpengine_command(port, *words, host=host))
    wait_for(lambda: is_listening_on_udp(port))
    return favour(process)


def start_plc(folder, *words, upstream=False, port=PLC_PORT):
    command = [*PLC, "proxy", "--control", f"udp://:{port}", "--interface", HOST, *words]
    if upstream:
        command += ["--upstream", f"udp://:{RTPENGINE_PORT}", "--state", folder / "state"]
    process = Process(folder / f"plc-{time.monotonic_ns()}.log", command)
    with suppress(OSError):  # calls wait for a restart, which must not queue behind other tests
        os.setpriority(os.PRIO_PROCESS, process.child.pid, -15)
    process.started = process.ready()
    return favour(process)


def exchange(port, datagram):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(10)
        link.sendto(datagram, ("127.0.0.1", port))
        return link.recv(1 << 16)


class Call:
    """The SIP proxy's part in one call. The caller's tag is a, and the callee's b."""

    def __init__(self, port=PLC_PORT):
        self.port, self.id = port, uuid.uuid4().hex

    def ng(self, command, from_tag="a", to_tag=None, port=None, **fields):
        message = {"command": command, "call-id": self.id, "from-tag": from_tag, "to-tag": to_tag}
        message |= {name.replace("_", "-"): value for name, value in fields.items()}
        reply = exchange(port or self.port, ng.serialise(uuid.uuid4().hex.encode(), message))
        return ng.parse(ng.split_cookie(reply)[1])

    def connect(self, offerer, answerer, tags=("a", None), answer=None, **fields):
        """An offer with `fields`, and its answer, which has them too unless `answer` is given."""
        answerer.take(self.ng("offer", *tags, sdp=offerer.sdp(), **fields))
        fields = fields if answer is None else answer
        offerer.take(self.ng("answer", tags[0], tags[1] or "b", sdp=answerer.sdp(), **fields))
        return offerer, answerer


class Phone:
    """From `talk` on it sends 50 packets a second, and leaves out one in `lose_every`.

    `heard` has the time and the bytes of all that came. `named` is the address in its SDP.
    """

    def __init__(self, host="192.0.2.10", named=None, media="RTP/AVP 0 101", more=EVENTS):
        self.port, self.link, self._rtcp = free_pair(host)
        self.named, self.media, self.more = (named or host, self.port), media, more
        self.to, self.told, self.heard = None, "", []
        self.ssrc, self.index, self.lose_every = random.getrandbits(32), 0, 0
        self.number, self.payloads, self.ticks = int(media.split()[1]), TONE, 160
        self.protect = bytes

    def sdp(self):
        return describe(*self.named, self.media, self.more).replace("\n", "\r\n")

    def take(self, reply):
        assert reply["result"] == "ok", reply
        section = media_sections(reply["sdp"])[0]
        self.to, self.told = (section.address, section.port), reply["sdp"]

    def move(self, host):
        self.link = free_pair(host).rtp

    def talk(self, lose_every=0):
        self.lose_every = lose_every
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def packet(self, index):
        head = bytes([0x80, self.number]) + (index % 2**16).to_bytes(2)
        head += (index * self.ticks).to_bytes(4) + self.ssrc.to_bytes(4)
        return head + self.payloads[index % len(self.payloads)]

    def next_packet(self):
        """None in a pause."""
        return self.packet(self.index)

    def _run(self):
        due_s = time.monotonic()
        while self.lose_every is not None:
            is_lost = self.lose_every and self.index % self.lose_every == self.lose_every - 1
            if data := self.next_packet():
                data = self.protect(data)
                self.index += 1
                if not is_lost:
                    self.link.sendto(data, self.to)
            with suppress(BlockingIOError):
                while True:
                    self.heard.append((time.monotonic(), self.link.recv(2048)))
            time.sleep(max((due_s := due_s + 0.02) - time.monotonic(), 0))

    def hang_up(self):
        self.lose_every = None

    def listen(self, seconds):
        """The RTP packets of the next `seconds`."""
        time.sleep(0.06)
        start = len(self.heard)
        time.sleep(seconds)
        return [data for _, data in self.heard[start:] if not 192 <= data[1] <= 223]

    def hears(self, other, seconds=0.4):
        return any(data[8:12] == other.ssrc.to_bytes(4) for data in self.listen(seconds))


def holes(packets):
    """The share of sequence numbers that is missing among `packets`; 1 if there are too few.

    rtpengine's threads may swap two packets, so the two numbers at each end are left out.
    """
    sequences = [int.from_bytes(packet[2:4]) for packet in packets]
    numbers = {wrapped_difference(each, sequences[0], 16) for each in sequences}
    span = range(min(numbers, default=0) + 2, max(numbers, default=0) - 1)
    return len(set(span) - numbers) / len(span) if span else 1.0


def _run_job(module, name, folder, args):
    for command in ("link set lo up", *(f"address add {each} dev lo" for each in NETWORKS)):
        subprocess.run(["ip", *command.split()], check=True)
    return getattr(importlib.import_module(module), name)(Path(folder), *args)


if __name__ == "__main__":
    print(json.dumps(_run_job(*json.loads(sys.argv[1]))))
