"""A time scale in samples, and the work that each kind of gap gets at it."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plc.model import fourier
from plc.stream.settings import Settings
from plc.stream.timing import Timing, timings_for

# The solves are quadratic in these, so at high rates they span less time instead.
_MAX_ORDER, _MAX_GUESS_ORDER, _MAX_CONDITIONED, _MAX_GAP = 2048, 1024, 1024, 4096
_CROP = 0.9  # a frame is cut by up to a tenth, where that halves its FFT
_SHORT_MS = 5.5  # the next packet of a gap this short will not wait for much work
_HURRIED_MS, _MAX_HURRIED_ORDER, _HURRIED_CONTEXT = 12, 192, 4
_BRIDGED_MS = 80  # a future further off than this says little about the present
_CHUNK_MS, _SHORT_CHUNK_MS = 30, 5  # a packet and the fade after it, in whole hops of the shaping


class Kind(IntEnum):
    """The kinds of gap, each of which has its own `Method`."""

    BLIND, BRIDGED, SHORT_BLIND, SHORT_BRIDGED, HURRIED = range(5)


class Iteration(NamedTuple):
    """One AM iteration, in samples."""

    order: int
    conditioned: int
    lead: int  # how far a frame reaches past its anchor
    wary: bool
    anchors: int = 1
    remembers: bool = False  # whether the long memory takes part
    draws: bool = False

    def reaches(self, gap: int) -> tuple[int, int]:
        """How far past the gap's start the first and the last frame end. They may be one."""
        if self.anchors == 2:
            return self.lead, gap + self.lead
        return gap // 2 + self.lead, gap // 2 + self.lead


class Method(NamedTuple):
    """How one kind of gap is filled, in samples."""

    guess_order: int
    guess_past: int
    guess_conditioned: int
    chunk: int
    iterations: tuple[Iteration, ...] = ()
    pitch_s: float = 0.0
    ample_future: int = 0
    is_short: bool = False
    shaped: bool = False
    mixes_in_periods: bool = False  # into the fill, in the shaping's place
    draws: bool = False


class Profile:
    """A `Timing` in samples."""

    def __init__(self, timing: Timing, rate: int, settings: Settings) -> None:
        self.timing, self.rate, self.settings = timing, rate, settings
        frame, self.order = self._samples(timing.frame_ms), self._order(timing.order_ms)
        size = fourier.size_for(round(frame * _CROP))
        self.frame = min(frame, size)
        size *= 2 if self.frame + self.order > 1.2 * size else 1
        self.tables = fourier.tables_for(size)
        self.exact_tables = fourier.tables_for(size, np.float64)
        self.window = peaked_window(self.frame, timing.peak) ** (2 if timing.peak > 0.5 else 1)
        self.hop = self._samples(timing.hop_ms)
        self.conditioned = min(self._samples(timing.conditioned_ms), _MAX_CONDITIONED)
        self.memory = self._samples(1000 * timing.memory_s)
        self.short_gap = self._samples(_SHORT_MS)
        self.longest_gap = min(self._samples(_BRIDGED_MS), _MAX_GAP)

        self._tail = round((1 - timing.peak) * self.frame)
        self._chunk = 3 * self._samples(_CHUNK_MS / 3)
        order = min(self._samples(_HURRIED_MS), _MAX_HURRIED_ORDER)
        hurried = Method(order, _HURRIED_CONTEXT * order, order // 2, self._chunk)
        blind, bridged = self._method(False), self._method(True)
        self.methods = (blind, bridged, self._short(False), self._short(True), hurried)

    def _samples(self, ms: float) -> int:
        return round(ms * self.rate / 1000)

    def _order(self, ms: float) -> int:
        return min(self._samples(ms), _MAX_ORDER)

    def _method(self, bridged: bool) -> Method:
        timing, settings = self.timing, self.settings
        early_conditioned = min(self._samples(timing.early_conditioned_ms), self.conditioned)
        if bridged:
            early_order = min(self._order(timing.early_order_ms), self.order)
            early = Iteration(early_order, early_conditioned, self._tail, timing.wary)
            last = Iteration(self.order, self.conditioned, self._tail, timing.wary, timing.anchors)
        else:  # wary, as no future will correct it
            lead = self._samples(timing.lead_ms)
            early = last = Iteration(self._order(timing.blind_order_ms), 0, lead, wary=True)
        draws = settings.blend and self.memory > 0
        last = last._replace(remembers=self.memory > 0, draws=draws)
        count = timing.iterations if bridged else min(timing.iterations, 1)
        guess_ms = timing.bridge_guess_ms if bridged else timing.guess_ms
        order = min(self._samples(guess_ms), _MAX_GUESS_ORDER)
        return Method(
            guess_order=order if settings.first_guess else 0,
            guess_past=round(order * timing.guess_context),
            guess_conditioned=early_conditioned,
            chunk=self._chunk,
            iterations=(*[early] * (count - 1), last) if count else (),
            pitch_s=timing.pitch_ms / 1000 if settings.first_guess else 0.0,
            ample_future=self._samples(timing.ample_future_ms),
            shaped=settings.blend and timing.shaped,
            mixes_in_periods=settings.blend and not timing.shaped and timing.pitch_ms > 0,
            draws=draws,
        )

    def _short(self, bridged: bool) -> Method:
        timing = self.timing
        order = min(self._samples(timing.guess_ms), timing.short_guess_order)
        conditioned = self._samples(timing.short_conditioned_ms)
        lead = min(self._samples(timing.short_lead_ms), self._tail)
        only = Iteration(min(self.order, timing.short_order), conditioned, lead, timing.wary)
        return Method(
            guess_order=order,
            guess_past=round(order * timing.short_guess_context),
            guess_conditioned=conditioned,
            chunk=self._samples(_SHORT_CHUNK_MS),
            iterations=(only,),
            is_short=True,
        )


@lru_cache(maxsize=32)
def profiles_for(steady: bool, rate: int, settings: Settings) -> tuple[Profile, ...]:
    """The main profile, then any others whose estimates are averaged with its own."""
    return tuple(Profile(timing, rate, settings) for timing in timings_for(steady, rate, settings))


def peaked_window(length: int, peak: float = 0.5) -> np.ndarray:
    """A sine window whose top lies at the share `peak` of its length."""
    phase = np.interp((np.arange(length) + 0.5) / length, (0, peak, 1), (0, 0.5, 1))
    return np.sin(np.pi * phase).astype(np.float32)
