"""What GStreamer, aiortc and Pipecat give at 10% random loss, as they come and with us.

python -m tests.benchmarks.integrations CORPUS [--clips 20] [--parts gstreamer,aiortc,pipecat]

CORPUS has the folder speech16. The exit status is 1 if a target is missed.
"""

import argparse
import asyncio
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from pesq import pesq

from plc.evaluate.case import resample
from plc.evaluate.coded import Coding
from tests.integrations import rig
from transports.codecs import pcm

_LIVE_AT_ONCE = 5


def mean_pesq(cases, outputs):
    scores = []
    for case, heard in zip(cases, outputs, strict=True):
        rate = min(case.sample_rate, 16_000)
        both = (resample(each[:, 0], case.sample_rate, rate) for each in (case.clean, heard))
        scores.append(pesq(rate, *both, "nb" if rate == 8000 else "wb"))
    return np.mean(scores)


def report(title, cases, stock, ours, least=0.0, least_gain=0.0):
    """`stock` holds the ways to use the framework alone, and the best of them is the rival."""
    before = {name: mean_pesq(cases, outputs) for name, outputs in stock.items()}
    after = mean_pesq(cases, ours)
    gain = after - max(before.values())
    exact = sum(len(heard) == len(case.clean) for case, heard in zip(cases, ours, strict=True))
    met = after >= least and gain >= least_gain and exact == len(cases)
    rivals = ", ".join(f"{score:.2f} {name}" for name, score in before.items())
    print(
        f"{title}: PESQ {rivals}; {after:.2f} with us ({gain:+.2f}); "
        f"{exact} of {len(cases)} of the exact length{'' if met else '; MISSED'}",
        flush=True,
    )
    return met


def live_gstreamer(case, element):
    packets = rig.datagrams(case)
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        host, port = free.getsockname()
    source = f"udpsrc address={host} port={port} num-buffers={len(packets)}"
    with tempfile.NamedTemporaryFile() as out, socket.socket(type=socket.SOCK_DGRAM) as sender:
        command = rig.gst_receiver(
            f"{source} caps=application/x-rtp,{rig.RTP_CAPS}", element, out.name
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env=rig.gst_env() | {"LC_ALL": "C"}, **pipes) as receiver:
            next(line for line in receiver.stdout if b"New clock" in line)
            start_s = time.monotonic() + 0.1
            for k, datagram in packets.items():
                time.sleep(max(start_s + k / 50 - time.monotonic(), 0))
                sender.sendto(datagram, (host, port))
            receiver.communicate(timeout=30)
        return pcm.decode(out.read(), "s16le", 1)


def gstreamer(folder, clips):
    cases = rig.speech(folder, 8000, clips)
    rig.gst_env()

    def heard(element):
        with ThreadPoolExecutor(_LIVE_AT_ONCE) as pool:
            return list(pool.map(lambda case: live_gstreamer(case, element), cases))

    stock = {"with audiorate": heard("audiorate")}
    yield report("GStreamer, G.711", cases, stock, heard("nmfplc"), least=3.5)
    yield report("GStreamer, lookahead-ms=0", cases, stock, heard("nmfplc lookahead-ms=0"))


def aiortc(folder, clips):
    from plc.integrations.aiortc import repair

    def joined(frames):
        pieces = [each.to_ndarray().reshape(each.samples, -1) for each in frames]
        return np.concatenate(pieces).mean(axis=1, keepdims=True) / 32768

    for title, coding in {
        "Opus": Coding("opus", 48_000, rig.BROWSER),
        "Opus with FEC": Coding("opus", 48_000, rig.BROWSER_FEC),
        "G.711": Coding("pcmu", 8000),
    }.items():
        cases = rig.speech(folder, coding.sample_rate, clips)
        plain = [asyncio.run(rig.through_aiortc(case, coding)) for case in cases]
        stock = {
            "with silence": list(map(rig.by_timestamps, plain, cases)),
            "joined": list(map(joined, plain)),
        }
        ours = [joined(asyncio.run(rig.through_aiortc(case, coding, repair))) for case in cases]
        yield report(f"aiortc, {title}", cases, stock, ours, least_gain=0.4)


def pipecat(folder, clips):
    from pipecat.serializers.twilio import TwilioFrameSerializer as Stock

    from plc.integrations.pipecat import TwilioFrameSerializer

    cases = rig.speech(folder, 8000, clips)

    def heard(kind):
        calls = (rig.through_serializer(rig.offline(kind), rig.twilio_messages(c)) for c in cases)
        return list(map(asyncio.run, calls))

    stock, ours = {"joined": heard(Stock)}, heard(TwilioFrameSerializer)
    yield report("Pipecat, Twilio", cases, stock, ours, least_gain=0.5)


def main():
    parts = {part.__name__: part for part in (gstreamer, aiortc, pipecat)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--clips", type=int, default=20)
    parser.add_argument("--parts", default=",".join(parts))
    args = parser.parse_args()
    folder, chosen = args.corpus / "speech16", args.parts.split(",")
    results = [met for name in chosen for met in parts[name](folder, args.clips)]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
