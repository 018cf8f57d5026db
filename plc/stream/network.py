"""The small fitted networks that choose how each band of a fill is shaped."""

from pathlib import Path
from typing import Any

import numpy as np

WEIGHTS = Path(__file__).with_name("shaping.npz")
MOST_GAIN, _MOST_NOISE = 3.0, 1.5
_MOST_GUESS = 0.5  # the posterior always has at least half of the blend


def _load() -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Each stored layer, "network.depth", is its weights with its bias as one more row."""
    networks: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    with np.load(WEIGHTS) as stored:
        for key in sorted(stored):
            layer = stored[key].astype(np.float32)
            networks.setdefault(key.split(".")[0], []).append((layer[:-1], layer[-1]))
    return networks


_NETWORKS = _load()


def choose(name: str, features: np.ndarray) -> np.ndarray:
    """From (frames, bands, features) to (frames, bands, 3), each between 0 and 1."""
    *hidden, (weights, bias) = _NETWORKS[name]
    x = features  # as a stack, each product stays too small for BLAS to start threads
    for hidden_weights, hidden_bias in hidden:
        x = np.maximum(x @ hidden_weights + hidden_bias, 0)
    return 0.5 + 0.5 * np.tanh(x @ weights + bias)


def changes(choices: Any, doubt: Any) -> tuple[Any, Any, Any]:
    """How much of the posterior, of the step to the guess, and of the noise to add.

    Takes arrays, or the tensors of training. With no `doubt` the level is left alone.
    """
    louder = doubt * (MOST_GAIN * choices[..., 0] - 1)
    guess = (louder + 1) * _MOST_GUESS * choices[..., 1]
    return louder, guess, doubt * _MOST_NOISE * choices[..., 2]
