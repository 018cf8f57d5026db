"""Dropouts in a recording of any length, with one window of it in memory at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from plc.model.frames import flags
from plc.offline.detect import channel
from plc.offline.gaps import Gap, joined, ranges
from plc.offline.methods import MAX_GAP_S
from plc.offline.recording import Tape

_WINDOW_S = 16.0  # longer repeats less of the overlap, and takes more memory
_MARGIN_S = 0.5  # the sound around a dropout that the evidence looks at
_COMPANY = 3.0  # each sure find adds this multiple to the prior odds of others of its kind
# Log-odds. Lower ones find more dropouts under a codec, and take more natural dips for dropouts.
_SURE = 2.5
_SECONDED = -2.0  # enough where another channel surely drops out at the same time
# Where one channel surely has a dip, so does one that is less rough than this, whatever its level.
_SMOOTH, _COVERED = 0.3, 0.5  # unless its own finds cover this share already


def windows(tape: Tape) -> Iterator[tuple[np.ndarray, int, range]]:
    """Overlapping (samples, channels) audio, its first sample, and the starts that it decides."""
    step, before = round(_WINDOW_S * tape.rate), round(_MARGIN_S * tape.rate)
    after = round((MAX_GAP_S + _MARGIN_S) * tape.rate)
    for start, stop in pairwise([0, *range(step, tape.samples - after + 1, step), tape.samples]):
        origin = max(0, start - before)
        yield tape.span(origin, stop + after), origin, range(start, stop)


def dropouts(tape: Tape) -> list[Gap]:
    """Every dropout of up to `MAX_GAP_S`, in order, each in the one channel that it is in."""
    found = []
    for audio, origin, decided in windows(tape):
        gaps = dropouts_in(audio, tape.rate, origin, _SURE)
        found += [gap for gap in gaps if gap.start in decided]
    return joined(found)


def dropouts_in(audio: np.ndarray, rate: int, origin: int, least_odds: float) -> list[Gap]:
    """The dropouts of (samples, channels) audio whose first sample is number `origin`."""
    longest = round(MAX_GAP_S * rate)
    columns = [np.where(np.isfinite(x), x, 0.0) for x in audio.T]
    finds = [channel.find(x, rate, longest, _SECONDED) for x in columns]
    believed = [find for each in finds for find in _believed(each, least_odds)]
    sure, gaps = flags(_spans(believed), len(audio)), []
    for index, (x, each) in enumerate(zip(columns, finds, strict=True)):
        own = [find for find in each if sure[find.start : find.stop].mean() > 0.5]
        covered = flags(_spans(own), len(audio))
        own += [
            find
            for find in believed
            if find.kind == "dip"  # exact damage was not filtered, and would show as it is
            and covered[find.start : find.stop].mean() < _COVERED
            and channel.roughness(x, rate, find.start, find.stop) < _SMOOTH
        ]
        gaps += [Gap(origin + find.start, origin + find.stop, index, find.kind) for find in own]
    return gaps


def _spans(finds: list[channel.Find]) -> np.ndarray:
    return ranges(Gap(find.start, find.stop) for find in finds)


def _believed(finds: list[channel.Find], least_odds: float) -> Iterator[channel.Find]:
    """A fault tends to recur, so a find needs less among sure ones, down to even odds."""
    company = Counter(find.kind for find in finds if find.log_odds >= _SURE)
    for find in finds:
        if find.log_odds >= max(least_odds - math.log1p(_COMPANY * company[find.kind]), 0):
            yield find
