"""The two small fitted networks that choose how each band of a fill is shaped.

Each reads every band alone, then all bands together, and then each frame of each band.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from plc.errors import InputError
from plc.model.vectors import at, f32
from plc.stream.shaping import features
from plc.stream.shaping.mixing import PARTS
from transports.kernels import inner
from transports.kernels.types import Floats2

SHIPPED = Path(__file__).with_name("weights.npz")
ONE_SIDED, TWO_SIDED = NAMES = ("one_sided", "two_sided")
GROUP_BANDS, GROUPS = 4, 3  # the bands are pooled in fours, and the last group takes the rest
_WIDE, _NARROW = 64, 32  # whole multiples of 32 leave the loops no slow scalar tail
# Each layer's inputs and outputs. It is stored as a matrix with its bias as one more row.
LAYERS = (
    (features.OF_A_BAND, _WIDE),
    (GROUPS * _WIDE, _WIDE),
    (_WIDE, _WIDE),
    (_WIDE, _WIDE),
    (features.OF_A_FRAME, _WIDE),
    (_WIDE, _NARROW),
    (_NARROW, len(PARTS)),
)

Layers = tuple[Floats2, Floats2, Floats2, Floats2, Floats2, Floats2, Floats2]
Weights = dict[str, Any]  # the `Layers` of each network


def load(path: Path) -> Weights:
    with np.load(path) as stored:
        version = int(stored.get("version", 1))
        if version != features.VERSION:
            raise InputError(
                f"{path} was fitted to version {version} of the features, and this engine has "
                f"version {features.VERSION}; fit it again with python -m plc.training"
            )
        return {
            name: tuple(
                np.ascontiguousarray(stored[f"{name}.{depth}"], np.float32)
                for depth in range(len(LAYERS))
            )
            for name in NAMES
        }


@cache
def shipped_weights() -> Weights:
    return load(SHIPPED)


@inner
def layer(x: np.ndarray, weights: np.ndarray, added: np.ndarray, least: np.float32) -> np.ndarray:
    """max(x @ weights + bias + added, least). The rows of `added`, if it has any, repeat."""
    (cases, inputs), units = x.shape, weights.shape[1]
    out, active = np.empty((cases, units), f32), np.zeros(inputs + 4, np.uint64)
    values = np.zeros(inputs + 4, f32)
    for case in range(cases):
        for i in range(units):
            out[case, i] = weights[inputs, i]
        row = case % len(added) if len(added) else 0
        for i in range(units if len(added) else 0):
            out[case, i] += added[row, i]
        count = 0  # most rectified inputs are zero, and are passed over
        for k in range(inputs):
            active[at(count)], values[at(count)] = k, x[case, k]
            count += x[case, k] != 0
        for k in range(4):
            values[count + k] = 0
        for k in range(0, count, 4):
            k0, k1, k2, k3 = active[k], active[k + 1], active[k + 2], active[k + 3]
            x0, x1, x2, x3 = values[k], values[k + 1], values[k + 2], values[k + 3]
            for i in range(units):
                near = x0 * weights[k0, i] + x1 * weights[k1, i]
                out[case, i] += near + x2 * weights[k2, i] + x3 * weights[k3, i]
        for i in range(units):
            out[case, i] = out[case, i] if out[case, i] > least else least
    return out


@inner
def run(layers: Layers, of_bands: np.ndarray, of_frames: np.ndarray) -> np.ndarray:
    """(frames * bands, parts), for a sigmoid to bring between 0 and 1."""
    nothing, rectified, linear = of_bands[:0], np.float32(0), np.float32(-np.inf)
    alone = layer(of_bands, layers[0], nothing, rectified)
    pooled = np.zeros((1, GROUPS * _WIDE), np.float32)
    for band in range(len(alone)):
        group = min(band // GROUP_BANDS, GROUPS - 1)
        members = GROUP_BANDS if group < GROUPS - 1 else len(alone) - group * GROUP_BANDS
        for i in range(_WIDE):
            pooled[0, group * _WIDE + i] += alone[band, i] / np.float32(members)
    together = layer(alone, layers[2], layer(pooled, layers[1], nothing, linear), rectified)
    frames = layer(of_frames, layers[4], layer(together, layers[3], nothing, linear), rectified)
    return layer(layer(frames, layers[5], nothing, rectified), layers[6], nothing, linear)
