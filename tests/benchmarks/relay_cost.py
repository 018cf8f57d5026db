"""The live relay's CPU and quality with 25 G.711 calls, against the first release's.

python -m tests.benchmarks.relay_cost CORPUS [--seconds 20]

CORPUS has the folder speech16. Both relays run at once and get the same packets, so a noisy machine
treats them alike. Exits with 1 unless the relay is three times cheaper with no loss and twice as
cheap at 10%, with a PESQ that is no lower than the noise of the measurement allows.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from pesq import pesq

from tests.benchmarks.capacity import PACKET_S, relay_to, speech, spoken, talk
from tests.benchmarks.loopback import machine
from tests.benchmarks.released import released_tree, running_in
from transports import udp
from transports.codecs import pcm
from transports.endpoint import parse_endpoint
from transports.impair import loss_flags
from transports.rtp import header

CALLS = 25
TARGETS = {0.0: 3.0, 0.1: 2.0}
PESQ_NOISE = 0.03


def quality(payloads: list[bytes], heard: list[bytes], packets: int) -> float:
    sent_on, scores = [header.parse(each) for each in heard], []
    for call in range(CALLS):
        said = b"".join(spoken(payloads, call, CALLS, packets))
        came = b"".join(packet.payload for packet in sent_on if packet.ssrc == call)
        clean, out = (pcm.decode(data[: len(came)], "pcmu", 1)[:, 0] for data in (said, came))
        scores.append(pesq(8000, clean, out, "nb"))
    return float(np.mean(scores))


def meets_target(payloads: list[bytes], loss: float, seconds: float) -> bool:
    packets, anywhere = round(seconds / PACKET_S), parse_endpoint("rtp://:0")
    lost = [loss_flags(packets, loss, seed=call).tolist() for call in range(CALLS)]
    with (
        udp.listen(anywhere) as old_link,
        udp.listen(anywhere) as new_link,
        relay_to(old_link, **running_in(released_tree())) as old,
        relay_to(new_link) as new,
    ):
        before_s = np.array([old.cpu_s(), new.cpu_s()])
        heard, _ = talk(payloads, lost, {old_link: old, new_link: new})
        shares = (np.array([old.cpu_s(), new.cpu_s()]) - before_s) / seconds
    scores = [quality(payloads, each, packets) for each in heard]
    for name, relay, share, score in zip(
        ("release", "now"), (old, new), shares, scores, strict=True
    ):
        totals = relay.stats["totals"]
        print(
            f"{loss:4.0%} loss, {name:8} {share:6.1%} of a core, PESQ-NB {score:.2f}, "
            f"{totals['fallback_fills']} cheap fills, {totals['missed_deadlines']} late"
        )
    print(f"{shares[0] / shares[1]:.1f} times cheaper; the target is {TARGETS[loss]:g}", flush=True)
    return shares[0] / shares[1] >= TARGETS[loss] and scores[1] >= scores[0] - PESQ_NOISE


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--seconds", type=float, default=20)
    args = parser.parse_args()
    print(machine())
    payloads = speech(args.corpus)
    met = [meets_target(payloads, loss, args.seconds) for loss in TARGETS]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
