"""What a phone hears of a G.711 stream that is forwarded, repaired, and repaired with a deadline.

python -m tests.benchmarks.deadline CLIPS CAPTURES NETEQ [--deadlines 25,5] [--parts loss,...]

CLIPS and CAPTURES are folders. The networks and the listeners are those of `proxy_listeners`.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from pesq import pesq

import plc
from plc.evaluate.case import resample
from tests.benchmarks.proxy_listeners import (
    CAPTURES,
    FILL_S,
    RATE,
    SIZE,
    captured,
    fixed,
    neteq,
    steady,
)
from tests.playout.network import through_repairer
from transports.codecs import pcm
from transports.rtp import header

HANGOVER_PACKETS = 3


def suppressed(audio, seed, **network):
    """The schedule of a sender that is silent in pauses, and sends no comfort noise."""
    levels = audio.reshape(-1, SIZE).std(axis=1)
    talks = np.convolve(levels > 0.1 * audio.std(), np.ones(1 + HANGOVER_PACKETS)) > 0
    numbers = np.cumsum(talks).tolist()
    schedule = steady(len(audio), seed, **network)
    return [(time_s, numbers[k], at, size) for time_s, k, at, size in schedule if talks[k]]


def repaired(repairer, plain, samples):
    """What is made after the clip's end is cut, since it would lower the mean wait."""
    sent = through_repairer(repairer, plain, FILL_S)
    return [(time_s, data) for time_s, data in sent if header.parse(data).timestamp < samples]


def streams(audio, schedule, deadlines_ms):
    """The timed datagrams: forwarded, repaired with no deadline, and with each deadline."""
    data = pcm.encode(audio, "pcmu")
    plain = [
        (time_s, header.serialise((0, sequence, at, 1, data[at : at + size], False)))
        for time_s, sequence, at, size in schedule
    ]
    repairers = (plc.Repairer(deadline_ms=each) for each in (None, *deadlines_ms))
    return [plain, *(repaired(each, plain, len(audio)) for each in repairers)]


def by_timestamp(listen):
    """The fixed buffer takes a packet's number for its place."""

    def renumbered(audio, stream):
        packets = [(time_s, header.parse(data)) for time_s, data in stream]
        placed = [(t, each._replace(sequence=each.timestamp // SIZE)) for t, each in packets]
        return listen(audio, [(time_s, header.serialise(each)) for time_s, each in placed])

    return renumbered


def compare(title, pairs, listeners, deadlines_ms):
    made = [(audio, streams(audio, schedule, deadlines_ms)) for audio, schedule in pairs]
    names = ["forwarded", "no deadline", *(f"{ms:g} ms" for ms in deadlines_ms)]
    for listener, listen in listeners.items():
        heard = [[(audio, *listen(audio, each)) for each in ways] for audio, ways in made]
        results = np.array(
            [[(pesq(RATE, a, out, "nb"), ms) for a, out, ms in row] for row in heard]
        )
        errors = (results[:, :, 0] - results[:, 1:2, 0]).std(axis=0) / np.sqrt(len(results))
        figures = zip(names, results.mean(axis=0), errors, strict=True)
        cells = [
            f"{name} {mos:.2f} ± {error:.2f}, {ms:.0f} ms" for name, (mos, ms), error in figures
        ]
        print(f"{title}, {listener}: {'; '.join(cells)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clips", type=Path)
    parser.add_argument("captures", type=Path)
    parser.add_argument("neteq")
    parser.add_argument("--deadlines", default="25,5", help="in milliseconds")
    parser.add_argument("--parts", default="random,bursts,long,pauses,timing")
    parser.add_argument("--draws", type=int, default=2, help="of the network, for each clip")
    args = parser.parse_args()
    deadlines_ms = [float(each) for each in args.deadlines.split(",")]
    clips = [resample(*soundfile.read(path), RATE) for path in sorted(args.clips.glob("*.flac"))]
    draws = list(enumerate([clip[: len(clip) // SIZE * SIZE] for clip in clips] * args.draws))
    adaptive = {"NetEQ": neteq(args.neteq)}
    both = adaptive | {"fixed 20 ms": by_timestamp(fixed(20))}

    for part, burst in (("random", 1.0), ("bursts", 3.0), ("long", 10.0)):
        if part in args.parts:
            pairs = [(clip, steady(len(clip), n, loss=0.1, burst=burst)) for n, clip in draws]
            compare(f"10% loss in bursts of {burst:g}", pairs, both, deadlines_ms)
    if "pauses" in args.parts:
        pairs = [(clip, suppressed(clip, n, loss=0.1)) for n, clip in draws]
        compare("10% loss with silence suppression", pairs, both, deadlines_ms)
    length = min(len(clip) for _, clip in draws)
    for name, clock_hz in CAPTURES.items() if "timing" in args.parts else ():
        schedules = captured(args.captures / name, clock_hz, length)
        pairs = [(clip[:length], schedules[n % len(schedules)]) for n, clip in draws]
        compare(name, pairs, adaptive, deadlines_ms)


if __name__ == "__main__":
    main()
