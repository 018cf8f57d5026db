"""Gradient descent on one network, through a differentiable copy of the shaping's synthesis."""

from typing import Any

import numpy as np
import torch

from plc.stream import network
from plc.stream.bands import HOPS_A_FRAME, bands_for
from plc.training import losses
from plc.training.examples import MARGIN_S, Example, Kind

_HIDDEN = (48, 24)
_BATCH, _KINDS_A_STEP = 32, 3
_PEAK_RATE = 6e-3


def fit(examples: dict[Kind, list[Example]], steps: int) -> list[np.ndarray]:
    """The layers of a network for these examples, each with its bias as its last row."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    kinds = list(examples)
    counts = np.array([len(examples[kind]) for kind in kinds])
    widths = (examples[kinds[0]][0]["features"].shape[-1], *_HIDDEN, 3)
    layers = [torch.nn.Linear(widths[i], widths[i + 1]) for i in range(len(widths) - 1)]
    with torch.no_grad():  # start from the posterior as it is
        layers[-1].weight.mul_(0.1)
        layers[-1].bias.copy_(torch.tensor([np.arctanh(2 / network.MOST_GAIN - 1), 0, -1.2]))
    parameters = [parameter for layer in layers for parameter in layer.parameters()]
    optimiser = torch.optim.AdamW(parameters, weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _PEAK_RATE, steps, pct_start=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        for index in rng.choice(len(kinds), _KINDS_A_STEP, p=counts / counts.sum()):
            chosen = [examples[kinds[index]][i] for i in rng.integers(counts[index], size=_BATCH)]
            batch = {name: torch.tensor(np.stack([e[name] for e in chosen])) for name in chosen[0]}
            _loss(layers, kinds[index], batch).backward()
        torch.nn.utils.clip_grad_norm_(parameters, 0.5)
        optimiser.step()
        schedule.step()
    return [torch.vstack([layer.weight.T, layer.bias]).detach().numpy() for layer in layers]


def _loss(layers: list[torch.nn.Linear], kind: Kind, batch: dict[str, Any]) -> torch.Tensor:
    x = batch["features"]
    for layer in layers[:-1]:
        x = torch.relu(layer(x))
    choices = 0.5 + 0.5 * torch.tanh(layers[-1](x))
    bands = bands_for(kind.rate)
    parts = network.changes(choices, batch["doubt"])
    amounts = torch.stack(parts, dim=1) @ torch.tensor(bands.spread)
    frames = torch.fft.irfft((amounts * batch["spectra"]).sum(1)) * torch.tensor(bands.window)
    hops, count = frames.unflatten(-1, (HOPS_A_FRAME, -1)), frames.shape[1] - HOPS_A_FRAME + 1
    change = torch.stack([hops[:, i : i + count, -1 - i] for i in range(HOPS_A_FRAME)]).sum(0)
    fill = batch["posterior"] + batch["taper"] * change.flatten(1)[:, : kind.samples]

    truth, margin = batch["truth"], round(MARGIN_S * kind.rate)
    error = batch["played"] * (fill - truth[:, margin:-margin])
    heard = truth + torch.nn.functional.pad(error, (margin, margin))
    if kind.speech:
        return losses.speech_loss(heard, truth, kind.rate, kind.network.endswith("bridge"))
    return losses.music_loss(heard, truth, kind.rate, batch["error"])
