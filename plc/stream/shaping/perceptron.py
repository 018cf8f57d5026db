"""Runs the small fitted networks that choose how each band of a fill is shaped."""

from pathlib import Path

import numpy as np

from plc.model.jit import kernel

WEIGHTS = Path(__file__).with_name("weights.npz")


def _load() -> dict[str, list[np.ndarray]]:
    """Each stored layer, "name.depth", is its weights with its bias as one more row."""
    perceptrons: dict[str, list[np.ndarray]] = {}
    with np.load(WEIGHTS) as stored:
        for key in sorted(stored):
            layer = np.ascontiguousarray(stored[key].T, np.float32)
            perceptrons.setdefault(key.split(".")[0], []).append(layer)
    return perceptrons


_PERCEPTRONS = _load()


def run(name: str, features: np.ndarray) -> np.ndarray:
    """From (features, cases) to (outputs, cases), with a rectifier between layers."""
    *hidden, last = _PERCEPTRONS[name]
    for layer in hidden:
        features = _layer(layer, features, 0.0)
    return _layer(last, features, -np.inf)


@kernel("f4[:, ::1](f4[:, ::1], f4[:, ::1], f4)")
def _layer(weights: np.ndarray, x: np.ndarray, least: float) -> np.ndarray:
    inputs, cases = x.shape
    out = np.empty((len(weights), cases), np.float32)
    for unit in range(len(weights)):
        w, y = weights[unit], out[unit]
        y[:] = w[inputs]
        for k in range(0, inputs - 3, 4):
            w0, w1, w2, w3 = w[k], w[k + 1], w[k + 2], w[k + 3]
            for i in range(cases):
                y[i] += w0 * x[k, i] + w1 * x[k + 1, i] + w2 * x[k + 2, i] + w3 * x[k + 3, i]
        for k in range(inputs - inputs % 4, inputs):
            w0 = w[k]
            for i in range(cases):
                y[i] += w0 * x[k, i]
        for i in range(cases):
            y[i] = y[i] if y[i] > least else least
    return out
