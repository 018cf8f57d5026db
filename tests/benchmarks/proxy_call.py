"""PESQ of a real SIP call at 10% loss, through `plc proxy` and through rtpengine.

python -m tests.benchmarks.proxy_call CORPUS [--codecs pcmu,gsm] [--calls 3]

CORPUS has the folder speech16. Each call has two clips, one each way, and both engines get the same
clips and the same losses. It needs Debian's kamailio, baresip-core, nftables and rtpengine-daemon.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from pesq import pesq

from plc.evaluate.case import resample
from tests.benchmarks.loopback import machine
from tests.proxy import sip_call


def score(said: np.ndarray, heard: np.ndarray, rate: int) -> float:
    judged, band = (8000, "nb") if rate == 8000 else (16000, "wb")
    pair = (resample(audio, rate, judged) for audio in (said, heard[: len(said)]))
    return pesq(judged, *pair, band)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--codecs", default="pcmu,gsm", help=", ".join(sip_call.CODECS))
    parser.add_argument("--calls", type=int, default=3)
    parser.add_argument("--loss", type=float, default=0.1)
    args = parser.parse_args()
    print(machine())
    paths = sorted((args.corpus / "speech16").glob("*.flac"))
    for codec in args.codecs.split(","):
        rate, scores = sip_call.CODECS[codec][2], {engine: [] for engine in ("plc", "rtpengine")}
        for seed in range(args.calls):
            clips = (soundfile.read(path)[0] for path in (paths[seed], paths[seed + 9]))
            alice, bob = (resample(clip, 16000, rate) for clip in clips)
            for engine, found in scores.items():
                with tempfile.TemporaryDirectory() as folder:
                    options = {"codec": codec, "loss": args.loss, "seed": seed, "engine": engine}
                    result = sip_call.call(Path(folder), {"alice": alice, "bob": bob}, **options)
                found.append(score(alice, result["bob"]["heard"], rate))
                found.append(score(bob, result["alice"]["heard"], rate))
        for engine, found in scores.items():
            each = " ".join(f"{value:.2f}" for value in found)
            print(f"{codec} through {engine}: PESQ {np.mean(found):.2f} ({each})", flush=True)


if __name__ == "__main__":
    main()
