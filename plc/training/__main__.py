"""Fit the shaping's networks from scratch, or else the dropout detector's or that of G.722."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from plc.errors import InputError
from plc.offline.detect import evidence
from plc.playout.fill import g722_state
from plc.stream.shaping import features, perceptron
from plc.training import detector, fitting, g722, streams
from plc.training.examples import Example, Kind, examples
from transports.files.atomic import replacing

_MUSIC_SHARE = 0.15  # of the streams; only their changing passages are shaped
# Earlier fills are a part of each example. So a short first round makes networks that fill about
# as the final ones will, and the second round draws its examples with those.
_ROUNDS = (0.08, 1.0)


def collect(
    speech: list[Path], music: list[Path], count: int, name: str, weights: perceptron.Weights
) -> dict[Kind, list[Example]]:
    """Examples for one network, from `count` streams."""
    rng = np.random.default_rng(count)
    found: dict[Kind, list[Example]] = defaultdict(list)
    for _ in range(count):
        is_music = rng.random() < _MUSIC_SHARE
        stream = (
            streams.music_stream(music, rng) if is_music else streams.speech_stream(speech, rng)
        )
        ahead = 0 if name == perceptron.ONE_SIDED else 1 + (rng.random() < 0.15)
        for kind, example in examples(stream, ahead, weights):
            found[kind].append(example)
    if not found:
        raise InputError("the recordings gave no gap to learn from; give more speech or --streams")
    return found


def train(speech: list[Path], music: list[Path], count: int, steps: int) -> dict[str, np.ndarray]:
    """Both networks, from scratch, as `perceptron.load` takes them."""
    weights = {name: fitting.untrained() for name in perceptron.NAMES}
    for share in _ROUNDS:
        for name in perceptron.NAMES:
            found = collect(speech, music, max(2, round(share * count)), name, weights)
            print(f"{name}: {sum(map(len, found.values()))} gaps", flush=True)
            weights[name] = fitting.fit(found, weights[name], max(1, round(share * steps)))
    stored = {
        f"{name}.{depth}": layer.astype(np.float16)
        for name, layers in weights.items()
        for depth, layer in enumerate(layers)
    }
    return stored | {"version": np.array(features.VERSION), "fingerprint": features.fingerprint()}


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, nargs="+", required=True, help="folders of speech")
    parser.add_argument("--music", type=Path, nargs="+", required=True, help="folders of music")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--detector", action="store_true", help="fit the dropout detector")
    which.add_argument("--g722", action="store_true", help="fit the inference of G.722's state")
    parser.add_argument("--streams", type=int, default=2000, help="excerpts, for each network")
    parser.add_argument("--steps", type=int, default=6000, help="of gradient descent, for each")
    parser.add_argument("--out", type=Path, default=perceptron.SHIPPED)
    parser.set_defaults(train=train)
    if parser.parse_args(words).detector:
        parser.set_defaults(train=detector.train, streams=700, steps=60_000, out=evidence.WEIGHTS)
    elif parser.parse_args(words).g722:
        parser.set_defaults(train=g722.train, streams=4000, steps=50_000, out=g722_state.WEIGHTS)
    args = parser.parse_args(words)
    try:
        if not args.out.parent.is_dir():
            raise InputError(f"{args.out.parent} is not a folder; create it, or change --out")
        speech, music = (
            [path for folder in folders for path in streams.recordings(folder)]
            for folders in (args.speech, args.music)
        )
        stored = args.train(speech, music, args.streams, args.steps)
        with replacing(args.out) as temporary, open(temporary, "wb") as file:
            np.savez(file, allow_pickle=False, **stored)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
