"""`plc calls` on a large capture: its time, its memory and its progress bar, beside tshark's.

python -m tests.benchmarks.calls_capture [--gigabytes 1] [--calls 200] [--loss 0.01]

The calls all run at once, both ways, in PCMU with SIP. Everything is made in a temporary folder,
which needs three times the capture's size, and is deleted afterwards.
"""

import argparse
import json
import os
import pty
import re
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from tests.capture import tap
from tests.support import PLC, ROOT

RECORD_BYTES = 16 + 14 + 20 + 8 + 12 + 160
# A child's peak memory starts at its parent's, so a small parent stands between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def write_capture(path, gigabytes, calls, loss):
    """Returns how many packets it holds, and how many are lost."""
    payloads, draw = tap.voice(10)[0], np.random.default_rng(0)
    ticks = round(gigabytes * 1e9 / RECORD_BYTES / (2 * calls) / (1 - loss))
    heads, kept = [], 0
    with open(path, "wb") as file:
        file.write(tap.pcap_header())
        for call in range(calls):
            ends = (tap.ALICE[0], 10_000 + 2 * call), (tap.BOB[0], 30_000 + 2 * call)
            for at, packet in tap.setup(f"{call}@a.example", *map(tap.sdp, ends)):
                file.write(tap.pcap_record(at, tap.ethernet(packet)))
            heads += [tap.ethernet(tap.udp(*way, bytes(172)))[:-172] for way in (ends, ends[::-1])]
        for tick in range(ticks):
            times_s = tick / 50 + 0.019 * draw.random(len(heads))
            comes = (draw.random(len(heads)) >= loss) | (tick in (0, ticks - 1))
            for stream in np.argsort(times_s).tolist():
                if comes[stream]:
                    rtp = struct.pack(">BBHII", 0x80, 0, tick % 2**16, 160 * tick, stream)
                    frame = heads[stream] + rtp + payloads[tick % len(payloads)]
                    file.write(tap.pcap_record(times_s[stream].item(), frame))
                    kept += 1
    return kept, ticks * len(heads) - kept


def measure(name, words):
    """Runs with a terminal for standard error, and counts the steps that a bar shows there."""
    ours, theirs = pty.openpty()
    started_s, shown = time.monotonic(), b""
    process = subprocess.Popen(
        [sys.executable, "-c", LAUNCHER, *words], cwd=ROOT, stdout=subprocess.PIPE, stderr=theirs
    )
    os.close(theirs)
    with suppress(OSError):  # which is how Linux says that the terminal has closed
        while data := os.read(ours, 65_536):
            shown += data
    os.close(ours)
    usage = process.communicate()[0]
    assert process.returncode == 0, shown[-2000:]
    cpu_s, peak_mib = map(float, usage.split())
    steps = len(set(re.findall(rb"(\w+) [^\r]*\] +(\d+)%", shown)))
    print(
        f"{name:24} {time.monotonic() - started_s:6.0f} s {cpu_s:6.0f} s "
        f"of CPU {peak_mib:6.0f} MiB at most {steps:4} steps of progress",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--calls", type=int, default=200)
    parser.add_argument("--loss", type=float, default=0.01)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        capture, report, out = (Path(folder, name) for name in ("big.pcap", "calls.json", "out"))
        packets, lost = write_capture(capture, args.gigabytes, args.calls, args.loss)
        print(f"{capture.stat().st_size / 1e9:.2f} GB, {packets} packets, {lost} lost", flush=True)
        for name, flags in (("plc calls", []), ("plc calls --out", ["--out", out])):
            measure(name, [*PLC, "calls", capture, "--json", report, *flags])
            calls = json.loads(report.read_text())["calls"]
            streams = [stream for call in calls for stream in call["streams"]]
            assert len(calls) == args.calls
            assert sum(stream["packets_received"] for stream in streams) == packets
            assert sum(stream["packets_lost"] for stream in streams) == lost
        assert sum(stream["concealed_samples"] for stream in streams) == 160 * lost
        assert len(list(out.glob("*.wav"))) == args.calls
        if shutil.which("tshark"):
            measure("tshark -z rtp,streams", ["tshark", "-nq", "-r", capture, "-z", "rtp,streams"])


if __name__ == "__main__":
    main()
