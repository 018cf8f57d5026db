"""What a phone hears of a repaired G.711 stream, and of the same stream only forwarded.

python -m tests.benchmarks.proxy_listeners CORPUS NETEQ [--clips 20] [--parts loss,fixed,timing]

CORPUS has the folders speech16 and captures. NETEQ is a program that plays timed RTP through
WebRTC's NetEQ. The fixed buffer conceals with spandsp. All clocks are simulated.
"""

import argparse
import json
import struct
import subprocess
from pathlib import Path

import numpy as np
import soundfile
from pesq import pesq

from plc.evaluate.case import Case, resample
from plc.evaluate.spandsp import Spandsp, load_spandsp
from plc.playout.repairer import Repairer
from tests.capture.tap import read_datagrams
from transports.codecs import pcm
from transports.impair import loss_flags
from transports.packet import BadPacket, wrapped_difference
from transports.rtp import header

RATE, SIZE, JITTER_S = 8000, 160, 0.002
FILL_S = 0.001  # what a repair is taken to delay its packets by
CAPTURES = {"linphone_opus_jitter.pcapng": 48000, "linphone_pcma_congested.pcapng": 8000}
# A schedule lists the packets that arrive: (time, sequence number, first sample, samples).


def steady(samples, seed, loss=0.0, burst=1.0, reordered=0.0):
    draw, count = np.random.default_rng(seed), samples // SIZE
    times = np.arange(count) * SIZE / RATE + draw.exponential(JITTER_S, count).clip(0, 0.019)
    # A reordered packet is overtaken by one to three others.
    times += (draw.random(count) < reordered) * draw.uniform(0.025, 0.075, count)
    kept = np.flatnonzero(~loss_flags(count, loss, burst, seed=seed)).tolist()
    return sorted((times[index], index, index * SIZE, SIZE) for index in kept)


def captured(path, clock_hz, samples):
    """A capture's timing, cut into schedules of `samples`."""
    rows, first = [], None
    for datagram in read_datagrams(path):
        try:
            packet = header.parse(datagram.data)
        except BadPacket:
            continue
        first = first or packet
        position = wrapped_difference(packet.timestamp, first.timestamp, 32) * RATE // clock_hz
        size = len(packet.payload) if clock_hz == RATE else SIZE
        if packet.ssrc == first.ssrc:
            rows.append((datagram.time_s, packet.sequence, position, size))
    return [
        [(t, n, at - start, size) for t, n, at, size in rows if 0 <= at - start <= samples - size]
        for start in range(0, rows[-1][2] - samples, samples)
    ]


def streams(audio, schedule, args):
    """The timed datagrams when they are only forwarded, and when they are repaired."""
    data, repairer = pcm.encode(audio, "pcmu"), Repairer(longest_gap_ms=args.longest_gap_ms)
    plain, repaired = [], []
    for time_s, sequence, at, size in schedule:
        datagram = header.serialise(header.RtpPacket(0, sequence, at, 1, data[at : at + size]))
        plain.append((time_s, datagram))
        out = repairer.feed(datagram, time_s)
        if args.perfect:
            made = map(header.parse, out[:-1])
            true = (
                each._replace(payload=data[each.timestamp :][: len(each.payload)]) for each in made
            )
            out[:-1] = map(header.serialise, true)
        sent_s = max([time_s + FILL_S * (len(out) > 1), *(each[0] for each in repaired[-1:])])
        repaired += [(sent_s, each) for each in out]
    return plain, repaired


def neteq(program, minimum_ms=0):
    def listen(audio, stream):
        records = b"".join(struct.pack("<dH", time_s, len(data)) + data for time_s, data in stream)
        done = subprocess.run([program, str(minimum_ms)], input=records, capture_output=True)
        figures = json.loads(done.stderr.splitlines()[-1])
        return pcm.decode(done.stdout, "s16le", 1)[:, 0], figures["mean_wait_ms"]

    return listen


def fixed(buffer_ms):
    """Plays each packet `buffer_ms` after its earliest possible arrival, if it is there by then."""

    def listen(audio, stream):
        heard, lost = np.zeros((len(audio), 1)), np.ones(len(audio) // SIZE, bool)
        for time_s, data in stream:
            packet = header.parse(data)
            if time_s <= packet.timestamp / RATE + buffer_ms / 1000:
                heard[packet.timestamp :][:SIZE] = pcm.decode(packet.payload, "pcmu", 1)
                lost[packet.sequence] = False
        case = Case(heard.astype(np.float32), RATE, SIZE, lost, speech=True)
        return Spandsp(load_spandsp(), case).run()[:, 0], buffer_ms

    return listen


def compare(title, pairs, listeners, args):
    made = [(audio, streams(audio, schedule, args)) for audio, schedule in pairs]
    for name, listen in listeners.items():
        results = []
        for audio, both in made:
            heard = [listen(audio, stream) for stream in both]
            results.append([(pesq(RATE, audio, out, "nb"), wait_ms) for out, wait_ms in heard])
        (plain, plain_ms), (repaired, repaired_ms) = np.mean(results, axis=0)
        gains = np.diff(np.array(results)[:, :, 0])
        print(
            f"{title}, {name}: PESQ {plain:.2f} forwarded, {repaired:.2f} repaired "
            f"({gains.mean():+.3f} ± {gains.std() / np.sqrt(len(gains)):.3f}); "
            f"wait {plain_ms:.0f} and {repaired_ms:.0f} ms",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("neteq")
    parser.add_argument("--clips", type=int, default=20)
    parser.add_argument("--parts", default="loss,fixed,timing")
    parser.add_argument("--longest-gap-ms", type=float, default=80)
    parser.add_argument("--draws", type=int, default=3, help="of the network, for each clip")
    parser.add_argument("--perfect", action="store_true", help="repair with the true audio")
    args = parser.parse_args()
    paths = sorted((args.corpus / "speech16").glob("*.flac"))[: args.clips]
    clips = [resample(soundfile.read(path)[0], 16000, RATE) for path in paths]
    clips = [clip[: len(clip) // SIZE * SIZE] for clip in clips]
    adaptive = {"NetEQ": neteq(args.neteq)}

    def simulate(title, listeners, **network):
        draws = enumerate(clips * args.draws)
        compare(title, [(c, steady(len(c), n, **network)) for n, c in draws], listeners, args)

    if "loss" in args.parts:
        for loss in (0.02, 0.1):
            simulate(f"{loss:.0%} loss", adaptive, loss=loss)
        simulate("10% loss", {"NetEQ from 60 ms": neteq(args.neteq, 60)}, loss=0.1)
        simulate("10% loss in bursts of 3", adaptive, loss=0.1, burst=3.0)
    if "fixed" in args.parts:
        buffers = {f"fixed {ms} ms": fixed(ms) for ms in (20, 40, 60, 100)}
        simulate("10% loss", buffers, loss=0.1)
    if "timing" in args.parts:
        simulate("5% reordered", adaptive | {"fixed 100 ms": fixed(100)}, reordered=0.05)
        length = min(map(len, clips))
        for name, clock_hz in CAPTURES.items():
            schedules = captured(args.corpus / "captures" / name, clock_hz, length)
            draws = enumerate(clips * args.draws)
            pairs = [(c[:length], schedules[n % len(schedules)]) for n, c in draws]
            compare(name, pairs, adaptive, args)


if __name__ == "__main__":
    main()
