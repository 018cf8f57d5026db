"""Received samples that are held out, to learn how well each way of filling suits this audio."""

import numpy as np

from plc.model.frames import runs

_COUNTS = (4, 12)  # probes in a passage, at two a gap: more choose better, and cost as gaps do
_LONGEST_S = 0.08  # beyond this every method fails, and probes tell them apart no better
_CLEARANCE_S = 0.06  # around a probe, so that it is no harder than the gaps that it stands for
_PATCHES, _PATCH_S = 4, 0.04  # where scattered samples are held out
_PATCH_SPACING = 12  # one run in this many is held out: little harder than the real loss
_SHARPNESS = 3.0  # weight falls as this power of the error: 0 averages, infinity picks one
_LOUDNESS_VOTE = 0.25  # power of a probe's energy: at 0 pauses count fully, at 1 an onset decides


def beside_gaps(missing: np.ndarray, gaps: np.ndarray, sample_rate: int) -> np.ndarray:
    """(probes, 2) ranges of received audio, near the `gaps` and as long, where there is room."""
    length = int(min(np.median(gaps[:, 1] - gaps[:, 0]), _LONGEST_S * sample_rate))
    count = int(np.clip(2 * len(gaps), *_COUNTS))
    clearance = max(round(_CLEARANCE_S * sample_rate), 3 * length // 2)
    received = runs(~missing)
    for size, margin in ((length, clearance), (length, length), (length // 2, length // 4)):
        slots = [np.arange(a + margin, b - margin - size + 1, size + margin) for a, b in received]
        starts = np.concatenate(slots)
        if len(starts) >= _COUNTS[0]:
            break
    chosen = []
    for centre in _spread(gaps, count).mean(axis=1)[: len(starts)]:
        nearest = np.argmin(np.abs(starts + size / 2 - centre))
        chosen.append(starts[nearest])
        starts = np.delete(starts, nearest)
    return np.sort(np.array(chosen, int))[:, None] + np.array([0, size])


def among_specks(missing: np.ndarray, specks: np.ndarray, sample_rate: int) -> np.ndarray:
    """Flags on received samples, in runs like the `specks` and around some of them."""
    length, reach = int(np.median(specks[:, 1] - specks[:, 0])), round(_PATCH_S * sample_rate / 2)
    held = np.zeros(len(missing), bool)
    for start, _ in _spread(specks, _PATCHES):
        places = np.arange(max(0, start - reach), min(len(missing), start + reach))
        held[places] = ((places - start) // length) % _PATCH_SPACING == _PATCH_SPACING // 2
    return held & ~missing


def trust(estimates: np.ndarray, truth: np.ndarray, probes: int) -> np.ndarray:
    """Weights that sum to 1 for (methods, samples) estimates of the held-out `truth`."""
    parts = np.array_split(np.arange(len(truth)), max(1, probes))
    errors = [np.sum((estimates[:, part] - truth[part]) ** 2, axis=1) + 1e-20 for part in parts]
    votes = [(np.sum(truth[part] ** 2) + 1e-20) ** _LOUDNESS_VOTE for part in parts]
    scores = np.average(np.log(errors), axis=0, weights=votes)
    weights = np.exp(_SHARPNESS * (scores.min() - scores))
    return weights / weights.sum()


def _spread(ranges: np.ndarray, count: int) -> np.ndarray:
    """`count` of the ranges, evenly from first to last, repeated if there are fewer."""
    return ranges[((np.arange(count) + 0.5) * len(ranges) / count).astype(int)]
