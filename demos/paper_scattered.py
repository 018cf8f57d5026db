"""Reproduce the paper's experiment with 60% of the samples missing at random.

    python demos/paper_scattered.py CORPUS [--out DIR] [--quick]

CORPUS holds mamavatu_16k.flac, itself or in paper/. The full run takes about twelve minutes of
one core, and keeps each variant's result in DIR. Needs matplotlib.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

import plc

CLIP = "mamavatu_16k.flac"
MISSING_SHARE = 0.6
# (method, F / M). EM-t with F = M is EM-tf.
VARIANTS = [(method, 1) for method in ("am", "em-tf", "am-em-tf")]
VARIANTS += [(method, 2) for method in ("am", "em-tf", "am-em-tf", "em-t")]
COLOURS = {"am": "C0", "em-tf": "C1", "am-em-tf": "C2", "em-t": "C3"}
SWITCH_AFTER = 5  # "am-em-tf" reports AM's objective until then


def run(clean, rate, missing, method, frame_length, bins, iterations):
    snr_db = []

    def record(_, estimate):
        error = (clean - estimate)[missing]
        snr_db.append(10 * np.log10(np.sum(clean[missing] ** 2) / np.sum(error**2)))

    started = time.process_time()
    found = plc.fit(
        np.where(missing, 0, clean),
        rate,
        missing,
        method=method,
        frame_length=frame_length,
        bins=bins,
        iterations=iterations,
        callback=record,
    )
    cpu_s = time.process_time() - started
    return {"version": 1, "snr_db": snr_db, "objective": found.objectives.tolist(), "cpu_s": cpu_s}


def name(method, redundancy):
    return f"{method}, F = {'2M' if redundancy == 2 else 'M'}"


def report(results):
    print("\n| Variant | Peak SNR, dB | Within 0.1 dB of it at | Last SNR, dB ", end="")
    print("| Rises of the objective | CPU an iteration, s |\n" + "|---" * 6 + "|")
    for (method, redundancy), result in results.items():
        snr_db = np.array(result["snr_db"])
        reached = np.argmax(snr_db >= snr_db.max() - 0.1) + 1
        objective = result["objective"][SWITCH_AFTER if method == "am-em-tf" else 0 :]
        print(
            f"| {name(method, redundancy)} | {snr_db.max():.2f} | {reached} | {snr_db[-1]:.2f} "
            f"| {np.sum(np.diff(objective) > 0)} | {result['cpu_s'] / len(snr_db):.2f} |"
        )


def plot(results, path):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    quality, observed, complete = figure.subplots(1, 3)
    for (method, redundancy), result in results.items():
        style = {"color": COLOURS[method], "linestyle": "--" if redundancy == 2 else "-"}
        steps = np.arange(1, len(result["snr_db"]) + 1)
        quality.plot(steps, result["snr_db"], label=name(method, redundancy), **style)
        first = SWITCH_AFTER if method == "am-em-tf" else 0
        panel = complete if method == "am" else observed
        panel.plot(steps[first:], np.array(result["objective"][first:]) / 1e6, **style)
    quality.set(title="SNR of the missing samples", ylabel="dB")
    observed.set(title="EM: -log p(observed)", ylabel="millions")
    complete.set(title="AM: -log p(observed, estimated)", ylabel="millions")
    for panel in (quality, observed, complete):
        panel.set(xlabel="iteration", xscale="log")
        panel.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a short excerpt in short frames")
    args = parser.parse_args()
    corpus = args.corpus / "paper" if (args.corpus / "paper").is_dir() else args.corpus
    if not (corpus / CLIP).is_file():
        parser.error(f"{corpus} has no {CLIP}; give the folder with the paper's clips")
    clean, rate = soundfile.read(corpus / CLIP)
    frame_length, iterations = 1024, 50
    if args.quick:
        clean, frame_length, iterations = clean[rate : rate + 2000], 128, 8
    missing = np.random.default_rng(0).permutation(len(clean)) < MISSING_SHARE * len(clean)
    store = args.out / ("scattered-quick" if args.quick else "scattered")
    store.mkdir(parents=True, exist_ok=True)

    results = {}
    for method, redundancy in VARIANTS:
        print(name(method, redundancy), flush=True)
        path = store / f"{method}-{redundancy}.json"
        if not path.exists():
            bins = redundancy * frame_length
            slow = redundancy if method == "em-tf" else 1  # padding halves its pace
            result = run(clean, rate, missing, method, frame_length, bins, iterations * slow)
            path.write_text(json.dumps(result))
        results[method, redundancy] = json.loads(path.read_text())
    report(results)
    plot(results, args.out / "inpaint-scattered.png")
    print(f"\nWrote {args.out / 'inpaint-scattered.png'}")


if __name__ == "__main__":
    main()
