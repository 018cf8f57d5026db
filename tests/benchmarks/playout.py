"""Concealed share against mean delay, adaptive and fixed, on the arrival times of real captures.

python -m tests.benchmarks.playout CAPTURES

CAPTURES is the folder with the Linphone captures. It runs on a virtual clock, so the figures do not
depend on the machine. Exits with 1 if a fixed buffer of the same mean delay conceals less.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import plc
from tests.capture.tap import read_datagrams
from transports.codecs import pcm
from transports.packet import wrapped_difference
from transports.rtp import header

RATE, BLOCK = 8000, 160
CAPTURES = ("linphone_opus_jitter.pcapng", "linphone_pcma_congested.pcapng")
FIXED_MS = (20, 40, 80, 120, 160, 200, 240, 320, 400, 500, 700, 1000)
OPUS_CLOCK_RATIO = 48_000 // RATE


class Point(NamedTuple):
    mean_delay_ms: float
    concealed: float
    discarded: int


def arrivals(path: Path) -> list[tuple[float, plc.Packet]]:
    """The capture's packets. Only their times matter, so G.711 speech stands in for the Opus."""
    speech = np.concatenate([p.audio for _, p in _read(path.parent / "linphone_pcmu_clean.pcap")])
    return _read(path, speech if "opus" in path.name else None)


def _read(path: Path, stand_in: np.ndarray | None = None) -> list[tuple[float, plc.Packet]]:
    found, first = [], None
    for datagram in read_datagrams(path):
        packet = header.parse(datagram.data)
        first = packet.timestamp if first is None else first
        position = wrapped_difference(packet.timestamp, first, 32)
        if stand_in is None:
            audio = pcm.decode(packet.payload, "pcma" if packet.payload_type else "pcmu", 1)
        else:
            position //= OPUS_CLOCK_RATIO
            audio = stand_in[position % len(stand_in) :][:BLOCK]
        found.append((datagram.time_s, plc.Packet(packet.sequence, position, audio)))
    return found


def play(packets: list[tuple[float, plc.Packet]], **delay: float) -> Point:
    receiver = plc.Receiver(RATE, **delay)
    now_s = packets[0][0]
    end = plc.Packet(
        packets[-1][1].sequence + 1, packets[-1][1].timestamp + packets[-1][1].samples, end=True
    )
    for arrival_s, packet in [*packets, (packets[-1][0], end), (packets[-1][0] + 2, None)]:
        while now_s < arrival_s:
            receiver.pull(BLOCK, now_s, hurry=True)  # the fill's quality plays no part here
            now_s += BLOCK / RATE
        if packet is not None:
            receiver.push(packet, arrival_s)
    stats = receiver.stats
    return Point(
        1000 * stats.jitter_buffer_delay / stats.jitter_buffer_emitted_count,
        stats.concealed_samples / stats.total_samples_received,
        stats.packets_discarded,
    )


def rigid(packets: list[tuple[float, plc.Packet]], mean_delay_ms: float) -> float:
    """What a buffer conceals that never moves, at the best offset with that mean wait or less."""
    transits = np.array([time_s - packet.timestamp / RATE for time_s, packet in packets])
    sizes = np.array([packet.samples for _, packet in packets])
    span = max(packet.timestamp + packet.samples for _, packet in packets)
    played = 0
    for offset_s in np.arange(transits.min(), transits.max() + 2, 0.001):
        in_time = transits <= offset_s
        if np.average(offset_s - transits[in_time], weights=sizes[in_time]) <= mean_delay_ms / 1000:
            played = sizes[in_time].sum()
    return 1 - played / span


def fixed_at(fixed: list[Point], mean_delay_ms: float) -> float:
    """Interpolated between the fixed buffers; NaN if none has so short or so long a wait."""
    delays, shares, _ = zip(*sorted(fixed), strict=True)
    return float(np.interp(mean_delay_ms, delays, shares, left=np.nan, right=np.nan))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("captures", type=Path)
    folder, passed = parser.parse_args().captures, True
    for name in CAPTURES:
        packets = arrivals(folder / name)
        print(f"\n{name}\n{'buffer':<22} mean delay  concealed  discarded  fixed  rigid")
        fixed = [play(packets, delay_ms=delay_ms) for delay_ms in FIXED_MS]
        row = "{:<22} {:7.0f} ms  {:9.1%}  {:9}"
        for delay_ms, point in zip(FIXED_MS, fixed, strict=True):
            print(row.format(f"fixed {delay_ms} ms", *point))
        for most_ms in (200, 500, 1000):
            point = play(packets, max_delay_ms=most_ms)
            rivals = fixed_at(fixed, point.mean_delay_ms), rigid(packets, point.mean_delay_ms)
            passed &= point.concealed <= np.nanmin(rivals)
            print(row.format(f"adaptive, to {most_ms} ms", *point), *map("{:6.1%}".format, rivals))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
