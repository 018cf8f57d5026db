"""The two time scales at which the engine models audio, and their sizes at a sample rate."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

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
    memory_s: float  # how far back the dictionary and the search for repeats reach; 0 for neither


# Speech, and whatever else changes within a tenth of a second.
CHANGING = Timing(
    frame_ms=40,
    peak=0.5,
    hop_ms=40,
    order_ms=20,
    early_order_ms=20,
    guess_ms=16,
    bridge_guess_ms=8,
    guess_context=2.5,
    conditioned_ms=10,
    early_conditioned_ms=5,
    lead_ms=10,
    wary=True,
    iterations=2,
    anchors=2,
    pitch_ms=8,
    memory_s=0,
)
# Music whose partials hold.
STEADY = Timing(
    frame_ms=180,
    peak=0.7,
    hop_ms=96,
    order_ms=32,
    early_order_ms=16,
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
    memory_s=20,
)
# For high quality, by steadiness. More iterations gain nothing, but other spans err in other ways.
_OTHER_SPANS: dict[bool, tuple[dict[str, Any], ...]] = {
    False: ({"frame_ms": 56, "order_ms": 24, "pitch_ms": 14}, {"pitch_ms": 4}),
    True: ({"frame_ms": 270, "order_ms": 46, "guess_context": 8, "peak": 0.75},),
}
_CROP = 0.9  # a frame is cut by up to a tenth, where that halves its FFT
_DETAIL_HZ, _POOLED_BINS = 4000, 16  # above this, the model takes so many bins as one
# A gap this short gets one iteration, from a guess of an order that its packet has the time for.
_SHORT_MS, _MAX_SHORT_ORDER = 5.5, 640
_BRIDGED_MS = 80  # a future further off than this says little about the present


class Profile:
    """A `Timing` in samples."""

    def __init__(self, timing: Timing, rate: int) -> None:
        def samples(ms: float) -> int:
            return round(ms * rate / 1000)

        self.timing, self.rate = timing, rate
        self.frame = samples(timing.frame_ms)
        self.order = min(samples(timing.order_ms), _MAX_ORDER)
        size = fourier.size_for(round(self.frame * _CROP))
        self.frame = min(self.frame, size)
        self.tables = fourier.tables_for(size * (2 if self.frame + self.order > 1.2 * size else 1))
        self.window = peaked_window(self.frame, timing.peak) ** (2 if timing.peak > 0.5 else 1)
        self.tail = round((1 - timing.peak) * self.frame)
        self.hop = samples(timing.hop_ms)
        self.early_order = min(samples(timing.early_order_ms), self.order)
        self.guess_order = min(samples(timing.guess_ms), _MAX_GUESS_ORDER)
        self.bridge_guess_order = min(samples(timing.bridge_guess_ms), _MAX_GUESS_ORDER)
        self.conditioned = min(samples(timing.conditioned_ms), _MAX_CONDITIONED)
        self.early_conditioned = min(samples(timing.early_conditioned_ms), self.conditioned)
        self.memory = samples(1000 * timing.memory_s)
        self.short_order = min(self.guess_order, _MAX_SHORT_ORDER)
        self.short_gap = samples(_SHORT_MS)
        self.lead = samples(timing.lead_ms)
        self.longest_gap = min(samples(_BRIDGED_MS), _MAX_GAP)
        bins = self.tables.shape[1] + 1
        detailed = min(bins, round(2 * (bins - 1) * _DETAIL_HZ / rate))
        self.pools = np.r_[:detailed, detailed:bins:_POOLED_BINS, bins].astype(np.int64)  # edges
        self.pool_weights = np.ones(len(self.pools) - 1, np.float32)
        self.pool_weights[0] = 0.5


@lru_cache(maxsize=32)
def profiles_for(steady: bool, rate: int, settings: Settings) -> tuple[Profile, ...]:
    """The main profile, then any others whose estimates are averaged with its own."""
    timing = STEADY if steady else CHANGING
    if settings.quality == "low":
        timing = replace(
            timing,
            iterations=1,
            anchors=1,
            hop_ms=2 * timing.hop_ms,
            order_ms=min(timing.order_ms, 20),
            guess_ms=min(timing.guess_ms, 12),
        )
    if settings.iterations is not None:
        timing = replace(timing, iterations=settings.iterations)
    others = _OTHER_SPANS[steady] if settings.quality == "high" else ()
    return tuple(Profile(replace(timing, **changes), rate) for changes in ({}, *others))


def peaked_window(length: int, peak: float = 0.5) -> np.ndarray:
    """A sine window whose top lies at the share `peak` of its length."""
    return np.sin(np.pi * np.interp((np.arange(length) + 0.5) / length, (0, peak, 1), (0, 0.5, 1)))
