"""Reproduce the gap experiment of Mokrý, Magron, Oberlin and Févotte (Signal Processing, 2023).

    python demos/paper_gaps.py CORPUS [--out DIR] [--quick]

CORPUS holds the clips and gaps.tsv (clip, gap_ms, start, length), itself or in paper/.
The full run takes about half an hour of one core. Each result is kept in DIR, so a run that is
stopped goes on where it was. Needs matplotlib; scores ViSQOL too if visqol-python is installed.
"""

import argparse
import csv
import importlib.util
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure
from scipy.signal import resample_poly

import plc

ESTIMATORS = ("em-tf", "am")
BASELINES = ("janssen", "janssen-gapwise")
ONE_PASS = ("extrapolation", "auto")
DETAILED_MS = (20, 50, 80)  # the lengths with a plot by iteration, and with ViSQOL
PAPER_MS = (20, 30, 40, 50, 60, 70, 80)
PAPER_DB = {  # the data of the paper's comparison figure
    "EM-tf": (13.78, 11.90, 10.23, 8.38, 5.78, 4.11, 3.34),
    "AM": (13.42, 11.32, 9.63, 7.48, 6.44, 4.70, 3.85),
    "Janssen": (11.54, 10.18, 8.97, 6.77, 5.39, 3.43, 2.85),
    "gap-wise Janssen": (11.57, 10.85, 9.83, 8.73, 8.22, 7.77, 6.45),
    "extrapolation": (8.68, 7.96, 6.86, 6.07, 5.47, 4.96, 4.31),
    "SPAIN, learned (sparse)": (9.66, 9.20, 7.92, 7.51, 7.00, 6.18, 5.54),
    "reweighted l1 (sparse)": (10.15, 7.87, 6.06, 5.14, 4.24, 3.60, 2.58),
}


def read_cases(corpus, quick):
    """Yield (clip name, gap in ms, clean audio, rate, missing)."""
    gaps = defaultdict(list)
    with (corpus / "gaps.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            gaps[row["clip"], int(row["gap_ms"])].append((int(row["start"]), int(row["length"])))
    for (clip, gap_ms), places in list(gaps.items())[: 1 if quick else None]:
        clean, rate = soundfile.read(corpus / clip)
        if quick:
            clean = clean[: min(places)[0] + rate // 2]
        missing = np.zeros(len(clean), bool)
        for start, length in places:
            missing[start : start + length] = True
        yield Path(clip).stem, gap_ms, clean, rate, missing


def repair(clean, rate, missing, method, quick):
    """The gap SNR after each iteration, and the last estimate's missing samples."""
    snr_db = []

    def record(_, estimate):
        error = (clean - estimate)[missing]
        snr_db.append(10 * np.log10(np.sum(clean[missing] ** 2) / np.sum(error**2)))

    options = {} if method in ONE_PASS else {"callback": record, "iterations": 8 if quick else None}
    estimate = plc.inpaint(np.where(missing, 0, clean), rate, missing, method=method, **options)
    if method in ONE_PASS:
        record(1, estimate)
    return {"snr_db": np.array(snr_db), "fill": estimate[missing]}


def visqol(clean, rate, missing, fill):
    from visqol import VisqolApi

    estimate = clean.copy()
    estimate[missing] = fill
    judge = VisqolApi()
    judge.create(mode="audio")
    pair = [resample_poly(x, 48000, rate) for x in (clean, estimate)]
    return {"mos": judge.measure_from_arrays(*pair, 48000).moslqo}


def kept(path, compute, *arguments):
    """compute(*arguments), a dict of arrays, unless `path` already holds it."""
    if not path.exists():
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **compute(*arguments))
        partial.replace(path)
    with np.load(path) as found:
        return dict(found)


def print_table(title, lengths, rows):
    print(f"\n| {title} | " + " | ".join(f"{ms} ms" for ms in lengths) + " |")
    print("|---" * (len(lengths) + 1) + "|")
    for label, values in rows.items():
        print(f"| {label} | " + " | ".join(f"{value:.2f}" for value in values) + " |")


def report(curves, scores, quick):
    lengths = sorted({ms for _, ms in curves})
    rows = {}
    for method in (*ONE_PASS[::-1], *ESTIMATORS, *BASELINES):
        found = [np.array(curves[method, ms]) for ms in lengths]
        rows[f"`{method}`"] = [clips[:, -1].mean() for clips in found]
        if method not in ONE_PASS:
            rows[f"`{method}`, oracle"] = [clips.max(axis=1).mean() for clips in found]
    if not quick and set(lengths) <= set(PAPER_MS):
        for label, values in PAPER_DB.items():
            rows[f"Paper: {label}"] = [values[PAPER_MS.index(ms)] for ms in lengths]
    print_table("Gap SNR, dB", lengths, rows)
    print("\nAn oracle row takes each clip's best iteration, chosen against the clean signal.")
    if quick:
        print("This was one gap of one clip, with 8 iterations. The paper gives means of ten whole")
        print("clips, so its figures are left out: run without --quick to compare with them.")
    if scores:
        lengths = sorted({ms for _, ms in scores})
        rows = {f"`{name}`": [np.mean(scores[name, ms]) for ms in lengths] for name, _ in scores}
        print_table("ViSQOL", lengths, rows)


def plot(curves, path):
    lengths = sorted(ms for method, ms in curves if method == "am-em-tf")
    figure = Figure(figsize=(3.2 * len(lengths), 3), layout="constrained")
    panels = figure.subplots(1, len(lengths), squeeze=False)[0]
    for panel, ms in zip(panels, lengths, strict=True):
        for method in ("am", "em-tf", "am-em-tf"):
            mean = np.mean(curves[method, ms], axis=0)
            panel.semilogx(np.arange(1, len(mean) + 1), mean, label=method)
        panel.set(title=f"{ms} ms gaps", xlabel="iteration")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("mean gap SNR, dB")
    panels[0].legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="one short excerpt, 8 iterations")
    args = parser.parse_args()
    corpus = args.corpus / "paper" if (args.corpus / "paper").is_dir() else args.corpus
    if not (corpus / "gaps.tsv").is_file():
        parser.error(f"{corpus} has no gaps.tsv; give the folder with the paper's clips")
    store = args.out / ("gaps-quick" if args.quick else "gaps")
    store.mkdir(parents=True, exist_ok=True)
    judged = not args.quick and importlib.util.find_spec("visqol")

    curves, scores = defaultdict(list), defaultdict(list)
    for clip, ms, *case in read_cases(corpus, args.quick):
        print(f"{clip}, {ms} ms", flush=True)
        detailed = args.quick or ms in DETAILED_MS
        for method in (*ESTIMATORS, *BASELINES, *ONE_PASS, *["am-em-tf"] * detailed):
            name = f"{clip}-{ms}-{method}"
            result = kept(store / f"{name}.npz", repair, *case, method, args.quick)
            curves[method, ms].append(result["snr_db"])
            if judged and detailed and method != "am-em-tf":
                found = kept(store / f"{name}-visqol.npz", visqol, *case, result["fill"])
                scores[method, ms].append(found["mos"])
    report(curves, scores, args.quick)
    plot(curves, args.out / "inpaint-gaps.png")
    print(f"\nWrote {args.out / 'inpaint-gaps.png'}")


if __name__ == "__main__":
    main()
