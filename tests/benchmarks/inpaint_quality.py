"""`auto` beside streaming with one packet of look-ahead, on the same packet loss.

    OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.inpaint_quality SOURCE [--speech]

SOURCE is a suite file as `plc bench` takes it, or a folder of clips, which lose 10% of their
20 ms packets at random. Exits with 1 if `auto` scores worse in any condition.
"""

import argparse
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import plc
from plc.evaluate import corpus, metrics


def by_inpainting(case):
    return plc.inpaint(case.lossy(), case.sample_rate, case.missing())


def by_streaming(case):
    packets = {"packet_size": case.packet_size, "lookahead_ms": case.packet_ms}
    return plc.conceal(case.lossy(), case.sample_rate, case.lost, **packets)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path)
    parser.add_argument("--speech", action="store_true", help="judge by PESQ, not by gap SNR")
    args = parser.parse_args()
    entries = corpus.list_entries(args.source)
    recipe = corpus.Preparation(
        packet_size=lambda rate, size: size or rate // 50, speech=args.speech
    )
    held_out = corpus.held_out_names(entries)

    rows = defaultdict(list)
    for entry in entries:
        case = corpus.load_case(entry, recipe)
        for name, method in (("auto", by_inpainting), ("streaming", by_streaming)):
            started = time.process_time()
            output = method(case)
            cpu_share = (time.process_time() - started) / case.duration_s
            (score,) = metrics.score(case, output, ["pesq" if args.speech else "snr"]).values()
            if score is not None:
                rows[entry.condition or "random", name].append(
                    (score, cpu_share, entry.name in held_out)
                )

    title = "PESQ" if args.speech else "Gap SNR, dB"
    print(
        f"| Condition | Method | {title} | Every third clip | CPU s a second |\n" + "|---" * 5 + "|"
    )
    means = {}
    for (condition, name), found in rows.items():
        scores, cpu_shares, third = map(np.array, zip(*found, strict=True))
        means[condition, name] = scores.mean()
        apart = f"{scores[third].mean():.2f}" if third.any() else ""
        print(f"| {condition} | {name} | {scores.mean():.2f} | {apart} | {cpu_shares.mean():.2f} |")
    return any(means[condition, "auto"] < mean for (condition, _), mean in means.items())


if __name__ == "__main__":
    sys.exit(main())
