"""The two time scales at which the engine models audio, and how `quality` changes them."""

from dataclasses import dataclass, replace
from typing import Any

from plc.stream.settings import Settings


@dataclass(frozen=True)
class Timing:
    """One time scale, in milliseconds. The defaults suit speech, and whatever else soon changes."""

    frame_ms: float = 40  # longer resolves steady partials, shorter follows a moving pitch
    peak: float = 0.5  # where in the frame its window peaks; late favours the newest audio
    hop_ms: float = 40  # between updates of the sliding model; trades CPU for freshness
    detail_hz: float = 4000  # up to where that model keeps each bin apart; costs in proportion
    order_ms: float = 12  # the span of the predictor that carries the model's covariance
    early_order_ms: float = 8  # the same before the last iteration
    blind_order_ms: float = 20  # the same with no future
    guess_ms: float = 16  # the span of the first guess's Burg predictor, with no future
    bridge_guess_ms: float = 8  # and with one, when the iterations do more of the work
    guess_context: float = 2.5  # audio that it is fitted to, in spans
    conditioned_ms: float = 8  # future that the posterior is conditioned on
    early_conditioned_ms: float = 2.5  # the same before the last iteration
    lead_ms: float = 10  # with no future, how far into the first guess the frame reaches
    wary: bool = True  # whether the past's atoms count only where they match the frame closely
    iterations: int = 2  # with a future; without one, a second only feeds on its own guess
    anchors: int = 2  # 2 models each edge of a gap with its own frame, 1 shares a frame
    pitch_ms: float = 8  # the least audio that a period across a gap is judged on; 0 for no pitch
    ample_future_ms: float = 20  # with this much, Burg adds little to the periods, and is left out
    memory_s: float = 0  # how far back the dictionary and the search for repeats reach, if at all
    shaped: bool = True  # whether the shaping sets the level; else a draw does, given a memory
    # A short gap gets one iteration. Its model's order counts for far more than its guess's.
    short_order: int = 896
    short_guess_order: int = 192
    short_guess_context: float = 6
    short_lead_ms: float = 30
    short_conditioned_ms: float = 3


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
    anchors=1,
    pitch_ms=0,
    memory_s=20,
    shaped=False,
)
Changes = dict[str, Any]
_NARROWBAND_HZ = 8000
# Of speech, which there gains next to nothing from more.
_NARROWBAND: Changes = {"iterations": 1, "order_ms": 8, "conditioned_ms": 4}
_NARROWBAND |= {"hop_ms": 160, "detail_hz": 1000}
# For low quality, by steadiness. Speech then takes most of its pitch from the first guess.
_LOW_SHORT: Changes = {"short_order": 256, "short_guess_order": 32, "short_lead_ms": 10}
_LOW: dict[bool, Changes] = {
    False: {
        "frame_ms": 28,
        "hop_ms": 240,
        "detail_hz": 1000,
        "order_ms": 4,
        "blind_order_ms": 8,
        "guess_ms": 4,
        "conditioned_ms": 2,
        "anchors": 1,
        "shaped": False,
    },
    True: {
        "frame_ms": 85,
        "hop_ms": 192,
        "order_ms": 16,
        "blind_order_ms": 16,
        "guess_ms": 8,
        "bridge_guess_ms": 8,
        "conditioned_ms": 6,
        "lead_ms": 25,
    },
}
# For high quality, likewise. More iterations gain nothing, but other spans err in other ways.
_FINE: Changes = {"order_ms": 20, "early_order_ms": 20, "early_conditioned_ms": 5}
_FINE |= {"conditioned_ms": 10, "ample_future_ms": 1000}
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


def timings_for(steady: bool, rate: int, settings: Settings) -> list[Timing]:
    """The main one, then any others whose estimates are averaged with its own."""
    timing = STEADY if steady else Timing()
    if rate <= _NARROWBAND_HZ and not steady and settings.quality != "high":
        timing = replace(timing, **_NARROWBAND)
    if settings.quality == "low":
        timing = replace(timing, iterations=1, **_LOW[steady], **_LOW_SHORT)
    if settings.iterations is not None:
        timing = replace(timing, iterations=settings.iterations)
    variants = _HIGH[steady] if settings.quality == "high" else ({},)
    return [replace(timing, **changes) for changes in variants]
