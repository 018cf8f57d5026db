"""A recording of any length, read once from start to end, one passage in memory at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from plc.model.frames import flags, runs
from plc.offline.api import inpaint, inpaint_core
from plc.offline.gaps import Gap, ranges
from plc.offline.passages import Passage, passages

Read = Callable[[int], np.ndarray]  # the next so many samples, as (samples, channels)

WHOLE_S = 20.0  # a named method models a recording up to this long in one piece, as the paper does
_BLOCK_SAMPLES = 65_536


def repaired(
    read: Read, samples: int, sample_rate: int, gaps: list[Gap], method: str
) -> Iterator[np.ndarray]:
    """Yield the whole recording in blocks, with the `gaps` filled."""
    plan = passages(ranges(gaps), samples, sample_rate)
    if method != "auto" and samples <= WHOLE_S * sample_rate:
        plan = iter([Passage(0, samples, slice(0, samples))])
    held, position, done = read(0), 0, 0  # `held` ends at `position`; `done` samples are yielded
    lost = [ranges(gaps, channel) for channel in range(held.shape[1])]

    def pass_on(stop: int) -> Iterator[np.ndarray]:
        nonlocal held, position, done
        while done < stop:
            if done == position:
                held = read(min(_BLOCK_SAMPLES, stop - position))
                position += len(held)
            block = held[len(held) - (position - done) :][: stop - done]
            done += len(block)
            yield block

    for start, stop, core in plan:
        yield from pass_on(start)
        held = np.concatenate([held[len(held) - (position - start) :], read(stop - position)])
        position = stop
        yield from pass_on(start + core.start)
        block = held[core].copy()
        for channel, own in enumerate(lost):
            near = own[np.searchsorted(own[:, 1], start) : np.searchsorted(own[:, 0], stop)]
            missing = flags(near.clip(start, stop) - start, stop - start)
            if not missing[core].any():
                continue
            if method == "auto":
                block[:, channel] = inpaint_core(held[:, channel], sample_rate, missing, core)
            else:
                block[:, channel] = inpaint(held[:, channel], sample_rate, missing, method=method)[
                    core
                ]
        yield block
        done = start + core.stop
    yield from pass_on(samples)


def zero_runs(read: Read, shortest: int) -> np.ndarray:
    """The (runs, 2) ranges of at least `shortest` samples that are zero on every channel."""
    found = [np.empty((0, 2), int)]
    position = start = 0  # `start` is where the zeros that end at `position` began
    while len(block := read(_BLOCK_SAMPLES)):
        # One flag before the block stands for the run that is still open, even if that is empty.
        ranges = runs(np.append(True, ~block.any(axis=1))) + position - 1
        ranges[0, 0] = start
        start = position = position + len(block)
        if ranges[-1, 1] == position:
            start, ranges = ranges[-1, 0], ranges[:-1]
        found.append(ranges[ranges[:, 1] - ranges[:, 0] >= shortest])
    if position - start >= shortest:
        found.append(np.array([[start, position]]))
    return np.concatenate(found)
