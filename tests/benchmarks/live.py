"""Real clips through `plc send` and `plc relay` in real time: are the deadlines met?

python -m tests.benchmarks.live CORPUS [--seconds 30]

CORPUS has the folders speech16 and music. The relay forwards to a ZeroMQ socket, so each block has
a deadline. This script mostly sleeps meanwhile, which shows how late the machine itself wakes.
Exits with 1 if a deadline is missed, or too many fills are made by the fallback.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import zmq
from scipy.signal import resample_poly

from tests.benchmarks.loopback import PLC, RelayProcess, machine
from transports.zeromq import wire


class Case(NamedTuple):
    folder: str
    rate: int
    channels: int
    packet_size: int
    loss: float
    flags: tuple[str, ...] = ()
    fallback_share: float = 0.0


CASES = {
    "speech": Case("speech16", 16_000, 1, 320, 0.1),
    "music": Case("music", 44_100, 2, 512, 0.1),
    "low-delay": Case("music", 48_000, 2, 128, 0.05, ("--delay-ms", "10"), 0.01),
}


def programme(corpus: Path, case: Case, seconds: float) -> np.ndarray:
    """The first five seconds of each clip that has the case's channels, one after another."""
    parts = []
    for path in sorted((corpus / case.folder).glob("*.flac")):
        audio, rate = soundfile.read(path, always_2d=True)
        if audio.shape[1] == case.channels:
            parts.append(resample_poly(audio[: 5 * rate], case.rate, rate))
    shape = (round(seconds * case.rate), case.channels)
    return np.clip(np.resize(np.concatenate(parts), shape), -1, 1)


def run(name: str, corpus: Path, seconds: float, scratch: Path) -> bool:
    case = CASES[name]
    soundfile.write(scratch / "in.wav", programme(corpus, case, seconds), case.rate)
    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.subscribe(b"")
        listener.rcvhwm = 0
        port = listener.bind_to_random_port("tcp://127.0.0.1")
        ends = ("--from", "tcp://:0", "--to", f"tcp://:{port}", "--idle-exit", 1)
        with RelayProcess(*ends, *case.flags) as relay:
            words = ["--packet-size", case.packet_size, "--loss", case.loss, "--quiet"]
            command = [*PLC, "send", scratch / "in.wav", "--to", relay.url, *words]
            cpu_s, heard, worst_wake_s = relay.cpu_s(), 0, 0.0
            with subprocess.Popen(list(map(str, command))) as sender:
                while sender.poll() is None or listener.poll(200):
                    while listener.poll(0):
                        heard += wire.parse(listener.recv()).samples
                    before_s = time.monotonic()
                    time.sleep(0.002)
                    worst_wake_s = max(worst_wake_s, time.monotonic() - before_s - 0.002)
            cpu_s = relay.cpu_s() - cpu_s
    [stream] = relay.stats["streams"]
    fills = stream["model_fills"] + stream["fallback_fills"]
    print(
        f"{name}: {stream['packets_lost']} lost, {stream['packets_discarded']} late in, "
        f"{heard / case.rate:.2f} s out, delay {stream['target_delay_ms']:.0f} ms, "
        f"{stream['missed_deadlines']} of {stream['blocks_sent']} deadlines missed, "
        f"latest block {stream['max_lateness_ms']:.1f} ms, "
        f"{stream['fallback_fills']} of {fills} fills by the fallback, CPU {cpu_s / seconds:.0%}, "
        f"latest waking of an idle process {1000 * worst_wake_s:.1f} ms"
    )
    few_fallbacks = stream["fallback_fills"] < max(case.fallback_share * fills, 1)
    return few_fallbacks and not stream["missed_deadlines"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--case", choices=CASES, action="append")
    args = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        met = [run(name, args.corpus, args.seconds, Path(scratch)) for name in args.case or CASES]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
