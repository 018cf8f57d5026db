"""Refit the band-shaping networks: python -m plc.training --speech DIR... --music DIR..."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from plc.stream.network import WEIGHTS
from plc.training import streams
from plc.training.examples import Example, Kind, examples
from plc.training.fitting import fit
from transports.files.atomic import replacing

_MUSIC_A_SPEECH_STREAM = 0.25  # music costs more to run, and its networks have less to learn


def collect(speech: list[Path], music: list[Path], count: int) -> dict[Kind, list[Example]]:
    """Examples from `count` speech streams and some music, drawn evenly from the folders."""
    rng = np.random.default_rng(0)
    found: dict[Kind, list[Example]] = defaultdict(list)
    for make, folders, total in (
        (streams.speech_stream, speech, count),
        (streams.music_stream, music, round(count * _MUSIC_A_SPEECH_STREAM)),
    ):
        files = [streams.recordings(folder) for folder in folders]
        for number in range(total):
            stream = make(files[number % len(files)], rng)
            for kind, example in examples(stream, ahead=rng.choice(3, p=(0.4, 0.5, 0.1))):
                # Little speech is steady, and its loss would pull those networks off music.
                if not (kind.speech and kind.network.startswith("steady")):
                    found[kind].append(example)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, nargs="+", required=True)
    parser.add_argument("--music", type=Path, nargs="+", required=True)
    parser.add_argument("--streams", type=int, default=1500)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    found = collect(args.speech, args.music, args.streams)
    weights = {}
    for network in sorted({kind.network for kind in found}):
        own = {kind: kept for kind, kept in found.items() if kind.network == network}
        print(f"{network}: {sum(map(len, own.values()))} gaps", flush=True)
        for depth, layer in enumerate(fit(own, args.steps)):
            weights[f"{network}.{depth}"] = layer.astype(np.float16)
    with replacing(args.out) as temporary, open(temporary, "wb") as file:
        np.savez(file, allow_pickle=False, **weights)


if __name__ == "__main__":
    main()
