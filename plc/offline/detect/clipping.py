"""Whether a recording is clipped, which users take for dropouts and we cannot mend."""

from collections import Counter

import numpy as np

from plc.model.frames import runs

_FLAT = 2.5 / 32768  # a flat top may have been dithered afterwards
_FLAT_SAMPLES, _G711_PEAK = 3, 0.99  # below that peak it takes one more: G.711 flattens round tops
_CORNER, _CORNER_AT_8_BITS = 0.002, 0.1  # a low note rises less in the two samples before its top
_FEWEST = 3  # a dropout may hold a peak once or twice


class Clipping:
    """A count of the flat tops at a recording's highest and lowest value."""

    def __init__(self) -> None:
        self._tops: Counter[float] = Counter()  # by the peak of the block that they are in

    def examine(self, block: np.ndarray) -> None:
        for x in np.nan_to_num(np.vstack([block.T, -block.T]), posinf=0, neginf=0):
            peak = x.max(initial=0)
            flat = runs(x >= peak - _FLAT)
            shortest = _FLAT_SAMPLES if peak > _G711_PEAK else _FLAT_SAMPLES + 1
            starts = flat[(np.diff(flat)[:, 0] >= shortest) & (flat[:, 0] > 1), 0]
            corner = _CORNER if np.any(x[:1000] * 128 % 1) else _CORNER_AT_8_BITS
            self._tops[peak] += int(np.sum(peak - x[starts - 2] > corner))

    @property
    def places(self) -> int:
        peak = max(self._tops, default=0)
        found = sum(count for top, count in self._tops.items() if top > 0.9 * peak)
        return found if found >= _FEWEST else 0
