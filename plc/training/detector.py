"""Fits the dropout detector's network, on takes of audio that are damaged at known places."""

import io
import shutil
from pathlib import Path

import numpy as np
import soundfile
import torch
from numpy.random import Generator
from scipy.signal import lfilter, resample_poly
from torch.nn import Linear, ReLU, Sequential, functional

from plc.errors import InputError
from plc.offline.detect import channel
from plc.training.damage import CODECS, damage, faded_edits, gated_drums, place_gaps

_TAKE_S = 30
_SPLICED_FROM, _COARSE_FROM = 0.74, 0.814  # the shares of the takes that come before these kinds
_EDITED_SHARE = 0.3  # of the takes; fewer leave more fades taken for dropouts
_EXACT = ("zeros", "dither", "hold")
_KINDS = (*_EXACT, "resampled", "filtered", *CODECS, *CODECS)
_HIDDEN, _BATCH = (64, 32), 1024


def train(speech: list[Path], music: list[Path], takes: int, steps: int) -> dict[str, np.ndarray]:
    """The network, from scratch, as `evidence.log_odds` takes it."""
    if not shutil.which("ffmpeg"):
        raise InputError("the detector learns from coded audio too, which needs ffmpeg; install it")
    files = {"speech": speech, "music": music}
    found = [_examples(files, np.random.default_rng(take), take / takes) for take in range(takes)]
    features, labels = map(np.concatenate, zip(*found, strict=True))
    print(f"{np.nansum(labels[:, 0]):.0f} of {len(labels)} suspects hold a dropout", flush=True)
    return _fit(features, labels, steps)


def _tones(samples: int, rate: int, rng: Generator) -> np.ndarray:
    """Notes of a synthesiser, which the recordings lack: pure, beating, or rich and low."""
    t, notes = np.arange(rate) / rate, []
    for _ in range(samples // rate + 1):
        note = rng.standard_normal(rate) * 10 ** rng.uniform(-5, -1)
        for pitch in np.exp(rng.uniform(np.log(40), np.log(1500), rng.integers(1, 4))):
            tilt, spread = rng.uniform(0.5, 3), rng.choice([0, 7])
            for k in range(1, min(rng.choice([2, 8, 30]), int(rate / 2 / pitch))):
                phase = 2 * np.pi * k * pitch * t + spread * rng.random()
                note += np.sin(phase.astype(np.float32)) / k**tilt
        notes.append(note * np.exp(-rng.uniform(0, 4) * t) * np.minimum(1, (1 - t) / 0.02))
    return np.concatenate(notes)[:samples]


def _recordings(paths: list[Path], samples: int, rate: int, rng: Generator) -> np.ndarray:
    """Clips end to end, each at another speed and with another balance of bass and treble."""
    parts: list[np.ndarray] = []
    while sum(map(len, parts)) < samples:
        x, own_rate = soundfile.read(paths[rng.integers(len(paths))], always_2d=True)
        x = resample_poly(x[:, 0], round(20 * rate / own_rate * rng.uniform(0.75, 1.3)), 20)
        x = lfilter([1, -rng.choice([0, 0, 0.9])], [1, -rng.choice([0, 0, 0.9])], x)
        parts.append(x / x.std() * np.minimum(1, np.arange(len(x))[::-1] / (0.02 * rate)))
    return np.concatenate(parts)[:samples]


def _coarse(x: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """`x` as telephone and 8-bit files hold it, where quiet sound stands still by itself."""
    file, subtype = io.BytesIO(), rng.choice(["ULAW", "ALAW", "PCM_U8", "GSM610"])
    soundfile.write(file, x.clip(-0.99, 0.99), rate, subtype, format="WAV")
    file.seek(0)
    return soundfile.read(file, frames=len(x))[0]


def _examples(
    files: dict[str, list[Path]], rng: Generator, done: float
) -> tuple[np.ndarray, np.ndarray]:
    """The features of one take's suspects, and whether each holds a dropout and has its edges."""
    source = rng.choice(["speech", "music", "tones", "drums"], p=[0.45, 0.37, 0.08, 0.1])
    rates = [8000, 16_000, 16_000, 16_000, 48_000] if source == "speech" else [44_100, 48_000]
    rate = int(rng.choice(rates))
    if source in files:
        clean = _recordings(files[source], _TAKE_S * rate, rate, rng)
    else:
        clean = (_tones if source == "tones" else gated_drums)(_TAKE_S * rate, rate, rng)
    clean *= 10 ** rng.uniform(-1, -0.1) / np.abs(clean).max()
    gaps = place_gaps(len(clean), rate, rng, (1, 250), 0.55)
    if source == "drums" or rng.random() < _EDITED_SHARE:
        clean, gaps = clean if source == "drums" else faded_edits(clean, rate, rng), gaps[:0]
    kind = rng.choice(_KINDS)
    if done >= _COARSE_FROM:
        if source == "speech":
            clean, gaps, rate = resample_poly(clean, 8000, rate), gaps * 8000 // rate, 8000
        clean, kind = _coarse(clean, rate, rng), rng.choice(["zeros", "hold"])
    elif done >= _SPLICED_FROM:  # a hard edit has one abrupt edge, and is no dropout
        pieces = np.array_split(clean, 10 * _TAKE_S)
        clean = np.concatenate([pieces[index] for index in rng.permutation(len(pieces))])
        gaps, kind = gaps[:0], "zeros"
    x = damage(clean, rate, gaps, kind, rng, rng.uniform(0.6, 1.5))
    ranges, _, stillness, features = channel.examine(x, rate, 2 * rate)

    touches, holds, right = np.zeros((3, len(ranges)), bool)
    energy, slack = np.append(0, np.cumsum(clean**2)), rate // 2000
    for start, stop in gaps:
        shared = (ranges + np.array([-slack, slack])).clip(start, stop)
        share = np.diff(energy[shared])[:, 0] / (energy[stop] - energy[start] + 1e-20)
        error = np.abs(ranges - [start, stop]).max(axis=1)
        touches |= np.diff(shared)[:, 0] > 0
        holds |= (share >= 0.8) & (error <= 4 * slack + (stop - start) // 4)
        tight = (share >= 0.95) & (error <= 2 * slack + (stop - start) // 20)
        right |= np.where(stillness > 0, (error <= slack // 2) & (kind in _EXACT), tight)
    # A near miss says nothing on whether there is a dropout, and a natural dip has no true edges.
    labels = [np.where(touches & ~holds, np.nan, holds), np.where(touches, right, np.nan)]
    return features.astype(np.float32), np.column_stack(labels).astype(np.float32)


def _fit(features: np.ndarray, labels: np.ndarray, steps: int) -> dict[str, np.ndarray]:
    torch.manual_seed(0)
    mean, scale = features.mean(axis=0), features.std(axis=0).clip(1e-6)
    inputs = torch.tensor((features - mean) / scale)
    targets, known = torch.tensor(np.nan_to_num(labels)), torch.tensor(~np.isnan(labels)).float()
    layers = [Linear(inputs.shape[1], _HIDDEN[0]), Linear(*_HIDDEN), Linear(_HIDDEN[1], 2)]
    network = Sequential(layers[0], ReLU(), layers[1], ReLU(), layers[2])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.006, total_steps=steps)
    for _ in range(steps):
        rows = torch.randint(len(inputs), (_BATCH,))
        odds = network(inputs[rows])
        optimiser.zero_grad()
        functional.binary_cross_entropy_with_logits(odds, targets[rows], known[rows]).backward()
        optimiser.step()
        schedule.step()
    weights = {}
    for index, layer in enumerate(layers):
        weights[f"w{index}"] = layer.weight.detach().numpy().T
        weights[f"b{index}"] = layer.bias.detach().numpy()
    weights["b0"] -= (mean / scale) @ weights["w0"]
    weights["w0"] /= scale[:, None]
    return weights
