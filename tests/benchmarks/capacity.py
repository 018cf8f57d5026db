"""How many G.711 calls at 10% loss a relay holds.

python -m tests.benchmarks.capacity CORPUS [--calls 40] [--workers 1] [--seconds 60]
python -m tests.benchmarks.capacity CORPUS --search [--workers 2] [--seconds 20]

CORPUS has the folder speech16. The calls go in and come out as RTP on loopback, their phases drawn
at random. A load is held if under 0.1% of the packets leave late, under 1% of the fills are made by
the fallback, and every call comes out whole. Without --search, exits with 1 if it is not held.
"""

import argparse
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from tests.benchmarks.loopback import RelayProcess, machine
from transports import udp
from transports.codecs import pcm
from transports.endpoint import parse_endpoint
from transports.impair import loss_flags
from transports.rtp import header

SIZE, PACKET_S, LOSS = 160, 0.02, 0.1
SEARCH_STEP = 10


def speech(corpus: Path) -> list[bytes]:
    clips = [soundfile.read(path)[0] for path in sorted((corpus / "speech16").glob("*.flac"))]
    data = pcm.encode(resample_poly(np.concatenate(clips), 1, 2), "pcmu")
    return [data[start : start + SIZE] for start in range(0, len(data) - SIZE, SIZE)]


def drain(link: socket.socket, heard: list[bytes]) -> None:
    with suppress(BlockingIOError):
        while True:
            heard.append(link.recv(2048))


def spoken(payloads: list[bytes], call: int, calls: int, packets: int) -> list[bytes]:
    return [payloads[(call * len(payloads) // calls + k) % len(payloads)] for k in range(packets)]


def talk(
    payloads: list[bytes], lost: list[list[bool]], relays: dict[socket.socket, RelayProcess]
) -> tuple[list[list[bytes]], float]:
    """Send the same calls to each relay. Returns what each sent on, and our worst lateness."""
    calls, packets = len(lost), len(lost[0])
    phases_s = np.sort(np.random.default_rng(0).uniform(0, PACKET_S, calls)).tolist()
    voices = [spoken(payloads, call, calls, packets) for call in range(calls)]
    ports = {link: parse_endpoint(relay.url).port for link, relay in relays.items()}
    heard, start_s, worst_wake_s = [[] for _ in relays], time.monotonic(), 0.0
    for index in range(packets):
        for call, phase_s in enumerate(phases_s):
            wait_s = start_s + index * PACKET_S + phase_s - time.monotonic()
            worst_wake_s = max(worst_wake_s, -wait_s)
            if wait_s > 0.0005:
                time.sleep(wait_s)
            if not lost[call][index]:
                packet = header.RtpPacket(0, index, index * SIZE, call, voices[call][index])
                for link, port in ports.items():
                    link.sendto(header.serialise(packet), ("127.0.0.1", port))
        for link, datagrams in zip(relays, heard, strict=True):
            drain(link, datagrams)
    return heard, worst_wake_s


def relay_to(link: socket.socket, *words: object, **options) -> RelayProcess:
    ends = ("--from", "rtp://:0", "--to", f"rtp://:{link.getsockname()[1]}", "--idle-exit", 0.5)
    return RelayProcess(*ends, "--multi", *words, **options)


def holds(payloads: list[bytes], calls: int, workers: int, seconds: float) -> bool:
    packets = round(seconds / PACKET_S)
    lost = [loss_flags(packets, LOSS, seed=call).tolist() for call in range(calls)]
    with (
        udp.listen(parse_endpoint("rtp://:0")) as link,
        relay_to(link, "--max-streams", calls, "--workers", workers) as relay,
    ):
        cpu_s = relay.cpu_s()
        [datagrams], worst_wake_s = talk(payloads, lost, {link: relay})
        cpu_s, heard = relay.cpu_s() - cpu_s, len(datagrams)
    totals = relay.stats["totals"]
    late = totals["missed_deadlines"] / (calls * packets)
    fallback = totals["fallback_fills"] / (totals["model_fills"] + totals["fallback_fills"])
    whole = totals["packets_received"] >= 0.999 * sum(flags.count(False) for flags in lost)
    held = late < 0.001 and fallback < 0.01 and whole and heard > 0.97 * calls * packets
    print(
        f"{calls} calls, {workers} worker(s), {seconds:g} s: {late:.3%} late out, "
        f"{fallback:.2%} of fills by the fallback, {heard / (calls * packets):.1%} heard, "
        f"CPU {cpu_s / seconds:.0%}, the senders at worst {1000 * worst_wake_s:.0f} ms late: "
        f"{'held' if held else 'not held'}",
        flush=True,
    )
    return held


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--calls", type=int, default=40, help="with --search, where to begin")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--search", action="store_true", help="find the most calls that are held")
    args = parser.parse_args()
    print(machine())
    payloads, calls = speech(args.corpus), args.calls
    held = holds(payloads, calls, args.workers, args.seconds)
    if not args.search:
        return 0 if held else 1
    step = SEARCH_STEP if held else -SEARCH_STEP
    while (calls := calls + step) > 0 and holds(
        payloads, calls, args.workers, args.seconds
    ) == held:
        pass
    print(f"{args.workers} worker(s) hold {max(calls - SEARCH_STEP * held, 0)} calls")
    return 0


if __name__ == "__main__":
    sys.exit(main())
