"""EM-tf at one frame length, with a small NMF model for each stretch of damaged frames.

It departs from the paper in starting from a first guess and from atoms that are the frames' own
spectra, and in stopping early: run to convergence, the model learns the fill's errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plc.model import nmf
from plc.model.frames import Framing, power, runs
from plc.model.gap_solver import GapSolver, Runs
from plc.model.posterior import Rule, Wiener

_MAX_MISSING_SHARE = 0.8  # a frame with less received audio than the rest of this only misleads
_FRAMES_A_MODEL = 24  # damaged frames that share a model: fewer is more local, and slower
_LOUD_BIN_EMPHASIS = 0.4  # exponent: 0 lets the many quiet bins decide H, 1 the few loud ones
_NMF_ITERATIONS = 2  # more would fit each damaged frame to its own fill
_NMF_FLOOR = 1e-10  # of a model's mean power; keeps 1 / V^2 within float32
_FRAME_FLOOR = 1e-7  # of a frame's mean variance; keeps Levinson stable on empty bands
_GRADIENT_STEPS = 2  # for several gaps in a frame; each iteration goes on from the last


@dataclass(frozen=True)
class Recipe:
    overlap: int  # frames that hold each sample
    context: int  # frames on each side that the model also learns from
    frames_an_atom: float  # more is a lower rank: steadier, and slower to follow a change
    sharing: float  # the first activation that is spread over all atoms, near or far
    # One entry an iteration: the multiple of the posterior variance in P. 0 is AM and 1 is EM-tf.
    doubts: tuple[float, ...]
    dense: bool = False  # solve by Cholesky, for masks with too many runs to take one by one


def refine(
    guess: np.ndarray, missing: np.ndarray, wanted: np.ndarray, length: int, recipe: Recipe
) -> np.ndarray:
    """A better estimate of `guess[wanted]`. Deep in a long gap, where no frame helps, the same."""
    framing = Framing(len(guess), length, length // recipe.overlap, recipe.overlap // 2)
    frames, masks, window = framing.view(guess), framing.split_mask(missing), framing.window
    usable = np.count_nonzero(masks, axis=1) <= _MAX_MISSING_SHARE * length
    damaged = usable & framing.view(wanted).any(axis=1)

    def changes() -> Iterator[np.ndarray]:
        for solved, seen in _groups(damaged, usable, recipe):
            around, places = frames[seen] * window, np.searchsorted(seen, solved)
            yield from (_iterate(around, places, masks[solved], recipe) - around[places]) * window

    return guess[wanted] + framing.add(changes(), np.flatnonzero(damaged))[wanted]


def _groups(
    damaged: np.ndarray, usable: np.ndarray, recipe: Recipe
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each model, the frames that it fills and the frames that it learns from."""
    for start, stop in runs(damaged):
        for solved in np.array_split(np.arange(start, stop), -((start - stop) // _FRAMES_A_MODEL)):
            low = max(0, solved[0] - recipe.context)
            yield solved, low + np.flatnonzero(usable[low : solved[-1] + 1 + recipe.context])


def _iterate(
    frames: np.ndarray, solved: np.ndarray, missing: np.ndarray, recipe: Recipe
) -> np.ndarray:
    """The posterior means of `frames[solved]`, whose masks are `missing`."""
    length = frames.shape[1]
    level = np.sqrt(np.mean(frames**2))
    if level < 1e-20:
        return frames[solved]
    means = frames[solved] / level
    P = power((frames / level).astype(np.float32), length) + np.float32(_NMF_FLOOR)
    W, H = _first_model(P, recipe)
    weights = nmf.half_spectrum_weights(length, np.float32) * P.mean(axis=0) ** _LOUD_BIN_EMPHASIS
    layout = Wiener(missing, length) if recipe.dense else Runs(missing)
    for doubt in recipe.doubts:
        nmf.update(P, W, H, weights, _NMF_FLOOR, _NMF_ITERATIONS, 0)
        V = (H[solved] @ W).astype(np.float64) + _NMF_FLOOR
        V += _FRAME_FLOOR * V.mean(axis=1, keepdims=True)
        if isinstance(layout, Wiener):
            found = layout.posterior(means * ~missing, V, Rule.EM_TF if doubt else Rule.AM)
            means, P[solved] = found.mean, found.P
        else:
            solver = GapSolver(layout, V)
            means = solver.refine(means, _GRADIENT_STEPS) if layout.several else solver.step(means)
            P[solved] = power(means, length) + (doubt * solver.spectral_variance() if doubt else 0)
    return means * level


def _first_model(P: np.ndarray, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Atoms that are averages of neighbouring frames, each most active where it came from."""
    atoms = max(1, round(len(P) / recipe.frames_an_atom))
    centres = (np.arange(atoms) + 0.5) * len(P) / atoms - 0.5
    distances = (np.arange(len(P))[:, None] - centres) / recipe.frames_an_atom
    H = (np.exp(-1.4 * distances**2) + recipe.sharing / atoms).astype(np.float32)
    return (H.T @ P) / H.sum(axis=0)[:, None], H / H.sum(axis=1, keepdims=True)
