"""The engine's start and the cost of its fills, against the last release's in one run.

python -m tests.benchmarks.engine_cost CORPUS [--only WORK ...]

CORPUS has the folders speech16 and music. Exits with 1 if a target is missed.
"""

import argparse
import json
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

import plc
from transports.codecs import open_codec
from transports.packet import AudioFormat

FIRST_FILL = """
import numpy, plc, time
concealer = plc.Concealer(16000)
concealer.process(numpy.sin(numpy.arange(1600.0)))
concealer.fill(320)
status = dict(line.split(":") for line in open("/proc/self/status"))
print(time.process_time(), int(status["VmHWM"].split()[0]) / 1024)
"""
# By name: the rate, the payload type, the ticks of a packet, and the most that a hole may cost.
CODECS = {
    "pcmu": (8000, 0, 160, 1 / 3),
    "g722": (16000, 9, 160, 0.5),
    "opus": (16000, 96, 960, 0.5),
}
SHORT_PACKETS = ((2, 64), (2, 128), (8, 48))  # channels and samples, at 48 kHz
LOW = plc.Settings(quality="low")

# A work returns {name: (value, target)}. A target is the most that the value may be over the
# release's, or for an SNR the most that it may be under it.


def start(corpus):
    cpu_s, megabytes = map(
        float, subprocess.check_output([sys.executable, "-c", FIRST_FILL]).split()
    )
    return {"first fill, CPU s": (cpu_s, 1 / 3), "first fill, MB": (megabytes, 0.5)}


def speech_clips(corpus):
    return [soundfile.read(path)[0] for path in sorted(corpus.glob("speech16/*.flac"))[::2]]


def holes(corpus):
    """The calls of `Repairer.feed` that give a repair, at 10% loss."""
    found = {}
    for name, (rate, kind, ticks, target) in CODECS.items():
        times = []
        for seed, clip in enumerate(speech_clips(corpus)):
            audio, size = resample_poly(clip, rate, 16000)[:, None], rate // 50
            encoder = open_codec(AudioFormat(rate, 1, name))
            payloads = [encoder.encode(audio[at:][:size]) for at in range(0, 9 * rate, size)]
            repairer = plc.Repairer(payload_types={96: "opus/48000/2"})
            for n in np.flatnonzero(np.random.default_rng(seed).random(450) >= 0.1).tolist():
                datagram = struct.pack(">BBHII", 128, kind, n, n * ticks, 7) + payloads[n]
                began = time.thread_time()
                if len(repairer.feed(datagram, n / 50)) > 1:
                    times.append(time.thread_time() - began)
        found[f"a {name} hole, ms"] = (1000 * np.mean(times[20:]), target)
    return found


def speech(corpus):
    """All of a 16 kHz stream's CPU at 10% loss, with a packet ahead."""
    clips, spent, count = speech_clips(corpus), np.zeros(2), 0
    for seed, clip in enumerate([clips[0], *clips]):
        lost = np.random.default_rng(seed).random(-(-len(clip) // 320)) < 0.1
        for index, settings in enumerate((None, LOW)):
            began = time.thread_time()
            plc.conceal(clip, 16000, lost, packet_size=320, lookahead_ms=20, settings=settings)
            spent[index] += time.thread_time() - began if seed else 0
        count += lost.sum() if seed else 0
    return {
        "16 kHz speech, ms a lost packet": (1000 * spent[0] / count, 1 / 2.5),
        "16 kHz speech, low over the default": (spent[1] / spent[0], 0.5),
    }


def streamed(clips, size, ahead, settings):
    """The times of the fills and of the other packets, in ms, and the mean SNR, at 2% loss."""
    fills, others, ratios = [], [], []
    for seed, audio in enumerate(clips):
        packets = audio[: len(audio) // size * size].reshape(-1, size, audio.shape[1])
        lost = np.random.default_rng(seed).random(len(packets)) < 0.02
        lost[-1] = False
        options = {"lookahead_ms": ahead * size / 48, "settings": settings}
        concealer, out = plc.Concealer(48000, audio.shape[1], **options), []
        for packet, flag, fills_one in zip(packets, lost, np.roll(lost, ahead), strict=True):
            began = time.thread_time()
            out.append(concealer.process(packet, bool(flag)))
            (fills if fills_one else others).append(1000 * (time.thread_time() - began))
        error = np.array([*out, concealer.flush()][ahead : len(out) + ahead]) - packets
        ratios.append(np.sum(packets[lost] ** 2) / np.sum(error[lost] ** 2))
    return fills, others, np.mean(10 * np.log10(ratios))


def short_packets(corpus):
    read = [soundfile.read(path) for path in sorted(corpus.glob("music/*.flac"))]
    stereo = [resample_poly(x[: 4 * rate], 48000, rate) for x, rate in read if x.ndim == 2]
    wide = [np.hstack([np.roll(x, 9001 * k, axis=0)[:72_000] for k in range(4)]) for x in stereo]
    found = {}
    for channels, size in SHORT_PACKETS:
        clips = stereo if channels == 2 else wide
        for ahead in (0, 1):
            fills, others, snr_db = streamed(clips, size, ahead, None)
            name = f"{channels} x {size}, {ahead} ahead"
            found[f"{name}, p99 of a fill, ms"] = (np.percentile(fills, 99), 0.25)
            found[f"{name}, p99.9 of the rest, ms"] = (np.percentile(others, 99.9), 0.25)
            found[f"{name}, SNR dB"] = (snr_db, 1.2)
            if size == 128:
                low = np.mean(streamed(clips, size, ahead, LOW)[0])
                found[f"{name}, low over the default"] = (low / np.mean(fills), 0.5)
    return found


WORKS = {work.__name__: work for work in (start, holes, speech, short_packets)}


def compare(name, old, new, target):
    if "SNR" in name:
        met, change = new >= old - target, f"{new - old:+.2f} dB (target -{target})"
    elif "low over" in name:
        met, change = new <= target, f"target {target}"
    else:
        met, change = new / old <= target, f"ratio {new / old:.2f} (target {target:.2f})"
    print(f"{name}: {old:.3f} then, {new:.3f} now; {change}{'' if met else ' MISSED'}", flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--rounds", type=int, default=3, help="of which the median counts")
    parser.add_argument("--measure", choices=WORKS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(WORKS[args.measure](args.corpus)))
        return 0
    from tests.benchmarks.released import released_tree, running_in
    from tests.support import ROOT

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    trees, met = (released_tree("63ea7e2"), ROOT), []
    subprocess.check_output([sys.executable, "-c", FIRST_FILL], **running_in(trees[0]))  # warms it
    for work in args.only:
        command = [sys.executable, __file__, args.corpus.resolve(), "--measure", work]
        rounds = [
            json.loads(subprocess.check_output(command, **running_in(tree)))
            for tree in trees * args.rounds
        ]
        for name, (_, target) in rounds[0].items():
            old, new = (np.median([found[name][0] for found in rounds[i::2]]) for i in (0, 1))
            met.append(compare(name, old, new, target))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
