"""The two time scales at which the engine models audio, and the work that each kind of gap gets."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from plc.model import fourier
from plc.stream.settings import Settings

# The solves are quadratic in these, so at high rates they span less time instead.
_MAX_ORDER, _MAX_GUESS_ORDER, _MAX_CONDITIONED, _MAX_GAP = 2048, 1024, 1024, 4096


@dataclass(frozen=True)
class Timing:
    """One time scale, in milliseconds."""

    frame_ms: float  # longer resolves steady partials, shorter follows a moving pitch
    peak: float  # where in the frame its window peaks; late favours the newest audio
    hop_ms: float  # between updates of the sliding model; trades CPU for freshness
    order_ms: float  # the span of the predictor that carries the model's covariance
    early_order_ms: float  # the same before the last iteration
    blind_order_ms: float  # the same with no future
    guess_ms: float  # the span of the first guess's Burg predictor, with no future
    bridge_guess_ms: float  # and with one, when the iterations do more of the work
    guess_context: float  # audio that it is fitted to, in spans
    conditioned_ms: float  # future that the posterior is conditioned on
    early_conditioned_ms: float  # the same before the last iteration
    lead_ms: float  # with no future, how far into the first guess the frame reaches
    wary: bool  # whether the past's atoms count only where they match the frame closely
    iterations: int  # with a future; without one, a second only feeds on its own guess
    anchors: int  # 2 models each edge of a gap with its own frame, 1 shares a frame
    pitch_ms: float  # the least audio that a period across a gap is judged on; 0 for no pitch
    mixes_guesses: bool  # whether Burg joins the periods across a gap; it gains little
    memory_s: float  # how far back the dictionary and the search for repeats reach; 0 for neither
    shaped: bool  # whether the shaping sets the level; else a draw does, if there is a memory
    # A short gap gets one iteration. Its model's order counts for far more than its guess's.
    short_order: int = 896
    short_guess_order: int = 192
    short_guess_context: float = 6
    short_lead_ms: float = 30
    short_conditioned_ms: float = 3


# Speech, and whatever else changes within a tenth of a second.
CHANGING = Timing(
    frame_ms=40,
    peak=0.5,
    hop_ms=40,
    order_ms=12,
    early_order_ms=10,
    blind_order_ms=20,
    guess_ms=16,
    bridge_guess_ms=8,
    guess_context=2.5,
    conditioned_ms=10,
    early_conditioned_ms=2.5,
    lead_ms=10,
    wary=True,
    iterations=2,
    anchors=2,
    pitch_ms=8,
    mixes_guesses=False,
    memory_s=0,
    shaped=True,
)
# Music whose partials hold.
STEADY = Timing(
    frame_ms=180,
    peak=0.7,
    hop_ms=96,
    order_ms=32,
    early_order_ms=16,
    blind_order_ms=32,
    guess_ms=15,
    bridge_guess_ms=12,
    guess_context=5,
    conditioned_ms=12,
    early_conditioned_ms=4,
    lead_ms=60,
    wary=False,
    iterations=2,
    anchors=1,
    pitch_ms=0,
    mixes_guesses=False,
    memory_s=20,
    shaped=False,
)
Changes = dict[str, Any]
_NARROWBAND_HZ = 8000
_NARROWBAND: Changes = {"conditioned_ms": 5}  # of speech, which there gains nothing from more
# For low quality, by steadiness.
_LOW_SHORT: Changes = {"short_order": 256, "short_guess_order": 32, "short_lead_ms": 10}
_LOW: dict[bool, Changes] = {
    False: {"hop_ms": 160, "anchors": 1, "order_ms": 8, "blind_order_ms": 8, "guess_ms": 4}
    | {"conditioned_ms": 3, "shaped": False},
    True: {"frame_ms": 85, "hop_ms": 192, "order_ms": 16, "blind_order_ms": 16, "lead_ms": 25}
    | {"guess_ms": 8, "bridge_guess_ms": 8, "conditioned_ms": 6},
}
# For high quality, likewise. More iterations gain nothing, but other spans err in other ways.
_FINE: Changes = {"order_ms": 20, "early_order_ms": 20, "early_conditioned_ms": 5}
_FINE |= {"conditioned_ms": 10, "mixes_guesses": True}
_HIGH: dict[bool, tuple[Changes, ...]] = {
    False: (
        _FINE,
        _FINE | {"frame_ms": 56, "order_ms": 24, "pitch_ms": 14},
        _FINE | {"pitch_ms": 4},
    ),
    True: (
        {},
        {"frame_ms": 270, "order_ms": 46, "blind_order_ms": 46, "guess_context": 8, "peak": 0.75},
    ),
}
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
    mixes_guesses: bool = True
    is_short: bool = False
    shaped: bool = False
    draws: bool = False

    def frames_reach(self, gap: int) -> int:
        return self.iterations[-1].reaches(gap)[1] if self.iterations else 0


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
            mixes_guesses=timing.mixes_guesses or not bridged,
            shaped=settings.blend and timing.shaped,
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
    timing = STEADY if steady else CHANGING
    if rate <= _NARROWBAND_HZ and not steady:
        timing = replace(timing, **_NARROWBAND)
    if settings.quality == "low":
        timing = replace(timing, iterations=1, **_LOW[steady], **_LOW_SHORT)
    if settings.iterations is not None:
        timing = replace(timing, iterations=settings.iterations)
    variants = _HIGH[steady] if settings.quality == "high" else ({},)
    return tuple(Profile(replace(timing, **changes), rate, settings) for changes in variants)


def peaked_window(length: int, peak: float = 0.5) -> np.ndarray:
    """A sine window whose top lies at the share `peak` of its length."""
    phase = np.interp((np.arange(length) + 0.5) / length, (0, peak, 1), (0, 0.5, 1))
    return np.sin(np.pi * phase).astype(np.float32)
