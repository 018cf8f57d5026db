"""Fit the weights of the dropout detector, and write them into the package.

    python tests/benchmarks/inpaint_fit.py TRAIN

TRAIN holds speech/ and music/, under permissive licences, and none of the benchmark's clips.
It needs ffmpeg and torch.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from inpaint_damage import CODECS, damage, faded_edits, gated_drums, place_gaps
from scipy.signal import lfilter, resample_poly

from plc.offline.detect import channel, evidence

TAKES, TAKE_S = 300, 20
KINDS = ("zeros", "dither", "resampled", "hold", *CODECS, *CODECS)
HIDDEN, STEPS, BATCH = 48, 12_000, 512


def tones(samples, rate, rng):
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


def recordings(paths, samples, rate, rng):
    """Clips end to end, each at another speed and with another balance of bass and treble."""
    parts = []
    while sum(map(len, parts)) < samples:
        x, own_rate = soundfile.read(rng.choice(paths), always_2d=True)
        x = resample_poly(x[:, 0], round(20 * rate / own_rate * rng.uniform(0.75, 1.3)), 20)
        x = lfilter([1, -rng.choice([0, 0, 0.9])], [1, -rng.choice([0, 0, 0.9])], x)
        parts.append(x / x.std() * np.minimum(1, np.arange(len(x))[::-1] / (0.02 * rate)))
    return np.concatenate(parts)[:samples]


def examples(train, seed):
    """The features of one take's suspects, and whether each is a dropout."""
    rng = np.random.default_rng(seed)
    source = rng.choice(["speech", "music", "tones", "drums"], p=[0.45, 0.37, 0.08, 0.1])
    rates = [8000, 16_000, 16_000, 16_000, 48_000] if source == "speech" else [44_100, 48_000]
    rate = int(rng.choice(rates))
    if source in ("speech", "music"):
        clean = recordings(sorted((train / source).glob("*.flac")), TAKE_S * rate, rate, rng)
    else:
        clean = (tones if source == "tones" else gated_drums)(TAKE_S * rate, rate, rng)
    clean *= 10 ** rng.uniform(-1, -0.1) / np.abs(clean).max()
    gaps = place_gaps(len(clean), rate, rng, (1, 150), 0.35)
    if source == "drums" or rng.random() < 0.15:
        clean, gaps = clean if source == "drums" else faded_edits(clean, rate, rng), gaps[:0]
    x = damage(clean, rate, gaps, rng.choice(KINDS), rng, rng.uniform(0.6, 1.5))
    ranges, _, _, features = channel.examine(x, rate, rate // 2)

    # A suspect is right if it holds nearly all that was lost, and little else.
    wanted, touches = np.zeros((2, len(ranges)), bool)
    energy, slack = np.append(0, np.cumsum(clean**2)), rate // 2000
    for start, stop in gaps:
        shared = (ranges + np.array([-slack, slack])).clip(start, stop)
        held = np.diff(energy[shared])[:, 0] >= 0.95 * (energy[stop] - energy[start])
        tight = np.abs(ranges - [start, stop]).max(axis=1) <= 2 * slack + (stop - start) // 10
        wanted |= held & tight
        touches |= np.diff(shared)[:, 0] > 0
    # A near miss is no false find, so few of them count against the network.
    keep = wanted | ~touches | (rng.random(len(ranges)) < 0.1)
    return features[keep].astype(np.float32), wanted[keep]


def fit(features, wanted):
    import torch

    torch.manual_seed(0)
    mean, scale = features.mean(axis=0), features.std(axis=0)
    inputs, targets = torch.tensor((features - mean) / scale), torch.tensor(wanted).float()
    first, last = torch.nn.Linear(inputs.shape[1], HIDDEN), torch.nn.Linear(HIDDEN, 1)
    network = torch.nn.Sequential(first, torch.nn.ReLU(), last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=STEPS)
    for _ in range(STEPS):
        rows = torch.randint(len(inputs), (BATCH,))
        odds = network(inputs[rows])[:, 0]
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(odds, targets[rows]).backward()
        optimiser.step()
        schedule.step()
    hidden, hidden_bias, output, output_bias = (p.detach().numpy() for p in network.parameters())
    return {
        "hidden": (hidden / scale).T,
        "hidden_bias": hidden_bias - hidden @ (mean / scale),
        "output": output[0],
        "output_bias": output_bias,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", type=Path)
    train = parser.parse_args().train
    takes = [examples(train, seed) for seed in range(TAKES)]
    features, wanted = map(np.concatenate, zip(*takes, strict=True))
    print(f"{wanted.sum()} dropouts among {len(wanted)} suspects")
    np.savez(evidence.WEIGHTS, **fit(features, wanted))


if __name__ == "__main__":
    main()
