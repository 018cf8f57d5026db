"""`plc inpaint --detect` on dropouts of 2 to 80 ms of every kind, and on undamaged audio.

    python -m tests.benchmarks.inpaint_detect CORPUS [--repair-every N] [--spacing S] [--only PART]

CORPUS holds speech16/, speech48/, music/ and mixes/. It needs ffmpeg. Exits with 1 if a target
is missed.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import soundfile

import plc
from plc.cli.main import main as plc_main
from plc.model.frames import flags
from tests.offline import harm
from transports.files.gaps import read_gaps

GROUPS = {"speech": ("speech16", "speech48"), "music": ("music",), "mixes": ("mixes",)}
CLIP_S = 10
AUDIBLE_DB = -20  # a dropout counts if what it took is no further below the clip's level
COVERED = 0.8  # and it is found if this share of the lost energy is marked
LEAST_FOUND, MOST_LOSS_DB, MOST_FALSE_AN_HOUR, MOST_CPU_S = 0.9, 3.0, 6, 60


def clips(corpus):
    for group, folders in GROUPS.items():
        for path in sorted(path for name in folders for path in (corpus / name).glob("*.flac")):
            yield group, path


def run_command(audio, rate, folder, *options):
    """The first channel's marked ranges, and the output unless the run is dry."""
    source, target, labels = folder / "in.wav", folder / "out.wav", folder / "labels.txt"
    soundfile.write(source, audio, rate, "FLOAT")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        status = plc_main(["inpaint", *map(str, [source, target, "--labels", labels, *options])])
    assert status == 0, errors.getvalue()
    marks = read_gaps(labels, rate, len(audio))
    return marks, None if "--dry-run" in options else soundfile.read(target, always_2d=True)[0]


def snr_db(clean, output, lost, marked):
    """The lost energy against the error on every sample that was lost or replaced."""
    return 10 * np.log10(np.sum(clean[lost] ** 2) / np.sum((clean - output)[lost | marked] ** 2))


def cases(audio, rate, gaps, rng, folder):
    """Each kind's name, its damaged (samples, channels), and the options that repair it."""
    clean = audio[:, 0]
    for kind in harm.KINDS:
        yield kind, harm.damage(clean, rate, gaps, kind, rng)[:, None], ["--detect"]
    zeros = harm.damage(clean, rate, gaps, "zeros", rng)
    yield "one channel", np.column_stack([zeros, audio[:, -1]]), ["--detect"]
    for kind, times in (
        ("marks a sample short", (gaps + np.array([1, -1])) / rate),
        ("marks in whole ms", np.round(gaps / rate, 3)),
    ):
        np.savetxt(folder / "marks.csv", times, "%.7f", ",")
        yield kind, zeros[:, None], ["--gaps", folder / "marks.csv"]


def damaged(corpus, folder, repair_every, spacing_s):
    found, scores, false = defaultdict(list), defaultdict(list), Counter()
    for index, (group, path) in enumerate(clips(corpus)):
        rng = np.random.default_rng(index)
        audio, rate = soundfile.read(path, always_2d=True)
        audio = audio[: CLIP_S * rate]
        clean, gaps = audio[:, 0], harm.place_gaps(len(audio), rate, rng, every_s=spacing_s)
        lost, floor = flags(gaps, len(clean)), np.mean(clean**2) * 10 ** (AUDIBLE_DB / 10)
        audible = [slice(*gap) for gap in gaps if np.mean(clean[slice(*gap)] ** 2) >= floor]
        if repairs := repair_every and index % repair_every == 0:
            known_db = snr_db(clean, plc.inpaint(clean, rate, lost), lost, lost)
            scores["known"].append(known_db)
        for kind, x, options in cases(audio, rate, gaps, rng, folder):
            marks, output = run_command(x, rate, folder, *options, *["--dry-run"] * (not repairs))
            marked = np.zeros(len(clean), bool)
            for start, stop, channel in marks:
                marked[start:stop] |= not channel
                false[kind] += not lost[start:stop].any()
            for gap in audible:
                share = np.sum(clean[gap][marked[gap]] ** 2) / np.sum(clean[gap] ** 2)
                found[kind, group].append(share >= COVERED)
            if repairs:
                scores[kind].append(snr_db(clean, output[:, 0], lost, marked))

    titles = ["Damage", "Found", *(f"In {group}" for group in GROUPS), "False finds"]
    titles += ["Gap SNR, dB", "Below known, dB"] * bool(scores)
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    met = True
    for kind in dict.fromkeys(kind for kind, _ in found):
        every = [hit for group in GROUPS for hit in found[kind, group]]
        shares = [np.mean(every), *(np.mean(found[kind, group]) for group in GROUPS)]
        cells = [f"{share:.1%}" for share in shares] + [str(false[kind])]
        met &= shares[0] >= LEAST_FOUND
        if scores:
            loss_db = np.mean(scores["known"]) - np.mean(scores[kind])
            cells += [f"{np.mean(scores[kind]):.1f}", f"{loss_db:.1f}"]
            met &= loss_db <= MOST_LOSS_DB
        print(f"| {kind} | {' | '.join(cells)} |")
    print(f"\n{len(every)} audible dropouts of each kind; {len(scores['known'])} clips repaired.")
    return met


def undamaged(corpus, folder):
    def count(audio, rate):
        marks = run_command(harm.to_16_bits(audio), rate, folder, "--detect", "--dry-run")[0]
        starts = np.array([-rate, *(mark[0] for mark in marks)])
        return np.count_nonzero(np.diff(starts) > rate // 100)

    rng, false, edited, edits, seconds = np.random.default_rng(0), 0, 0, 0, 0.0
    for _, path in clips(corpus):
        audio, rate = soundfile.read(path, always_2d=True)
        seconds += len(audio) / rate
        if finds := count(audio, rate):
            print(f"{path.name}: {finds} false")
        false += finds
        edited += count(harm.faded_edits(audio[:, 0], rate, rng), rate)
        edits += len(harm.place_gaps(len(audio), rate, rng, every_s=0.9))
    drums = sum(count(harm.gated_drums(441_000, 44_100, rng), 44_100) for _ in range(12))
    pips = count(harm.pips(480_000, 48_000), 48_000)
    print(f"Undamaged: {false} false finds in {seconds / 60:.1f} minutes.")
    print(f"Meant silence: {edited} finds in {edits} edits with fades,", end=" ")
    print(f"{drums} in 2 minutes of gated drums, {pips} between time pips.")
    return false <= MOST_FALSE_AN_HOUR * seconds / 3600


def hour(corpus, folder):
    """The mixes end to end in each channel, searched by the command in a process of its own."""
    mixes = np.concatenate([soundfile.read(path)[0] for path in (corpus / "mixes").glob("*.flac")])
    mixes = np.column_stack([mixes, np.roll(mixes, len(mixes) // 2)])
    for minutes in (5, 60):
        with soundfile.SoundFile(folder / "long.wav", "w", 44_100, 2) as file:
            while (left := 60 * 44_100 * minutes - file.frames) > 0:
                file.write(mixes[:left])
        command = [sys.executable, "-m", "plc", "inpaint", file.name, "--detect", "--dry-run"]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        assert status == 0
        cpu_s = usage.ru_utime + usage.ru_stime
        print(f"{minutes} minutes of stereo: {cpu_s:.0f} s of CPU, {usage.ru_maxrss >> 10} MB.")
    return cpu_s < MOST_CPU_S


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--repair-every", type=int, default=1, metavar="N", help="0 repairs none")
    parser.add_argument("--spacing", type=float, default=0.6, metavar="S", help="between dropouts")
    parser.add_argument("--only", choices=("hour", "undamaged", "damaged"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        parts = {
            "hour": lambda: hour(args.corpus, Path(name)),
            "undamaged": lambda: undamaged(args.corpus, Path(name)),
            "damaged": lambda: damaged(args.corpus, Path(name), args.repair_every, args.spacing),
        }
        met = [part() for title, part in parts.items() if args.only in (None, title)]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
