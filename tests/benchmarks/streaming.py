"""The engine's targets that `plc bench` does not cover: stereo, ageing, state, and explain's band.

python -m tests.benchmarks.streaming CORPUS

CORPUS has the folders speech16 and music. Exits with 1 if a target is missed.
"""

import argparse
import csv
import gc
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import soundfile

import plc
from tests.benchmarks.loopback import machine
from transports.impair import loss_flags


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


def coverage(suite: Path, ahead: int) -> float:
    """The share of a suite's lost samples within two deviations of the posterior's mean."""
    inside = []
    for row in csv.DictReader(suite.read_text().splitlines(), delimiter="\t"):
        audio, rate = soundfile.read(suite.parent / row["clip"], always_2d=True)
        size, audio = int(row["packet_size"]), audio.mean(axis=1)
        lost = np.resize(np.loadtxt(suite.parent / row["trace"]), len(audio) // size) > 0
        concealer = plc.Concealer(rate, lookahead_ms=1000 * ahead * size / rate)
        for n, flag in enumerate(lost.tolist()):
            concealer.process(audio[n * size :][:size], flag)
            if n > ahead and lost[n - 1 - ahead] and not lost[n - ahead]:
                seen = concealer.explain()
                inside += list(
                    abs(audio[seen.position :][: len(seen.mean)] - seen.mean) <= 2 * seen.std
                )
    return float(np.mean(inside))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--suites", type=Path, nargs="*", default=[], help="for explain's band")
    args = parser.parse_args()
    corpus = args.corpus
    print(machine())
    early_mb, late_mb, slowing = ageing(corpus)
    met = [
        report("stereo CPU over mono, no look-ahead", stereo_over_mono(corpus, 0), 2),
        report("stereo CPU over mono, a packet ahead", stereo_over_mono(corpus, 11.61), 2),
        report("state of a speech stream, MB", late_mb, 2),
        report("state after ten minutes over that after one", late_mb / early_mb, 1.05),
        report("time a packet after ten minutes over that after one", slowing, 1.05),
    ]
    for suite in args.suites:
        shares = [coverage(suite, ahead) for ahead in (0, 1)]
        print(
            f"{suite.stem}, within two deviations: {shares[0]:.1%}; a packet ahead {shares[1]:.1%}"
        )
        met.append(suite.stem == "speech" or all(0.85 <= share <= 0.98 for share in shares))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
