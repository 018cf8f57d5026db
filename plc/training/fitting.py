"""Gradient descent on one network, through a differentiable copy of the shaping."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from plc.stream.shaping import mixing, perceptron, shaper
from plc.stream.shaping.bands import HOPS_A_FRAME, bands_for
from plc.training import losses
from plc.training.examples import MARGIN_S, Example, Kind

_BATCH, _KINDS_A_STEP = 32, 2
_PEAK_RATE, _WEIGHT_DECAY = 5e-3, 0.05
_FIRST_BIAS = (-np.log(shaper.MOST_GAIN - 1), 0, -2.5, -1.5)  # the posterior, nearly as it is

Layers = tuple[np.ndarray, ...]
Batch = dict[str, torch.Tensor]


def untrained() -> Layers:
    rng = np.random.default_rng(0)
    layers = [
        np.vstack([rng.normal(size=(inputs, units)) / np.sqrt(inputs), np.zeros(units)])
        for inputs, units in perceptron.LAYERS
    ]
    layers[-1] *= 0.05
    layers[-1][-1] = _FIRST_BIAS
    return tuple(layer.astype(np.float32) for layer in layers)


def fit(examples: dict[Kind, list[Example]], start: Layers, steps: int) -> Layers:
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    kinds = list(examples)
    counts = np.array([len(examples[kind]) for kind in kinds])
    layers = [torch.tensor(layer, requires_grad=True) for layer in start]
    optimiser = torch.optim.AdamW(layers, weight_decay=_WEIGHT_DECAY, fused=True)
    for step in range(steps):
        optimiser.zero_grad()
        for index in rng.choice(len(kinds), _KINDS_A_STEP, p=counts / counts.sum()):
            kind, picks = kinds[index], rng.integers(counts[index], size=_BATCH)
            loss(layers, kind, batched([examples[kind][i] for i in picks])).backward()
        torch.nn.utils.clip_grad_norm_(layers, 1.0)
        done = (step + 0.5) / steps
        optimiser.param_groups[0]["lr"] = _PEAK_RATE * min(20 * done, 1 - done)
        optimiser.step()
    return tuple(layer.detach().numpy() for layer in layers)


def batched(examples: list[Example]) -> Batch:
    return {
        name: torch.from_numpy(np.stack([example[name] for example in examples])).float()
        for name in examples[0]
    }


def loss(layers: Sequence[torch.Tensor], kind: Kind, batch: Batch) -> torch.Tensor:
    truth, margin = batch["truth"], round(MARGIN_S * kind.rate)
    error = batch["played"] * (shaped(layers, kind, batch) - truth[:, margin:-margin])
    heard = truth + torch.nn.functional.pad(error, (margin, margin))
    skipped = int(torch.randint(2 * margin // 3, ()))  # so that the frames fall anywhere on a gap
    heard, truth = heard[:, skipped:], truth[:, skipped:]
    if kind.speech:
        return losses.speech_loss(heard, truth, kind.rate, kind.name == perceptron.TWO_SIDED)
    return losses.music_loss(heard, truth, kind.rate)


def shaped(layers: Sequence[torch.Tensor], kind: Kind, batch: Batch) -> torch.Tensor:
    """`Shaper.shape` as (examples, samples), with fresh noise and without the decay."""
    bands, (window, spread, phasors) = bands_for(kind.rate), _tables(kind.rate)
    chosen, doubt = torch.sigmoid(_outputs(layers, batch)), batch["doubt"][..., None]
    gain = 1 + doubt * (shaper.MOST_GAIN * chosen[..., 0] - 1)
    amounts = [
        gain - 1,
        gain * shaper.MOST_GUESS * chosen[..., 1],
        doubt * shaper.MOST_NOISE * chosen[..., 2],
        doubt * shaper.MOST_BACKGROUND * chosen[..., 3],
    ]
    signals = batch["signals"]
    frame, size = len(bands.window), 2 * bands.tables.shape[1]
    spectra = torch.fft.rfft(signals.unfold(-1, frame, bands.hop) * window, size)
    spread_out = [amount @ spread for amount in amounts]
    noises = spread_out[2] * batch["noises"][:, :1], spread_out[3] * batch["noises"][:, 1:]
    turns = phasors[torch.randint(len(phasors), gain.shape[:2])]
    mix = spread_out[0] * spectra[:, 0] + spread_out[1] * spectra[:, 1]
    mix = mix + (noises[0] * noises[0] + noises[1] * noises[1] + 1e-24).sqrt() * turns
    frames = torch.fft.irfft(mix)[..., :frame] * window
    hops = frames.unflatten(-1, (HOPS_A_FRAME, -1)).unbind(2)
    count = frames.shape[1] - HOPS_A_FRAME + 1
    change = torch.stack([hops[-1 - i][:, i : i + count] for i in range(HOPS_A_FRAME)]).sum(0)

    from_edge = torch.arange(kind.samples) + 0.5
    if kind.name == perceptron.TWO_SIDED:
        from_edge = torch.minimum(from_edge, kind.samples - from_edge)
    rise = (from_edge / (mixing.EDGE_S * kind.rate)).clamp(max=1)
    posterior = signals[:, 0, frame - bands.hop :][:, : kind.samples]
    return posterior + rise * rise * (3 - 2 * rise) * change.flatten(1)[:, : kind.samples]


def _outputs(layers: Sequence[torch.Tensor], batch: Batch) -> torch.Tensor:
    """`perceptron.run` as (examples, frames, bands, parts)."""

    def through(depth: int, x: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.linear(x, layers[depth][:-1].T, layers[depth][-1])

    alone = through(0, batch["of_bands"]).relu()
    edges = [perceptron.GROUP_BANDS * group for group in range(1, perceptron.GROUPS)]
    pooled = torch.cat([group.mean(1) for group in alone.tensor_split(edges, dim=1)], dim=1)
    together = (through(2, alone) + through(1, pooled)[:, None]).relu()
    frames = through(4, batch["of_frames"]).unflatten(1, (-1, alone.shape[1]))
    return through(6, through(5, (frames + through(3, together)[:, None]).relu()).relu())


@cache
def _tables(rate: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The window, each band's share of each bin, and rows of random phases."""
    bands = bands_for(rate)
    places = np.repeat(np.arange(len(bands.edges) - 1), np.diff(bands.edges)) + bands.upper
    spread = np.maximum(0, 1 - np.abs(places - np.arange(len(bands.edges))[:, None]))
    phases = np.random.default_rng(0).random((512, len(places)))
    phasors = torch.tensor(np.exp(2j * np.pi * phases), dtype=torch.complex64)
    return torch.tensor(bands.window).float(), torch.tensor(spread).float(), phasors
