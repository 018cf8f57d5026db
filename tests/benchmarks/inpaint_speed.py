"""Time and memory of inpainting, against its targets. Exits with 1 if one is missed.

    OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.inpaint_speed [--minutes 60]

All audio is synthesised. The last check writes two files of 11 MB a minute to the temporary folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from scipy import fft, linalg

import plc
from plc.model.frames import flags
from plc.model.posterior import Rule, Wiener

RATE = 44_100
LEAST_SPEED_UP, MOST_MEGABYTES = 200, 500


def cpu_s(work, repeats=1):
    started = time.process_time()
    for _ in range(repeats):
        result = work()
    return (time.process_time() - started) / repeats, result


def notes(seconds):
    """Overlapping, decaying notes over faint noise."""
    rng = np.random.default_rng(0)
    audio = 1e-3 * rng.standard_normal(seconds * RATE)
    t = np.arange(2 * RATE) / RATE
    for start in range(0, len(audio), RATE // 3):
        pitch = 220 * 2 ** (rng.integers(24) / 12)
        note = sum(np.sin(2 * np.pi * k * pitch * t) / k**2 for k in range(1, 6))
        audio[start : start + len(t)] += (0.15 * note * np.exp(-3 * t))[: len(audio) - start]
    return audio


def even_gaps(samples, count, gap_ms):
    starts = ((np.arange(count) + 0.5) * samples / count).astype(int)
    return starts[:, None] + np.array([0, gap_ms * RATE // 1000])


def dense_posterior(frame, missing, v):
    """The paper's solve, with the covariance already real and read off its first column."""
    covariance = linalg.circulant(fft.irfft(v))
    weights = np.linalg.solve(covariance[np.ix_(~missing, ~missing)], frame[~missing])
    return covariance[:, ~missing] @ weights


def posterior_is_fast():
    rng = np.random.default_rng(0)
    missing, v = flags(even_gaps(4096, 1, 20), 4096), 10 ** rng.uniform(-2, 2, 2049)
    frame = rng.standard_normal(4096) * ~missing
    dense_s, dense = cpu_s(lambda: dense_posterior(frame, missing, v), 3)
    fast_s, fast = cpu_s(
        lambda: Wiener(missing[None], 4096).posterior(frame[None], v[None], Rule.EM_TF), 500
    )
    difference = np.abs(fast.mean[0] - dense).max()
    print(
        f"One frame, M = 4096, 20 ms gap: dense mean {1e3 * dense_s:.0f} ms, fast mean and "
        f"variance {1e3 * fast_s:.2f} ms, {dense_s / fast_s:.0f} times faster; "
        f"they differ by {difference:.0e}"
    )
    return dense_s / fast_s >= LEAST_SPEED_UP and difference < 1e-8


def auto_s(audio, count, gap_ms):
    missing = flags(even_gaps(len(audio), count, gap_ms), len(audio))
    spent_s, _ = cpu_s(lambda: plc.inpaint(audio, RATE, missing))
    print(f"auto, {len(audio) // RATE} s with {count} gaps of {gap_ms} ms: {spent_s:.2f} s of CPU")
    return spent_s


def auto_is_faster_than_the_clip():
    clip = notes(7)
    return max(auto_s(clip, 10, gap_ms) for gap_ms in (20, 80)) < 7


def time_follows_the_gaps():
    short, long = (np.tile((notes(10) * 32767).astype(np.int16), repeats) for repeats in (6, 60))
    few, spread, many = auto_s(short, 4, 20), auto_s(long, 4, 20), auto_s(long, 16, 20)
    return spread < 1.5 * few and 2 < many / spread < 6


def command_megabytes(minutes):
    """The command's peak memory on a stereo file with a gap a minute, and 5 s of dense loss."""
    block = notes(10)
    with tempfile.TemporaryDirectory() as name:
        source, target, times = (Path(name) / file for file in ("in.wav", "out.wav", "gaps.csv"))
        with soundfile.SoundFile(source, "w", RATE, 2, "PCM_16") as file:
            for _ in range(6 * minutes):
                file.write(np.column_stack([block, np.roll(block, RATE)]))
        starts = [*np.arange(5, 10, 0.2), *range(30, 60 * minutes, 60)]
        times.write_text("start,end\n" + "".join(f"{s:.3f},{s + 0.02:.3f}\n" for s in starts))
        command = [sys.executable, "-m", "plc", "inpaint", source, target, "--gaps", times]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        if status or soundfile.info(target).frames != 60 * minutes * RATE:
            raise SystemExit("plc inpaint failed")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(
        f"plc inpaint, {minutes} min of stereo with {len(starts)} gaps: {megabytes:.0f} MB at "
        f"peak, {usage.ru_utime + usage.ru_stime:.0f} s of CPU"
    )
    return megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=int, default=60, help="the long file's length")
    args = parser.parse_args()
    # First, while this process is small: a child's peak counts its parent's size at the fork.
    short, long = command_megabytes(1), command_megabytes(args.minutes)
    checks = {
        "memory": long < min(MOST_MEGABYTES, 1.2 * short),
        "posterior": posterior_is_fast(),
        "real time": auto_is_faster_than_the_clip(),
        "scaling": time_follows_the_gaps(),
    }
    missed = [name for name, met in checks.items() if not met]
    print(f"Missed: {', '.join(missed)}" if missed else "Every target is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
