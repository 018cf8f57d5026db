"""Fitting the gaps that a user marked to the damage that is there."""

import numpy as np

from plc.offline.detect import search
from plc.offline.detect.channel import roughness
from plc.offline.gaps import Gap, joined, shared
from plc.offline.methods import MAX_GAP_S
from plc.offline.recording import Tape

REACH_S = 0.02  # damage that goes on for longer past a mark may be a silence that was meant
_LEAST_ODDS = 0.0  # lower than a search needs, since the mark is evidence too
_CARRIES_ON = 0.5  # a channel that is rougher than this in a mark has not dropped out


def fitted(tape: Tape, marks: list[Gap]) -> tuple[list[Gap], list[Gap], list[Gap]]:
    """`marks`, widened over the dropouts that they nearly cover, and off plainly whole channels.

    Returns the gaps, the marks that were widened, and the marks in which a channel was spared.
    """
    gaps, widened, spared, starts = [], [], [], [mark.start for mark in marks]
    for audio, origin, decided in search.windows(tape):
        first, last = np.searchsorted(starts, [decided.start, decided.stop])
        if first == last:
            continue
        found = search.dropouts_in(audio, tape.rate, origin, _LEAST_ODDS)
        for mark in marks[first:last]:
            near = [gap for gap in found if gap.start < mark.stop and gap.stop > mark.start]
            own = _fit(mark, near, audio, origin, tape.rate)
            if any(gap[:2] != mark[:2] for gap in own):
                widened.append(mark)
            if mark.channel is None and len(own) < tape.channels:
                spared.append(mark)
            gaps += shared(own, tape.channels, tape.rate)
    return joined(gaps), widened, spared


def _fit(mark: Gap, near: list[Gap], audio: np.ndarray, origin: int, rate: int) -> list[Gap]:
    reach = round(REACH_S * rate)
    channels = range(audio.shape[1]) if mark.channel is None else [mark.channel]
    # Only silence in one channel proves that a mark was meant for that channel alone.
    silent = any(gap.kind == "silence" for gap in near) and mark.channel is None
    gaps = []
    for channel in channels:
        x, own = audio[:, channel], [gap for gap in near if gap.channel == channel]
        start, stop = mark.start - origin, mark.stop - origin
        rough = (roughness(x, rate, gap.start - origin, gap.stop - origin) for gap in near)
        if silent and not own and min(rough) > _CARRIES_ON:
            continue
        if any(gap.kind != "dip" for gap in own) or np.ptp(x[start:stop]) > 0:
            start = min(
                [start, *(gap.start - origin for gap in own if gap.start >= mark.start - reach)]
            )
            stop = max([stop, *(gap.stop - origin for gap in own if gap.stop <= mark.stop + reach)])
        start, stop = _over_zeros(x, start, stop, reach)
        if stop - start > MAX_GAP_S * rate:
            start, stop = mark.start - origin, mark.stop - origin
        gaps.append(Gap(origin + start, origin + stop, channel))
    return gaps


def _over_zeros(x: np.ndarray, start: int, stop: int, reach: int) -> tuple[int, int]:
    """The range, widened at each edge that cuts a run of zeros which ends within `reach`."""
    if x[start] == 0:
        start -= int(np.argmax(np.append(x[max(0, start - reach) : start][::-1], 0) != 0))
    if stop <= len(x) and x[stop - 1] == 0:
        stop += int(np.argmax(np.append(x[stop : stop + reach], 0) != 0))
    return start, stop
