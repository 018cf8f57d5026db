"""The method "auto" on one channel of one passage.

A first guess is refined by NMF at several frame lengths. Each result is weighted by how well the
same steps recover received audio that was held out nearby.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from plc.model.frames import flags, runs
from plc.offline import envelope, probes
from plc.offline.autoregressive import ceiling, cross_faded
from plc.offline.glide import glided
from plc.offline.local_model import Recipe, refine

_FRAMES_S = (0.024, 0.048, 0.096, 0.192, 0.384, 0.768)  # from speech to held notes
_MAX_FRAME = 32_768  # samples; the solve for a long gap grows with its square
_PREDICTOR_S, _CONTEXT_S = 0.046, 0.186  # order and span of the first guess for steady sounds
_SPECK_S = 0.0005  # shorter runs are scattered samples, and may be too many to take one by one
_MAX_FACTOR = 512  # rows of a frame's Cholesky factor for scattered samples; time grows as its cube
_NEGLIGIBLE = 0.08  # of the best weight: a frame length below it is not worth its time
_FRAME_TO_GAP = 2.5  # a frame shorter than this many gaps sees too little of the two sides
_LEARNING_S = 0.6  # each model also learns from this much audio on each side
_CONTEXT_FRAMES = (3, 12)  # within these bounds
_GUARD_S = 0.05  # a fill is bounded by the peak of this much audio on each side
# The envelope is restored fully where frames up to the first length win, and not at all from the
# second: there the waveform itself is recovered, and raising it would only add error.
_RESTORE_S = (0.08, 0.14)

_GAPS = Recipe(overlap=4, context=0, frames_an_atom=3, doubts=(2, 2, 2, 0), dense=False)
_SPECKS = Recipe(
    overlap=2, context=6, frames_an_atom=3, doubts=(0, 0, 1, 1, 1, 1, 1, 0), dense=True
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


def _frame_lengths(rate: int) -> np.ndarray:
    lengths = np.array([4 * fft.next_fast_len(round(s * rate / 4), real=True) for s in _FRAMES_S])
    return np.unique(lengths.clip(max=_MAX_FRAME))


def _fill_specks(x: np.ndarray, missing: np.ndarray, specks: np.ndarray, rate: int) -> np.ndarray:
    def estimate(unknown: np.ndarray, target: np.ndarray, length: int) -> np.ndarray:
        guess = np.interp(np.arange(len(x)), np.flatnonzero(~unknown), x[~unknown])
        return refine(guess, unknown, target, length, _SPECKS)

    counts = np.cumsum(missing)
    lengths = list(_frame_lengths(rate))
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
    lengths, gaps = _frame_lengths(rate), runs(wanted)
    sizes = gaps[:, 1] - gaps[:, 0]
    guesses = _guesses(x, missing, rate)

    ranges = probes.beside_gaps(missing, gaps, rate)
    blend, weights = np.full(2, 0.5), np.ones(len(lengths) + 1)
    if len(ranges):
        held = flags(ranges, len(x))
        trials = _guesses(guesses.mean(axis=0) * ~held, held, rate)
        blend = probes.trust(trials[:, held], x[held], len(ranges))
        trial = blend @ trials
        tried = [_refined(trial, missing | held, held, length, rate) for length in lengths]
        weights = probes.trust(np.array([*tried, trial[held]]), x[held], len(ranges))

    guess = blend @ guesses
    # (gaps, methods): the frame lengths and, last, the guess itself.
    shares = np.tile(weights, (len(gaps), 1))
    probed = ranges[0, 1] - ranges[0, 0] if len(ranges) else 1
    shares[:, :-1] *= np.minimum(1, _room(lengths, sizes[:, None]) / _room(lengths, probed))
    shares[shares < _NEGLIGIBLE * shares.max(axis=1, keepdims=True)] = 0
    shares /= shares.sum(axis=1, keepdims=True)

    filled = guess.copy()
    for length, share in zip(lengths, shares.T, strict=False):
        if share.any():
            chosen, used = flags(gaps[share > 0], len(x)), share > 0
            change = _refined(guess, missing, chosen, length, rate) - guess[chosen]
            filled[chosen] += np.repeat(share[used], sizes[used]) * change

    typical_s = np.exp(np.average(np.log(lengths / rate), weights=weights[:-1]))
    strength = np.interp(typical_s, _RESTORE_S, (1.0, 0.0))
    if strength > 0:
        filled[missing] += strength * (envelope.restore(filled, missing, rate) - filled[missing])
    return filled


def _guesses(x: np.ndarray, missing: np.ndarray, rate: int) -> np.ndarray:
    """(2, samples): one first guess for steady sounds, and one for moving pitch."""
    steady = cross_faded(x, missing, round(_PREDICTOR_S * rate), round(_CONTEXT_S * rate))
    return np.array([steady, glided(x, missing, rate)])


def _room(lengths: np.ndarray, gap: np.ndarray | int) -> np.ndarray:
    """1 for frames that are long enough for the gap, falling steeply for shorter ones."""
    return np.minimum(1.0, lengths / (_FRAME_TO_GAP * gap)) ** 4


def _refined(
    guess: np.ndarray, missing: np.ndarray, wanted: np.ndarray, length: int, rate: int
) -> np.ndarray:
    context = int(np.clip(_LEARNING_S * rate * _GAPS.overlap / length, *_CONTEXT_FRAMES))
    return refine(guess, missing, wanted, length, replace(_GAPS, context=context))
