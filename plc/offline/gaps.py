"""Gaps that may each lie in one channel."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_SAME_S = 0.002  # edges that are found in two channels differ by up to this


class Gap(NamedTuple):
    start: int
    stop: int
    channel: int | None = None  # counted from 0; None is every channel
    kind: str = "gap"


def joined(gaps: Iterable[Gap]) -> list[Gap]:
    """`gaps` in order, with those that touch in one channel made one."""
    result: list[Gap] = []
    latest: dict[int | None, int] = {}
    for gap in sorted(gaps, key=lambda gap: gap.start):
        index = latest.get(gap.channel)
        if index is not None and gap.start <= result[index].stop:
            result[index] = result[index]._replace(stop=max(result[index].stop, gap.stop))
        else:
            latest[gap.channel] = len(result)
            result.append(gap)
    return result


def ranges(gaps: Iterable[Gap], channel: int | None = None) -> np.ndarray:
    """The ascending (ranges, 2) that are lost in `channel`, or by default in any channel."""
    chosen = (gap for gap in gaps if channel is None or gap.channel in (None, channel))
    spans = joined(Gap(gap.start, gap.stop) for gap in chosen)
    return np.array([span[:2] for span in spans], int).reshape(-1, 2)


def shared(gaps: Iterable[Gap], channels: int, rate: int) -> list[Gap]:
    """`gaps`, with one gap in place of those that all channels have at nearly the same place."""
    groups: list[list[Gap]] = []
    for gap in joined(gaps):
        first = groups[-1][0] if groups else None
        if first and max(gap.start - first.start, abs(gap.stop - first.stop)) <= _SAME_S * rate:
            groups[-1].append(gap)
        else:
            groups.append([gap])
    result = []
    for group in groups:
        if {gap.channel for gap in group} == set(range(channels)):
            result.append(group[0]._replace(stop=max(gap.stop for gap in group), channel=None))
        else:
            result += group
    return joined(result)
