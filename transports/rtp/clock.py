"""A sender's clock, where it is not what its payload type says."""

import statistics
from collections import deque

from transports.packet import wrapped_difference

_USUAL_HZ = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 88200, 90000, 96000)
# Steps that make a slower or a faster clock than these are pauses, as those of Opus's DTX are.
_SLOWEST_HZ, _FASTEST_HZ = 900, 100_000
# Ratios this close are the same one, and this close to a usual clock's they are just that.
_SAME, _EXACT = 0.03, 0.005
# So many steps in a row, this close to their median, show another ratio. Fewer could be pauses.
_STEADY_STEPS, _STEADY_SPREAD = 8, 0.3
# Arrivals are timed in spans this long, so many of which must agree this well. Less is sooner,
# and takes a backlog for a rate.
_SPAN_S, _SPANS, _SPAN_SPREAD = 0.45, 3, 0.05
_LEAST_RATE_ERROR = 0.1


def _usual(hertz: float, tolerance: float) -> int | None:
    nearest = min(_USUAL_HZ, key=lambda usual: abs(hertz / usual - 1))
    return nearest if abs(hertz / nearest - 1) <= tolerance else None


class ClockRatio:
    """How many ticks the timestamps really advance for each one that the payloads last."""

    def __init__(self, clock_hz: int) -> None:
        self.clock_hz, self.ratio = clock_hz, 1.0
        self._agreed = 0
        self._odd: deque[float] = deque(maxlen=_STEADY_STEPS)

    @property
    def is_wrong(self) -> bool:
        return self.ratio != 1 and self._agreed >= _STEADY_STEPS

    def observe(self, ratio: float) -> None:
        """Take the ratio of one packet, by the timestamp of the very next."""
        odd, hertz = self._odd, ratio * self.clock_hz
        if -_SAME < ratio / self.ratio - 1 < _SAME:
            self._agreed += 1
            odd.clear()
        elif not _SLOWEST_HZ <= hertz <= _FASTEST_HZ:
            odd.clear()
        else:
            odd.append(ratio)
            if not self._agreed:  # a stream's first packets should not be misplaced either
                self.ratio = (_usual(hertz, _EXACT) or self.clock_hz) / self.clock_hz
            if len(odd) == _STEADY_STEPS:
                self._reconsider()

    def _reconsider(self) -> None:
        low, high, middle = min(self._odd), max(self._odd), statistics.median(self._odd)
        if not low < self.ratio < high and high - low <= 2 * _STEADY_SPREAD * middle:
            mean_hz = statistics.fmean(self._odd) * self.clock_hz
            self.ratio = (_usual(mean_hz, _SAME) or mean_hz) / self.clock_hz
            self._agreed = _STEADY_STEPS
            self._odd.clear()

    def __str__(self) -> str:
        return (
            f"its timestamps run {self.ratio:.3g} times as fast as its audio, which is allowed "
            "for; check the sender's clock rate"
        )


class Pace:
    """Times a stream against its arrivals, since linear PCM says nothing of its own rate.

    A rate does not change, but a reader that is short of CPU sees packets come slowly and then
    fast. So one span at the stated rate settles the matter, and another rate must hold for several.
    """

    def __init__(self, stated_hz: int) -> None:
        self.wrong_hz: int | None = None
        self._stated_hz, self._is_settled = stated_hz, False
        self._start: tuple[int, float] | None = None
        self._spans_hz: deque[float] = deque(maxlen=_SPANS)

    def observe(self, timestamp: int, arrival_s: float) -> None:
        start, start_s = self._start = self._start or (timestamp, arrival_s)
        if self._is_settled or arrival_s - start_s < _SPAN_S:
            return
        self._start, spans_hz = (timestamp, arrival_s), self._spans_hz
        spans_hz.append(wrapped_difference(timestamp, start, 32) / (arrival_s - start_s))
        rate = _usual(statistics.fmean(spans_hz), _SAME)
        if abs(spans_hz[-1] / self._stated_hz - 1) < _LEAST_RATE_ERROR:
            self._is_settled = True
        elif rate and sum(abs(hz / rate - 1) < _SPAN_SPREAD for hz in spans_hz) == _SPANS:
            self.wrong_hz, self._is_settled = rate, True
