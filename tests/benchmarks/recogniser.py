"""The words that a speech recogniser changes under loss, with silence, spandsp and us.

python -m tests.benchmarks.recogniser CORPUS [--loss 0.1,0.2] [--seeds 3]

CORPUS has the folder speech16, and the `asr` extra must be installed. The English clips go through
G.711 at 8 kHz in packets of 20 ms. The reference is what the recogniser makes of them with no
loss, so the figure is the word error rate that the loss adds. Exits with 1 unless ours is lowest.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import soundfile
import torch
from transformers import WhisperForConditionalGeneration, WhisperProcessor

import plc
from plc.evaluate.case import Case, resample
from plc.evaluate.spandsp import Spandsp, load_spandsp
from transports.codecs import pcm
from transports.impair import loss_flags

MODEL, RATE, SIZE, MODEL_RATE = "openai/whisper-tiny", 8000, 160, 16_000
# More than anyone says in a clip, so that a recogniser that starts to repeat itself stops.
MOST_TOKENS = 64


def assembled(case: Case) -> np.ndarray:
    assembler, packets = plc.Assembler(RATE), np.split(case.clean, len(case.lost))
    ends = (0, len(packets) - 1)  # whose loss no hole could show
    pieces = [
        assembler.push(plc.Packet(k, k * SIZE, audio, lost=lost))
        for k, (audio, lost) in enumerate(zip(packets, case.lost, strict=True))
        if not lost or k in ends
    ]
    return np.concatenate([each.ravel() for each in (*pieces, assembler.flush())])


CONCEALERS = {
    "silence": Case.lossy,
    "spandsp": lambda case: Spandsp(load_spandsp(), case).run(),
    "nmf-plc": assembled,
}


def telephone(path: Path) -> np.ndarray:
    audio = resample(*soundfile.read(path), RATE)
    coded = pcm.encode(audio[: len(audio) // SIZE * SIZE], "pcmu")
    return pcm.decode(coded, "pcmu", 1).astype(np.float32)


class Recogniser:
    def __init__(self) -> None:
        self._processor = WhisperProcessor.from_pretrained(MODEL)
        self._model = WhisperForConditionalGeneration.from_pretrained(MODEL).eval()

    @torch.inference_mode()
    def words(self, clips: list[np.ndarray]) -> list[list[str]]:
        wide = [resample(clip.ravel(), RATE, MODEL_RATE) for clip in clips]
        features = self._processor(wide, sampling_rate=MODEL_RATE, return_tensors="pt")
        tokens = self._model.generate(
            features.input_features, language="en", task="transcribe", max_new_tokens=MOST_TOKENS
        )
        texts = self._processor.batch_decode(tokens, skip_special_tokens=True)
        return [re.findall(r"[a-z0-9']+", text.lower()) for text in texts]


def edits(said: list[str], heard: list[str]) -> int:
    row = list(range(len(heard) + 1))
    for count, word in enumerate(said, 1):
        above, row = row, [count]
        for at, other in enumerate(heard):
            row.append(min(above[at] + (word != other), above[at + 1] + 1, row[at] + 1))
    return row[-1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--loss", default="0.1,0.2")
    parser.add_argument("--seeds", type=int, default=3, help="patterns of loss for each clip")
    args = parser.parse_args()
    clips = [telephone(path) for path in sorted((args.corpus / "speech16").glob("en_*.flac"))]
    recogniser, lowest = Recogniser(), True
    references = recogniser.words(clips)
    words = args.seeds * sum(map(len, references))
    for loss in map(float, args.loss.split(",")):
        errors = dict.fromkeys(CONCEALERS, 0)
        for seed in range(args.seeds):
            cases = [
                Case(
                    clip, RATE, SIZE, loss_flags(len(clip) // SIZE, loss, seed=100 * seed + k), True
                )
                for k, clip in enumerate(clips)
            ]
            for name, conceal in CONCEALERS.items():
                heard = recogniser.words(list(map(conceal, cases)))
                errors[name] += sum(map(edits, references, heard))
        shares = ", ".join(f"{name} {count / words:.1%}" for name, count in errors.items())
        print(f"{loss:.0%} loss, of {words} words: {shares}", flush=True)
        lowest &= errors["nmf-plc"] == min(errors.values())
    return 0 if lowest else 1


if __name__ == "__main__":
    sys.exit(main())
