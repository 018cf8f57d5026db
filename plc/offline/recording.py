"""A recording of any length, read once from start to end, one passage in memory at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from plc.model.frames import flags, runs
from plc.offline.api import inpaint, inpaint_core
from plc.offline.gaps import Gap, joined, ranges
from plc.offline.passages import Passage, passages

WHOLE_S = 20.0  # a named method models a recording up to this long in one piece, as the paper does
_BLOCK_SAMPLES = 65_536


class Tape:
    """Audio that comes from `read`, which gives the next so many samples as (samples, channels)."""

    def __init__(self, read: Callable[[int], np.ndarray], samples: int, rate: int) -> None:
        self._read, self._held, self._held_from = read, read(0), 0
        self.samples, self.rate, self.channels = samples, rate, self._held.shape[1]

    def span(self, start: int, stop: int) -> np.ndarray:
        """It must start within the audio that has been read, and no earlier than the last one."""
        self._held, self._held_from = self._held[start - self._held_from :], start
        if (lacking := stop - start - len(self._held)) > 0:
            self._held = np.concatenate([self._held, self._read(lacking)])
        return self._held[: stop - start]

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The same in parts, for a span that may not fit in memory."""
        for first in range(start, stop, _BLOCK_SAMPLES):
            yield self.span(first, min(first + _BLOCK_SAMPLES, stop))


def repaired(tape: Tape, gaps: list[Gap], method: str) -> Iterator[np.ndarray]:
    """Yield the whole recording in blocks, with the `gaps` filled."""
    plan, done = passages(ranges(gaps), tape.samples, tape.rate), 0
    if method != "auto" and tape.samples <= WHOLE_S * tape.rate:
        plan = iter([Passage(0, tape.samples, slice(0, tape.samples))])
    lost = [ranges(gaps, channel) for channel in range(tape.channels)]
    for start, stop, core in plan:
        yield from tape.blocks(done, start)
        heard = tape.span(start, stop)
        mended = heard.copy()
        for x, own, out in zip(heard.T, lost, mended.T, strict=True):
            near = own[np.searchsorted(own[:, 1], start) : np.searchsorted(own[:, 0], stop)]
            missing = flags(near.clip(start, stop) - start, stop - start)
            if not missing[core].any():
                continue
            if method == "auto":
                out[core] = inpaint_core(x, tape.rate, missing, core)
            else:
                out[core] = inpaint(x, tape.rate, missing, method=method)[core]
        yield mended[max(0, done - start) : core.stop]
        done = start + core.stop
    yield from tape.blocks(done, tape.samples)


def zero_runs(tape: Tape, shortest: int) -> list[Gap]:
    """The runs of at least `shortest` samples that are zero on every channel."""
    found, position = [], 0
    for block in tape.blocks(0, tape.samples):
        zeros = runs(np.count_nonzero(block, axis=1) == 0)
        may_go_on = np.isin(zeros, (0, len(block))).any(axis=1)
        zeros = position + zeros[may_go_on | (zeros[:, 1] - zeros[:, 0] >= shortest)]
        found += [Gap(start, stop, kind="silence") for start, stop in zeros.tolist()]
        position += len(block)
    return [gap for gap in joined(found) if gap.stop - gap.start >= shortest]
