"""How long packets wait: policy only, with no audio in it.

A packet's transit is its arrival time less its position in seconds, and the playout's offset is
a sample's playing time less its position. A packet is in time if its transit is under the offset.
Both hold the same unknown constant, so a delay is an offset less the floor of the transits.
"""

import math
import numbers
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from plc.errors import InputError

DEFAULT_MIN_MS, DEFAULT_MAX_MS, LIMIT_MS = 20.0, 500.0, 2000.0
# Transits are kept as the least and greatest of each slot of arrival time, so that the packets
# that a stall releases at once count as one event and not as a hundred.
_SLOT_S = 0.1
# Longer remembers rare spikes, and pays for them in delay.
_SLOTS = 80
# Of the slots' worst transits. Higher conceals less and waits longer.
_QUANTILE = 0.85
# Shorter follows a filling queue sooner; longer is steadier.
_FLOOR_SLOTS = 20
_MARGIN_S = 0.002
# Waiting for the next packet buys a much better fill, but not at any price.
_MAX_NEXT_PACKET_S = 0.06
# Packets that are all too late for this long mean a new path, and so do mostly early ones.
_NEW_PATH_S, _EARLY_SLOTS = 0.5, 8
_TOO_EARLY_S, _FAR_TOO_EARLY_S = 0.02, 0.1
# A sender that has run ahead of time is back in step after this long at a steady pace.
_BACK_IN_STEP_S = 1.0


def checked_seconds(name: str, milliseconds: object, most_ms: float = LIMIT_MS) -> float:
    is_number = isinstance(milliseconds, numbers.Real) and not isinstance(milliseconds, bool)
    if not (is_number and 0 <= cast(float, milliseconds) <= most_ms):
        raise InputError(f"{name} is {milliseconds!r}; give 0 to {most_ms:g} milliseconds")
    return float(cast(float, milliseconds)) / 1000


@dataclass(frozen=True)
class DelayLimits:
    """A fixed delay, or the range of an adaptive one."""

    delay_ms: float | None = None
    min_delay_ms: float | None = None
    max_delay_ms: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                checked_seconds(name, value)
        if self.delay_ms is not None and (self.min_delay_ms, self.max_delay_ms) != (None, None):
            raise InputError("a fixed delay has no minimum or maximum; give it or them, not both")
        low_s, high_s = self.range_s
        if low_s > high_s:
            raise InputError("the minimum delay is above the maximum; swap them")

    @property
    def range_s(self) -> tuple[float, float]:
        low, high = self.min_delay_ms, self.max_delay_ms
        if self.delay_ms is not None:
            low = high = self.delay_ms
        if low is None:
            low = DEFAULT_MIN_MS if high is None else min(DEFAULT_MIN_MS, high)
        return float(low) / 1000, float(max(DEFAULT_MAX_MS, low) if high is None else high) / 1000


class Delay:
    """Watches the transits, and names the offset to aim for.

    `packet_s`, `read_s` and `reach_s` are the caller's to keep up: how long a packet and a read
    last, and how long before its playing time a sample is asked for. `runs_ahead` says that the
    sender is faster than real time, as speech synthesisers are, and `lead_s` by how much so far.
    """

    adaptive: bool
    # The offset may lie this far under or over the target without being corrected.
    under_s: float
    over_s: float

    def __init__(self, limits: DelayLimits) -> None:
        self._low_s, self._high_s = limits.range_s
        self.packet_s = self.read_s = self.reach_s = self.lead_s = 0.0
        self._known_packet_s = 0.0
        self.runs_ahead = False
        self._lead_floor_s, self._steady_since_s = math.inf, 0.0
        self._floor_s = math.inf
        self._lows: deque[float] = deque(maxlen=_SLOTS)
        self._highs: deque[float] = deque(maxlen=_SLOTS)
        self._slot_end_s = self._last_arrival_s = -math.inf
        self._late_since_s: float | None = None
        self._late_floor_s = math.inf
        self._resuming = False

    @property
    def floor_s(self) -> float:
        # After a pause, a late packet is taken at its word until faster ones show a stall.
        return self._late_floor_s if self._resuming else self._floor_s

    @property
    def delay_s(self) -> float:
        # Any less, and a read would ask for packets that have not been sent yet.
        return max(self._high_s, self.read_s - self.packet_s)

    @property
    def target_s(self) -> float:
        return self.floor_s + self.delay_s

    @property
    def ceiling_s(self) -> float:
        return self.floor_s + self._high_s

    def observe(self, transit_s: float, arrival_s: float) -> None:
        paused = arrival_s - self._last_arrival_s > _NEW_PATH_S + self.packet_s
        self._last_arrival_s = arrival_s
        if self.runs_ahead or transit_s < self._lead_floor_s - _FAR_TOO_EARLY_S:
            self._watch_lead(transit_s, arrival_s, paused)
        if not self._lows:
            self._restart(transit_s)
        elif transit_s <= self._floor_s + self._high_s + _MARGIN_S:
            self._late_since_s, self._resuming = None, False
        else:
            if self._late_since_s is None or paused:
                self._late_since_s, self._late_floor_s = arrival_s, transit_s
                self._resuming = paused
            if transit_s < self._late_floor_s - _FAR_TOO_EARLY_S:  # a backlog is draining
                self._late_since_s, self._late_floor_s = arrival_s, transit_s
            if arrival_s - self._late_since_s < _NEW_PATH_S:
                return
            self._restart(transit_s)
        fresh_slot = arrival_s >= self._slot_end_s
        if fresh_slot:
            self._slot_end_s = arrival_s + _SLOT_S
            self._lows.append(transit_s)
            self._highs.append(transit_s)
        elif transit_s > self._highs[-1]:
            self._highs[-1] = transit_s
        elif transit_s < self._lows[-1]:
            self._lows[-1] = transit_s
        if fresh_slot or transit_s < self._floor_s or self.packet_s != self._known_packet_s:
            self._known_packet_s = self.packet_s
            self._update(transit_s, fresh_slot)

    def _watch_lead(self, transit_s: float, arrival_s: float, paused: bool) -> None:
        """A backlog only drains down to the earlier transits. A sender that is ahead goes below."""
        fall_s = self._lead_floor_s - transit_s
        if fall_s == math.inf or (paused and self.runs_ahead):
            self._lead_floor_s, self._steady_since_s = transit_s, arrival_s
        elif fall_s > _FAR_TOO_EARLY_S:
            self._lead_floor_s, self._steady_since_s = transit_s, arrival_s
            self.runs_ahead, self.lead_s = True, self.lead_s + fall_s
        elif arrival_s - self._steady_since_s > _BACK_IN_STEP_S:
            self.runs_ahead = False

    def _restart(self, floor_s: float) -> None:
        self._lows.clear()
        self._highs.clear()
        self._floor_s, self._slot_end_s = floor_s, -math.inf
        self._late_since_s, self._resuming = None, False

    def _update(self, transit_s: float, fresh_slot: bool) -> None:
        raise NotImplementedError


class AdaptiveDelay(Delay):
    """Covers most of the recent lateness, and one packet more. Loss alone never raises it."""

    adaptive, under_s, over_s = True, 0.005, 0.012
    _usual_worst_s, _covered_s = -math.inf, 0.0

    @property
    def delay_s(self) -> float:
        wanted_s = self._covered_s + self.reach_s
        if wanted_s < self._low_s:
            return self._low_s
        return wanted_s if wanted_s < self._high_s else self._high_s

    def _update(self, transit_s: float, fresh_slot: bool) -> None:
        self._floor_s = min(self._floor_s, transit_s)
        if fresh_slot:
            self._floor_s = min(list(self._lows)[-_FLOOR_SLOTS:])
            self._usual_worst_s = _quantile(self._highs, _QUANTILE)
        lateness_s = max(self._usual_worst_s - self._floor_s, 0)
        self._covered_s = lateness_s + min(self.packet_s, _MAX_NEXT_PACKET_S) + _MARGIN_S


class FixedDelay(Delay):
    """Counts from the first packet's arrival. Only clock drift and a new path move that point."""

    adaptive = False

    def __init__(self, limits: DelayLimits) -> None:
        super().__init__(limits)
        self.under_s = self.over_s = min(max(self._high_s / 8, 0.004), 0.01)

    def _restart(self, floor_s: float) -> None:
        # The first anchor is given up reluctantly, because moving it ends bit-exact playout.
        self._too_early_s = _TOO_EARLY_S if self._lows else _FAR_TOO_EARLY_S
        super()._restart(floor_s)
        self._anchor_s = floor_s
        self._first_level_s: float | None = None

    def _update(self, transit_s: float, fresh_slot: bool) -> None:
        if not fresh_slot or len(self._highs) < _EARLY_SLOTS:
            return
        usual_s = _quantile(list(self._highs)[-_EARLY_SLOTS:], 0.75)
        if usual_s < self._floor_s - self._too_early_s:
            self._restart(usual_s)
            self._lows.append(transit_s)
            self._highs.append(transit_s)
        elif len(self._lows) == _SLOTS:
            self._follow_drift()

    def _follow_drift(self) -> None:
        level_s = _quantile(self._lows, 0.25)
        if self._first_level_s is None:
            self._first_level_s = level_s
        drift_s = level_s - self._first_level_s
        noise_s = _quantile(self._lows, 0.5) - level_s  # what jitter alone could explain
        self._floor_s = self._anchor_s + math.copysign(max(abs(drift_s) - noise_s, 0), drift_s)


def _quantile(values: Sequence[float], share: float) -> float:
    return sorted(values)[int(share * (len(values) - 1))]
