"""Shortens or lengthens audio by about one of its periods, so that the join is not heard."""

import numpy as np

# The lags span the pitch periods of speech.
MIN_LAG_S, MAX_LAG_S = 0.0025, 0.015
_INAUDIBLE_POWER = 1e-6


def best_lag(audio: np.ndarray, shortest: int, longest: int) -> tuple[int, float]:
    """The lag at which the first `longest` samples best repeat, and how well, from -1 to 1.

    `audio` is (samples, channels), with at least 2 * `longest` samples.
    """
    window, span = audio[:longest], audio[shortest : 2 * longest]
    if np.mean(audio[: 2 * longest] ** 2) < _INAUDIBLE_POWER:
        return longest, 1.0
    products = sum(np.correlate(later, now) for later, now in zip(span.T, window.T, strict=True))
    running = np.concatenate([[0], np.cumsum(np.sum(span**2, axis=1))])
    likeness = 2 * products / (running[longest:] - running[:-longest] + np.sum(window**2) + 1e-20)
    # Among near equals take the longest, which gets the job done in fewer splices.
    best = int(np.flatnonzero(likeness >= likeness.max() - 0.002)[-1])
    while best and likeness[best - 1] > likeness[best]:
        best -= 1
    return shortest + best, float(likeness[best])


def crossfade(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    rise = np.sin(np.pi / 2 * (np.arange(len(old)) + 0.5) / len(old))[:, None] ** 2
    return old + rise * (new - old)


def shorten(audio: np.ndarray, lag: int, overlap: int) -> np.ndarray:
    joint = crossfade(audio[:overlap], audio[lag : lag + overlap])
    return np.concatenate([joint, audio[lag + overlap :]])


def lengthen(audio: np.ndarray, lag: int, overlap: int) -> np.ndarray:
    """With `overlap` >= `lag`, no sample comes twice as it was."""
    joint = crossfade(audio[lag : lag + overlap], audio[:overlap])
    return np.concatenate([audio[:lag], joint, audio[overlap:]])
