"""What `plc proxy` costs: CPU and delay beside rtpengine's, the most streams, and calls in churn.

python -m tests.benchmarks.proxy_load CORPUS cpu [--streams 100] [--seconds 15]
python -m tests.benchmarks.proxy_load CORPUS release [--streams 100] [--loss 0.1] [--seconds 15]
python -m tests.benchmarks.proxy_load CORPUS heavy
python -m tests.benchmarks.proxy_load CORPUS capacity [--streams 100] [--loss 0.1]
python -m tests.benchmarks.proxy_load CORPUS churn [--calls 10000]

CORPUS has the folder speech16. Calls are set up over ng on loopback, with two G.711 streams each.
A load is held if 99% of the packets pass within 20 ms, under 0.1% vanish, and under 1% of the
repairs are skipped. `cpu` needs Debian's rtpengine-daemon, which it runs in user space. It also
compares clean G.722 and Opus streams with G.711, and so needs libopus. `release` has this tree,
commit 63ea7e2 and rtpengine take turns on one load.
"""

import argparse
import itertools
import os
import re
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from plc.evaluate.case import resample
from tests.benchmarks.loopback import machine
from tests.benchmarks.released import released_tree, running_in
from tests.proxy.live import rtpengine_command
from tests.proxy.rig import LOOPBACK, describe
from tests.relay.rig import Process, free_port, is_listening_on_udp, wait_for
from tests.support import PLC
from transports import udp
from transports.codecs import open_codec
from transports.impair import loss_flags
from transports.rtp import header
from transports.rtp.payloads import PayloadType
from transports.signalling import ng
from transports.signalling.sdp import media_sections

PACKET_S, ROUNDS, RELEASE = 0.02, 3, "63ea7e2"
PCMU = 0, PayloadType("PCMU", 8000)
OTHER_CODECS = (9, PayloadType("G722", 8000)), (111, PayloadType("opus", 48_000, 2))
MOST_TIMES_G711 = 2.0  # what a clean stream of another codec may cost


class Speech(NamedTuple):
    number: int
    kind: PayloadType
    payloads: list[bytes]


def encoded(audio, number, kind):
    codec, rate = open_codec(kind.format), kind.format.sample_rate
    audio = np.tile(resample(audio, 16000, rate)[:, None], kind.format.channels)
    size = round(PACKET_S * rate)
    starts = range(0, len(audio) - size, size)
    return Speech(number, kind, [codec.encode(audio[start : start + size]) for start in starts])


class Engine(ExitStack):
    """A media proxy in a process, and one socket for all the callers and one for the callees."""

    def __init__(self, name, speech, *words):
        super().__init__()
        self._speech, self._cookies, self._sequence = speech, itertools.count(), 0
        self.speeches = {}  # of the calls that differ
        self._control = (LOOPBACK, free_port())
        log = Path(self.enter_context(tempfile.TemporaryDirectory())) / "log"
        command = [*PLC, "proxy", "--control", f"udp://:{self._control[1]}", "--max-calls", 2000]
        command += ["--interface", LOOPBACK, *words]
        if name == "rtpengine":
            command = rtpengine_command(self._control[1], "--num-threads=1", *words, host=LOOPBACK)
        place = running_in(released_tree(RELEASE)) if name == RELEASE else {}
        self.process = self.enter_context(Process(log, command, **place))
        wait_for(lambda: is_listening_on_udp(self._control[1]), 600)
        self._client = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._client.settimeout(10)
        self._phones = [self.enter_context(udp.bound(socket.AF_INET, (LOOPBACK, 0))) for _ in "ab"]

    def ask(self, command, call, **fields):
        message = {"command": command, "call-id": str(call), "from-tag": "a"} | fields
        self._client.sendto(ng.serialise(b"%d" % next(self._cookies), message), self._control)
        reply = ng.parse(ng.split_cookie(self._client.recv(65536))[1])
        assert reply["result"] == "ok", reply
        return reply

    def connect(self, call):
        """The two streams of a new call, each as its socket and where that sends."""
        number, kind, _ = self.speeches.get(call, self._speech)
        media = f"RTP/AVP {number} 101", f"a=rtpmap:{number} {kind}\n"
        offer, answer = (describe(*link.getsockname(), *media) for link in self._phones)
        replies = (
            self.ask("offer", call, sdp=offer),
            self.ask("answer", call, sdp=answer, **{"to-tag": "b"}),
        )
        ports = [media_sections(reply["sdp"])[0].port for reply in reversed(replies)]
        return [(link, (LOOPBACK, port)) for link, port in zip(self._phones, ports, strict=True)]

    def packet(self, stream, sequence):
        number, kind, payloads = self.speeches.get(stream // 2, self._speech)
        payload = payloads[(997 * stream + sequence) % len(payloads)]
        timestamp = sequence * round(PACKET_S * kind.sample_rate)
        return header.serialise(header.RtpPacket(number, sequence, timestamp, stream + 1, payload))

    def play(self, streams, seconds, loss, first_lossy=0):
        """The engine's CPU time, each packet's delay, and the share that vanished."""
        first, count = self._sequence, round(seconds / PACKET_S)
        self._sequence += count
        phases_s = np.sort(np.random.default_rng(0).uniform(0, PACKET_S, len(streams))).tolist()
        lost = [loss_flags(count, loss, seed=first + n).tolist() for n in range(len(streams))]
        sent_s, delays_s = {}, []
        used_s, start_s = cpu_s(self.process), time.monotonic()
        for index in range(count):
            for stream, (link, to) in enumerate(streams):
                wait_s = start_s + index * PACKET_S + phases_s[stream] - time.monotonic()
                if wait_s > 0:
                    time.sleep(wait_s)
                if stream < first_lossy or not lost[stream][index]:
                    data = self.packet(stream, first + index)
                    if stream // 2 not in self.speeches:
                        sent_s[data[:12]] = time.monotonic()
                    link.sendto(data, to)
                if stream % 50 == 0:
                    self.collect(sent_s, delays_s)
        for _ in range(100):
            time.sleep(0.001)
            self.collect(sent_s, delays_s)
        return cpu_s(self.process) - used_s, delays_s, len(sent_s) / (len(sent_s) + len(delays_s))

    def collect(self, sent_s, delays_s):
        """Arrivals are timed by the kernel, so that our own lateness in reading is left out."""
        for link in self._phones:
            with suppress(BlockingIOError):
                while True:
                    data, _, age_s = udp.read(link)
                    if at_s := sent_s.pop(data[:12], None):
                        delays_s.append(time.monotonic() - age_s - at_s)

    def repairs(self, calls):
        """How many packets the calls have had repaired, and how many repairs were skipped."""
        tags = [tag for call in range(calls) for tag in self.ask("query", call)["tags"].values()]
        figures = [tag["medias"][0]["repair"] for tag in tags]
        return np.sum([(each["packets_repaired"], each["repairs_skipped"]) for each in figures], 0)


def cpu_s(process):
    tasks = Path(f"/proc/{process.child.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def holdings(process):
    status = Path(f"/proc/{process.child.pid}/status").read_text()
    megabytes = int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024
    return f"{megabytes:.1f} MB, {len(os.listdir(f'/proc/{process.child.pid}/fd'))} files"


def warmed_streams(engines, calls, loss):
    streams = {e: [s for call in range(calls) for s in e.connect(call)] for e in engines}
    for engine in engines:  # rtpengine spends the first 3 s learning addresses
        engine.play(streams[engine], 4, loss)
    return streams


def take_turns(streams, seconds, loss):
    """Each engine's share of a core, and its delays in milliseconds."""
    runs = {engine: [] for engine in streams}
    for _, engine in itertools.product(range(ROUNDS), streams):
        runs[engine].append(engine.play(streams[engine], seconds / ROUNDS, loss))
    shares = [sum(run[0] for run in each) / seconds for each in runs.values()]
    return shares, [1000 * np.concatenate([run[1] for run in each]) for each in runs.values()]


def cpu(audio, args):
    speech = encoded(audio, *PCMU)
    beside_rtpengine(speech, args)
    beside_g711([speech, *(encoded(audio, *codec) for codec in OTHER_CODECS)], args)


def beside_g711(speeches, args):
    with ExitStack() as stack:
        engines = [stack.enter_context(Engine("plc", speech)) for speech in speeches]
        streams = warmed_streams(engines, args.streams // 2, 0.0)
        (g711, *shares), _ = take_turns(streams, args.seconds, 0.0)
    for speech, share in zip(speeches[1:], shares, strict=True):
        ratio = share / g711
        print(f"clean {speech.kind.name}: CPU {share:.1%}, {ratio:.2f} times G.711's {g711:.1%}")
    if max(shares) > MOST_TIMES_G711 * g711:
        raise SystemExit(f"a clean stream costs over {MOST_TIMES_G711:g} times what G.711 does")


def beside_rtpengine(speech, args):
    calls = args.streams // 2
    with Engine("plc", speech) as ours, Engine("rtpengine", speech) as theirs:
        streams = warmed_streams((ours, theirs), calls, 0.02)
        for loss in (0.0, 0.02, 0.1):
            before = ours.repairs(calls)
            shares, delays = take_turns(streams, args.seconds, loss)
            repaired, skipped = ours.repairs(calls) - before
            print(
                f"{loss:.0%} loss: CPU {shares[0]:.1%} against rtpengine's {shares[1]:.1%}, "
                f"{shares[0] / shares[1]:.2f} times; {repaired} repaired, {skipped} skipped; delay "
                + " against ".join(
                    f"{np.median(each):.2f} ms, p99 {np.percentile(each, 99):.2f} ms"
                    for each in delays
                ),
                flush=True,
            )


def release(audio, args):
    speech, calls, names = encoded(audio, *PCMU), args.streams // 2, ("plc", RELEASE, "rtpengine")
    with ExitStack() as stack:
        engines = [stack.enter_context(Engine(name, speech)) for name in names]
        streams = warmed_streams(engines, calls, args.loss)
        before = [engine.repairs(calls) for engine in engines[:2]]
        shares, delays = take_turns(streams, args.seconds, args.loss)
        for k, name in enumerate(names):
            line = f"{name}: CPU {shares[k]:.1%}, {shares[k] / shares[2]:.2f} times rtpengine's"
            line += f"; delay p99 {np.percentile(delays[k], 99):.2f} ms"
            if k < len(before):
                repaired, skipped = engines[k].repairs(calls) - before[k]
                line += f"; {repaired} repaired, {skipped / max(repaired + skipped, 1):.2%} skipped"
            print(line)
    print(f"{shares[0] / shares[1]:.2f} of {RELEASE}'s CPU, at a load of {os.getloadavg()[0]:.1f}")


def heavy(audio, args):
    """Twenty clean G.711 calls, beside one lossy stream of 8 channels."""
    wide = encoded(audio[: 10 * 16000], 96, PayloadType("L16", 48_000, 8))
    for name in ("plc", RELEASE):
        with Engine(name, encoded(audio, *PCMU)) as engine:
            engine.speeches[20] = wide
            streams = [stream for call in range(21) for stream in engine.connect(call)][:41]
            delays_ms = 1000 * np.array(engine.play(streams, args.seconds, args.loss, 40)[1])
        late, p99_ms = np.mean(delays_ms > 20), np.percentile(delays_ms, 99)
        print(f"{name}: {late:.2%} of the others' packets waited over 20 ms; p99 {p99_ms:.1f} ms")


def capacity(audio, args):
    """Raises the load by a quarter at a time, until it is not held twice running."""
    with Engine("plc", encoded(audio, *PCMU)) as engine:
        streams, count, most, misses = [], args.streams, 0, 0
        while misses < 2:
            while len(streams) < count:
                streams += engine.connect(len(streams) // 2)
            engine.play(streams, 1, args.loss)
            before = engine.repairs(len(streams) // 2)
            used_s, delays_s, vanished = engine.play(streams, args.seconds, args.loss)
            repaired, skipped = engine.repairs(len(streams) // 2) - before
            p99_ms = 1000 * np.percentile(delays_s, 99)
            held = p99_ms < 20 and vanished < 0.001 and skipped <= 0.01 * (repaired + skipped)
            print(
                f"{len(streams)} streams: CPU {used_s / args.seconds:.0%}, p99 {p99_ms:.1f} ms, "
                f"{vanished:.2%} vanished, {repaired} repaired, {skipped} skipped; "
                f"{holdings(engine.process)}: {'held' if held else 'not held'}",
                flush=True,
            )
            most, misses = (len(streams), 0) if held else (most, misses + 1)
            count = round(1.25 * count)
        print(f"at {args.loss:.0%} loss, one process holds {most} streams")


def churn(audio, args):
    """Fifty calls are up at any time, and each has a hole to repair."""
    with Engine("plc", encoded(audio, *PCMU)) as engine:
        for call in range(args.calls):
            for stream, (link, to) in enumerate(engine.connect(call)):
                for sequence in (0, 1, 2, 3, 5) if stream else (0,):
                    link.sendto(engine.packet(call, sequence), to)
            engine.collect({}, [])
            if call >= 50:
                engine.ask("delete", call - 50)
            if (call + 1) % (args.calls // 5) == 0:
                print(f"after {call + 1} calls: {holdings(engine.process)}", flush=True)
        engine.process.stop()
        records = len(engine.process.events("call"))
        print(f"{records} records; {engine.process.events('summary')[0]['message']}")


PARTS = {"cpu": cpu, "release": release, "heavy": heavy, "capacity": capacity, "churn": churn}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--streams", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--loss", type=float, default=0.1)
    parser.add_argument("--calls", type=int, default=10_000)
    args = parser.parse_args()
    print(machine())
    clips = [soundfile.read(path)[0] for path in sorted((args.corpus / "speech16").glob("*.flac"))]
    PARTS[args.part](np.concatenate(clips), args)


if __name__ == "__main__":
    main()
