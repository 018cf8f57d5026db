"""The method "auto" on one channel of one passage.

A first guess is refined by NMF at several frame lengths. Each result is weighted by how well the
same steps recover received audio that was held out nearby.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from plc.model.frames import flags, runs
from plc.offline import envelope, probes
from plc.offline.autoregressive import ceiling, cross_faded
from plc.offline.glide import glided
from plc.offline.local_model import Recipe, refine

_FRAMES_S = (0.024, 0.048, 0.096, 0.192, 0.384, 0.768)  # from drums to held notes
_MOVING_FRAMES_S = (0.048, 0.08)  # longer frames would blur a moving pitch
_MAX_FRAME = 32_768  # samples; the solve for a long gap grows with its square
_PREDICTOR_S, _CONTEXT_S = 0.046, 0.186  # order and span of the first guess for steady sounds
_SPECK_S = 0.0005  # shorter runs are scattered samples, and may be too many to take one by one
_MAX_FACTOR = 512  # rows of a frame's Cholesky factor for scattered samples; time grows as its cube
_NEGLIGIBLE = 0.08  # of the best weight: a frame length below it is not worth its time
_FRAME_TO_GAP = 2.5  # a frame shorter than this many gaps sees too little of the two sides
_LEARNING_S = 0.6  # each model also learns from this much audio on each side
_CONTEXT_FRAMES = (3, 12)  # within these bounds
_GUARD_S = 0.05  # a fill is bounded by the peak of this much audio on each side
_TRIAL_STEPS = 2  # iterations on held-out audio: enough to rank the frame lengths
# Between these weights of the gliding guess, the sound counts more and more as moving. Its
# envelope is then restored, which on steady sounds would only add error.
_MOVING_SHARES = (0.45, 0.7)

_STEADY = Recipe(overlap=4, context=0, frames_an_atom=3, sharing=0.5, doubts=(2, 2, 2, 0))
_MOVING = Recipe(overlap=4, context=4, frames_an_atom=1.5, sharing=0.02, doubts=(0.5, 0))
_SPECKS = Recipe(
    overlap=2, context=6, frames_an_atom=3, sharing=0.5, doubts=(0, 0, 1, 1, 1, 1, 1, 0), dense=True
)


def repair(signal: np.ndarray, missing: np.ndarray, wanted: np.ndarray, rate: int) -> np.ndarray:
    """`signal`, which is zero where `missing`, with its `wanted` gaps filled."""
    offset = signal[~missing].mean()
    scale = np.abs(signal[~missing] - offset).max()
    x = np.where(missing, 0.0, signal - offset) / (scale or 1.0)
    every = runs(missing)
    gaps = flags(every[every[:, 1] - every[:, 0] >= _SPECK_S * rate], len(x))
    if scale > 0 and (specks := missing & ~gaps).any():
        x = _fill_specks(x, missing, specks, rate)
    if scale > 0 and (gaps & wanted).any():
        x = _fill_gaps(x, gaps, gaps & wanted, rate)
    x = x * scale + offset
    limit, reach = ceiling(signal), round(_GUARD_S * rate)
    for start, stop in runs(gaps & wanted):
        nearby = ceiling(signal[max(0, start - reach) : stop + reach])
        x[start:stop] = x[start:stop].clip(-nearby, nearby)
    return np.where(wanted, x.clip(-limit, limit), signal)


def _frame_lengths(durations_s: tuple[float, ...], rate: int) -> list[int]:
    lengths = (4 * fft.next_fast_len(round(s * rate / 4), real=True) for s in durations_s)
    return sorted({min(length, _MAX_FRAME) for length in lengths})


def _fill_specks(x: np.ndarray, missing: np.ndarray, specks: np.ndarray, rate: int) -> np.ndarray:
    def estimate(unknown: np.ndarray, target: np.ndarray, length: int) -> np.ndarray:
        guess = np.interp(np.arange(len(x)), np.flatnonzero(~unknown), x[~unknown])
        return refine(guess, unknown, target, length, _SPECKS)

    counts = np.cumsum(missing)
    lengths = _frame_lengths(_FRAMES_S, rate)
    while len(lengths) > 1 and _largest_factor(counts, lengths[-1]) > _MAX_FACTOR:
        lengths.pop()
    held = probes.among_specks(missing, runs(specks), rate)
    if len(lengths) > 1 and held.any() and not (missing | held).all():
        tried = np.array([estimate(missing | held, held, length) for length in lengths])
        lengths = [lengths[np.argmax(probes.trust(tried, x[held], 4))]]
    filled = x.copy()
    filled[specks] = estimate(missing, specks, lengths[0])
    return filled


def _largest_factor(counts: np.ndarray, length: int) -> int:
    """The most missing or received samples, whichever are fewer, in any frame of `length`."""
    inside = counts[length:] - counts[:-length] if length < len(counts) else counts[-1:]
    return int(np.minimum(inside, length - inside).max())


def _fill_gaps(x: np.ndarray, missing: np.ndarray, wanted: np.ndarray, rate: int) -> np.ndarray:
    gaps = runs(wanted)
    sizes = gaps[:, 1] - gaps[:, 0]
    guesses = _guesses(x, missing, rate)
    choice = _choose(guesses.mean(axis=0), probes.beside_gaps(missing, gaps, rate), rate)
    guess = choice.blend @ guesses

    room = _room(np.array(list(choice.recipes)), sizes[:, None])
    shares = choice.weights * np.column_stack([room, np.ones(len(gaps))])
    shares[shares < _NEGLIGIBLE * shares.max(axis=1, keepdims=True)] = 0
    shares /= shares.sum(axis=1, keepdims=True)
    filled = guess.copy()
    for (length, recipe), share in zip(choice.recipes.items(), shares[:, :-1].T, strict=True):
        if (used := share > 0).any():
            chosen = flags(gaps[used], len(x))
            change = refine(guess, missing, chosen, length, recipe) - guess[chosen]
            filled[chosen] += np.repeat(share[used], sizes[used]) * change
    if strength := np.interp(choice.blend[1], _MOVING_SHARES, (0.0, 1.0)):
        filled[missing] += strength * (envelope.restore(filled, missing, rate) - filled[missing])
    return filled


class _Choice(NamedTuple):
    blend: np.ndarray  # the weights of the steady and of the gliding guess
    recipes: dict[int, Recipe]  # by frame length
    weights: np.ndarray  # of each frame length and, last, of the guess unrefined


def _choose(x: np.ndarray, ranges: np.ndarray, rate: int) -> _Choice:
    """Try everything on the held-out `ranges` of `x`, whose real gaps are roughly filled."""
    held = flags(ranges, len(x))
    guesses = _guesses(x * ~held, held, rate)
    blend = probes.trust(guesses[:, held], x[held], len(ranges))
    guess, recipes = blend @ guesses, _recipes(rate, moving=blend[1] > np.mean(_MOVING_SHARES))
    trials = [
        refine(guess, held, held, length, replace(recipe, doubts=recipe.doubts[-_TRIAL_STEPS:]))
        for length, recipe in recipes.items()
    ]
    weights = probes.trust(np.array([*trials, guess[held]]), x[held], len(ranges))
    return _Choice(blend, recipes, weights)


def _recipes(rate: int, moving: bool) -> dict[int, Recipe]:
    if moving:
        return dict.fromkeys(_frame_lengths(_MOVING_FRAMES_S, rate), _MOVING)
    recipes = {}
    for length in _frame_lengths(_FRAMES_S, rate):
        context = np.clip(_LEARNING_S * rate * _STEADY.overlap / length, *_CONTEXT_FRAMES)
        recipes[length] = replace(_STEADY, context=int(context))
    return recipes


def _guesses(x: np.ndarray, missing: np.ndarray, rate: int) -> np.ndarray:
    """(2, samples): one first guess for steady sounds, and one for moving pitch."""
    steady = cross_faded(x, missing, round(_PREDICTOR_S * rate), round(_CONTEXT_S * rate))
    return np.array([steady, glided(x, missing, rate)])


def _room(lengths: np.ndarray, gap: np.ndarray | int) -> np.ndarray:
    """1 for frames that are long enough for the gap, falling steeply for shorter ones."""
    return np.minimum(1.0, lengths / (_FRAME_TO_GAP * gap)) ** 4
