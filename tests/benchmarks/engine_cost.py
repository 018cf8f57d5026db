"""The cost of a fill against the first release's, in one run.

python -m tests.benchmarks.engine_cost CORPUS

CORPUS has the folders speech16 and music. Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

import plc

ROUNDS = 2


def holes(corpus):
    """Milliseconds for a new Concealer, 8 kHz speech before a hole, and its 20 ms fill."""
    evicting, found = np.zeros(2_000_000), {}
    for path in sorted(corpus.glob("speech16/*.flac"))[::3]:
        speech = (resample_poly(soundfile.read(path)[0], 1, 2) * 32767).astype(np.int16)
        for at in range(8000, len(speech) - 320, 8000):
            for name, before, cold in (
                ("a hole after 80 ms, ms", 640, False),
                ("a hole after 500 ms, ms", 4000, False),
                ("a hole after 80 ms, with cold caches, ms", 640, True),
            ):
                if cold:
                    evicting += 1
                start = time.thread_time()
                concealer = plc.Concealer(8000)
                concealer.process(speech[at - before : at])
                concealer.fill(160, speech[at + 160 : at + 320])
                found.setdefault(name, []).append(time.thread_time() - start)
    return {name: 1000 * np.median(times) for name, times in found.items()}


def short_packets(corpus):
    """48 kHz stereo in packets of 128 samples, of which 5% are lost."""
    paths = [p for p in sorted(corpus.glob("music/*.flac")) if soundfile.info(p).channels == 2]
    found = {}
    for ahead in (0, 1):
        times, ratios = [], []
        for path in paths:
            audio, rate = soundfile.read(path)
            audio = resample_poly(audio, 48000, rate)
            packets = audio[: len(audio) // 128 * 128].reshape(-1, 128, 2)
            lost = np.random.default_rng(0).random(len(packets)) < 0.05
            concealer, out = plc.Concealer(48000, 2, lookahead_ms=ahead * 128 / 48), []
            for packet, flag in zip(packets, lost.tolist(), strict=True):
                start = time.thread_time()
                out.append(concealer.process(packet, flag))
                times.append(time.thread_time() - start)
            error = np.array([*out, concealer.flush()][ahead : len(out) + ahead]) - packets
            ratios.append(np.sum(packets[lost] ** 2) / np.sum(error[lost] ** 2))
        found[f"128 samples, {ahead} ahead, p99 ms"] = 1000 * np.percentile(times, 99)
        found[f"128 samples, {ahead} ahead, SNR dB"] = np.mean(10 * np.log10(ratios))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--measure", choices=("holes", "short_packets"), help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(globals()[args.measure](args.corpus)))
        return 0
    from tests.benchmarks.released import released_tree, running_in
    from tests.support import ROOT

    met = []
    for measure, most in (("holes", 1 / 2), ("short_packets", 1 / 3)):
        command = [sys.executable, __file__, args.corpus.resolve(), "--measure", measure]
        rounds = [
            json.loads(subprocess.check_output(command, **running_in(tree)))
            for tree in (released_tree(), ROOT) * ROUNDS
        ]
        for name in rounds[0]:
            old, new = (np.median([found[name] for found in rounds[i::2]]) for i in (0, 1))
            met.append(new > old - 0.3 if "SNR" in name else new / old <= most)
            change = f"{new - old:+.2f} dB" if "SNR" in name else f"ratio {new / old:.2f}"
            print(f"{name}: {old:.2f} then, {new:.2f} now; {change}{'' if met[-1] else ' MISSED'}")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
