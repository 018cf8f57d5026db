"""Dividing a recording into the short passages that hold its gaps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

CORE_S = 8.0  # longer shares one choice of frame lengths among more gaps, and takes more memory
CONTEXT_S = 1.5  # about two of the longest frames


class Passage(NamedTuple):
    """Samples from `start` to `stop`, of which `core`, counted from `start`, is to be repaired."""

    start: int
    stop: int
    core: slice


def passages(gaps: np.ndarray, samples: int, sample_rate: int) -> Iterator[Passage]:
    """Cover the ascending (gaps, 2) ranges with cores that cut no gap and do not overlap."""
    context, span = round(CONTEXT_S * sample_rate), round(CORE_S * sample_rate)
    starts, stops = np.ascontiguousarray(gaps.T)
    isolated = np.append(np.flatnonzero(starts[1:] - stops[:-1] > 2 * context) + 1, len(gaps))
    first = 0
    for end in isolated:
        while first < end:
            # Even shares, so that no passage is left with too few gaps to choose well.
            remaining = starts[end - 1] - starts[first] + 1
            share = remaining / np.ceil(remaining / span)
            last = min(end, int(np.searchsorted(starts, starts[first] + share))) - 1
            low, high = int(starts[first]), int(stops[last])
            start = max(0, low - context)
            yield Passage(start, min(samples, high + context), slice(low - start, high - start))
            first = last + 1
