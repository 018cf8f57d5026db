"""Fits the network that infers a G.722 sender's state after a hole."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import Linear, ReLU, Sequential

from plc.playout.fill.g722_state import INPUTS, UNIT, evidence
from plc.training import streams
from transports.codecs import g722_kernels as g722
from transports.codecs.g722_kernels import ADAPTED, FILTER

_RATE, _MUSIC_SHARE, _TONE_SHARE = 16_000, 0.2, 0.03
_TAKES = 5  # of each stream, at other levels and with other holes
_PACKET_CODES, _PACKET_SHARES = (40, 80, 160, 240, 320, 480), (0.01, 0.15, 0.56, 0.1, 0.14, 0.04)
_KEPT_ERROR = 0.3  # what a state keeps of its error after a hole, which the next one starts from
_HIDDEN, _BATCH = (192, 128), 512
_BAND_SHARES = (1.0, 0.4)  # of the loss
_ANGLES = torch.pi * ((torch.arange(16) + 0.5) / 16) ** 1.5  # where a band's gain is judged


def train(speech: list[Path], music: list[Path], count: int, steps: int) -> dict[str, np.ndarray]:
    """The network, from scratch, as `g722_state.shipped_layers` takes it."""
    rng = np.random.default_rng(0)
    holes: list[np.ndarray] = []
    for _ in range(count):
        audio = _audio(speech, music, rng)
        for peak_db in rng.triangular(-36, -5, 6, _TAKES):  # above 0 it clips
            take = audio[rng.integers(320) :] * 10 ** (peak_db / 20) / (np.abs(audio).max() + 1e-9)
            holes += _holes(take, rng)
    print(f"{len(holes)} holes", flush=True)
    return _fit(torch.from_numpy(np.array(holes)), steps)


def _audio(speech: list[Path], music: list[Path], rng: Generator) -> np.ndarray:
    if rng.random() < _TONE_SHARE:  # as a telephone's are
        angles = 2 * np.pi * rng.uniform(300, [700, 1700][: rng.integers(1, 3)]) / _RATE
        return np.sin(np.arange(4 * _RATE)[:, None] * angles).sum(axis=1)
    while True:
        is_music = rng.random() < _MUSIC_SHARE
        made = streams.music_stream(music, rng) if is_music else streams.speech_stream(speech, rng)
        if made.rate == _RATE:
            return made.audio


def _holes(audio: np.ndarray, rng: Generator) -> Iterator[np.ndarray]:
    """A row for each: the evidence, the state before, the true state after, and its weight."""
    codes, loudness = g722.encode(g722.new_state(), audio).tobytes(), audio.std() + 1e-9
    size = rng.choice(_PACKET_CODES, p=_PACKET_SHARES)
    true, ours, start = g722.new_state(), g722.new_state(), 0
    while True:
        hole = start + size * rng.geometric(0.3)
        end = hole + size * min(rng.geometric(0.65), 6)
        if end + size > len(codes):
            return
        g722.decode(ours, codes[start:hole])
        g722.decode(true, codes[start:end])
        later = codes[end : end + size * (1 + (rng.random() < 0.15))]
        before, after = ours[:FILTER, :ADAPTED], true[:FILTER, :ADAPTED]
        weight = (min(audio[2 * end :][:320].std() / loudness, 2) + 0.01) ** 0.3
        parts = evidence(ours, end - hole, later), before / UNIT, after / UNIT, weight
        yield np.concatenate(parts, axis=None, dtype=np.float16)
        error = _KEPT_ERROR * rng.normal(0.7) * (before - after)
        ours, start = true.copy(), end
        g722.set_adapted(ours, after + error.astype(np.int64))


def _log_gains(states: torch.Tensor) -> torch.Tensor:
    """How much each band's decoder amplifies its codes, as (holes, bands, angles)."""

    def log_size(taps: torch.Tensor) -> torch.Tensor:
        turns = torch.arange(1, 1 + taps.shape[-1])[:, None] * _ANGLES
        return ((1 + taps @ turns.cos()) ** 2 + (taps @ turns.sin()) ** 2 + 1e-3).log() / 2

    scale, taps = states[..., :1] * (UNIT / 2048 * np.log(2)), states * (UNIT / 2**14)
    return scale + log_size(taps[..., g722.B :]) - log_size(-taps[..., g722.A1 : g722.B])


def _fit(holes: torch.Tensor, steps: int) -> dict[str, np.ndarray]:
    torch.manual_seed(0)
    some = holes[:: 1 + len(holes) // 50_000, :INPUTS].float()
    mean, scale = some.mean(0), some.std(0) + 1e-3
    layers = [Linear(*pair) for pair in pairwise((INPUTS, *_HIDDEN, FILTER * ADAPTED))]
    network = Sequential(layers[0], ReLU(), layers[1], ReLU(), layers[2])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.003, steps, pct_start=0.1)
    for _ in range(steps):
        batch = holes[torch.randint(len(holes), (_BATCH,))].float()
        before, after = batch[:, INPUTS:-1].unflatten(1, (2, FILTER, ADAPTED)).unbind(1)
        found = before + network((batch[:, :INPUTS] - mean) / scale).view_as(before)
        errors = (found - after).abs().mean(-1)
        errors += (_log_gains(found) - _log_gains(after)).abs().mean(-1)
        optimiser.zero_grad()
        (batch[:, -1:] * torch.tensor(_BAND_SHARES) * errors).mean().backward()
        optimiser.step()
        schedule.step()
    stored = [torch.vstack([layer.weight.T, layer.bias]).detach() for layer in layers]
    stored[0][:-1] /= scale[:, None]
    stored[0][-1] -= mean @ stored[0][:-1]
    return {f"layer{depth}": layer.numpy().astype(np.float16) for depth, layer in enumerate(stored)}
