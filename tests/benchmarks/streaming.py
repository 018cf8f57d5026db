"""The engine's targets that `plc bench` does not cover: stereo, ageing, state and start-up.

python -m tests.benchmarks.streaming CORPUS

CORPUS has the folders speech16 and music. Exits with 1 if a target is missed.
"""

import argparse
import gc
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import soundfile

import plc
from tests.benchmarks.loopback import machine
from transports.impair import loss_flags

FIRST_PACKET = "import numpy, plc; plc.Concealer(16000).process(numpy.zeros(320), lost=True)"


def report(what: str, value: float, below: float) -> bool:
    print(f"{what}: {value:.2f} (target: under {below:g})")
    return value < below


def stereo_over_mono(corpus: Path, lookahead_ms: float) -> float:
    clips = [soundfile.read(path, always_2d=True) for path in sorted(corpus.glob("music/*.flac"))]
    seconds = [0.0, 0.0]
    for audio, rate in [clip for clip in clips if clip[0].shape[1] == 2] * 3:
        lost = loss_flags(-(-len(audio) // 512), 0.05, None, 0)
        for index, version in enumerate((audio.mean(axis=1), audio)):
            start = time.thread_time()
            plc.conceal(version, rate, lost, packet_size=512, lookahead_ms=lookahead_ms)
            seconds[index] += time.thread_time() - start
    return seconds[1] / seconds[0]


def play(concealer: plc.Concealer, packets: np.ndarray, lost: list[bool]) -> float:
    start = time.thread_time()
    for packet, flag in zip(packets, lost, strict=True):
        concealer.process(packet, flag)
    return time.thread_time() - start


def ageing(corpus: Path) -> tuple[float, float, float]:
    """Megabytes held after one minute and after ten, and the old stream's time over the young's."""
    clips = [soundfile.read(path)[0] for path in sorted(corpus.glob("speech16/*.flac"))]
    minute = np.resize(np.concatenate(clips), (3000, 320))
    lost = loss_flags(len(minute), 0.1, None, 0).tolist()
    young = plc.Concealer(16_000, lookahead_ms=20)
    play(young, minute, lost)  # also builds the tables that all streams share
    tracemalloc.start()
    old, held = plc.Concealer(16_000, lookahead_ms=20), []
    for _ in range(10):
        play(old, minute, lost)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0] / 1e6)
    tracemalloc.stop()
    # The two take turns, so that the machine's own drift falls on both.
    turns = [
        [play(stream, minute[at : at + 100], lost[at : at + 100]) for stream in (young, old)]
        for at in range(0, len(minute), 100)
    ]
    young_s, old_s = np.sum(turns, axis=0)
    return held[0], held[-1], old_s / young_s


def second_start_s() -> float:
    for _ in range(2):
        start = time.monotonic()
        subprocess.run([sys.executable, "-c", FIRST_PACKET], check=True)
    return time.monotonic() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    print(machine())
    early_mb, late_mb, slowing = ageing(corpus)
    met = [
        report("stereo CPU over mono, no look-ahead", stereo_over_mono(corpus, 0), 2),
        report("stereo CPU over mono, a packet ahead", stereo_over_mono(corpus, 11.61), 2),
        report("state of a speech stream, MB", late_mb, 2),
        report("state after ten minutes over that after one", late_mb / early_mb, 1.05),
        report("time a packet after ten minutes over that after one", slowing, 1.05),
        report("second start to the first packet, s", second_start_s(), 2),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
