"""Takes received and lost audio in order, and decides how each gap is filled."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from plc.model.vectors import at
from plc.stream import guard, scattered
from plc.stream.context import GapContext
from plc.stream.history import History
from plc.stream.plan import ModelPlan, Plan, ReadyPlan, ReusedPlan
from plc.stream.posterior import Posterior
from plc.stream.profile import Kind
from plc.stream.settings import Settings
from plc.stream.shaping.perceptron import Weights
from transports.kernels import kernel
from transports.kernels.types import Doubles2

FUTURE_S = 0.05  # all that is read of later audio
_REFIT_S = 0.01  # a gap this soon after the last fit reuses its model
_BRIEF_PAST = 4096  # samples: all that one predictor reads
_SCATTERED = 24  # short gaps with fewer samples than this between them are scattered loss
_REPAIR_S = 0.1  # a fill further back than this hardly affects the next
_SHORT_REPAIR_S = 0.008  # the same after a short gap, whose next fill has little time
_SWITCH_S = 0.003  # from one plan to a better one, within a gap
# The fade back into received audio is this share of the gap, within these bounds. A longer one
# is smoother, and spoils more of that audio.
_FADE_SHARE, _SHORTEST_FADE_S, _LONGEST_FADE_S = 0.04, 0.0015, 0.008


@dataclass(frozen=True)
class ConcealerStats:
    """Counters of one stream. A fill is one run of lost samples within one call."""

    samples: int
    concealed_samples: int
    concealment_events: int  # runs of lost samples, however many calls they span
    model_fills: int
    fallback_fills: int


class Decision(Enum):
    """How the next stretch of a gap is filled."""

    KEEP_PLAN = auto()  # the plan in hand still fits
    EXTRAPOLATE = auto()  # no future is within reach
    EXTRAPOLATE_WHOLE = auto()  # from the gap's start, as it has outgrown a short gap's plan
    BRIDGE_WHOLE = auto()  # from the gap's start, as what was played of it was only a guess
    BRIDGE_REST = auto()  # from the present, as the whole gap is too long
    INTERPOLATE = auto()  # from received samples alone, as the gap is one of many tiny ones


class _BlindFill(NamedTuple):
    """A gap that was filled without the audio after it."""

    start: int
    stop: int
    estimate: Posterior


class Engine:
    """The concealment of one stream, whose audio comes and goes as float64 (samples, channels)."""

    def __init__(self, rate: int, channels: int, settings: Settings, weights: Weights) -> None:
        self._weights = weights
        self._rate = rate
        is_plain = settings.first_guess and settings.iterations is None
        self._has_short_method = is_plain and settings.quality != "high"
        self.history = History(rate, channels, settings)
        self._ring = self.history.ring
        self._nothing = np.zeros((0, channels))
        self.plan: Plan | None = None  # None outside a gap
        self._opening: Plan | None = None  # the latest gap's first plan
        self.latest: tuple[Plan, Plan, int] | None = None  # its last and first, and its end
        self._gap_start = 0
        self._heard = 0.0  # the peak of the audio that was received before this gap
        self._fitted: Posterior | None = None  # of the latest fit of the model
        self._covariance: tuple[int, np.ndarray] | None = None  # of scattered loss, by position
        self._unmet: _BlindFill | None = None
        self._leaving = self._nothing  # the audio that is being faded out
        self._fade = self._faded = 0  # the length of that fade, and how much of it is done
        self._concealed = self._events = self._model_fills = self._fallback_fills = 0

    @staticmethod
    def fade_after(gap: int, rate: int) -> int:
        """The samples over which a fill that lacked its future gives way to received audio."""
        return int(min(max(_FADE_SHARE * gap, _SHORTEST_FADE_S * rate), _LONGEST_FADE_S * rate))

    def stats(self) -> ConcealerStats:
        return ConcealerStats(
            self._ring.end, self._concealed, self._events, self._model_fills, self._fallback_fills
        )

    def receive(self, audio: np.ndarray) -> np.ndarray:
        """Returns `audio` itself, unless a fade has to change it."""
        if len(audio) == 0:
            return audio
        if self.plan:
            self._close_gap(self.plan)
        self.history.append(audio, False)
        return self._cross_faded(audio) if self._faded < self._fade else audio

    def conceal(self, count: int, later: np.ndarray, offset: int, hurry: bool) -> np.ndarray:
        """Fill `count` samples. `later` starts `offset` samples after them, with NaN where lost."""
        if count == 0:
            return self._nothing
        ring, stop = self._ring, self._ring.end + count
        if not self.plan:
            self._open_gap()
        within = self.history.profile.longest_gap - offset
        skipped, ahead = _first_received(later, within, round(FUTURE_S * self._rate))
        future = later[skipped : skipped + ahead]
        gap_end = stop + offset + skipped if ahead else None
        pieces = []
        while ring.end < stop:
            decision, until = self._decide(stop, gap_end, hurry)
            if decision is Decision.EXTRAPOLATE:
                self._switch(self._plan(ring.end, until, self._nothing, hurry))
            elif decision is Decision.EXTRAPOLATE_WHOLE:
                self._switch(self._plan(self._gap_start, until, self._nothing, hurry))
            elif decision is Decision.INTERPOLATE:
                assert gap_end
                self._switch(self._interpolation(gap_end, future, later[skipped:]))
            elif decision is not Decision.KEEP_PLAN:
                assert gap_end
                start = self._gap_start if decision is Decision.BRIDGE_WHOLE else ring.end
                self._switch(self._plan(start, gap_end, future, hurry))
            pieces.append(self._play(until - ring.end))

        self._concealed += count
        assert self.plan and self._opening
        self.latest = self.plan, self._opening, stop
        if self.plan.kind is Kind.HURRIED:
            self._fallback_fills += 1
        else:
            self._model_fills += 1
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]

    def correct(self, audio: np.ndarray, age: int) -> None:
        position, unmet = self._ring.end - age, self._unmet
        self._ring.write(position, audio, lost=False)
        if unmet and position < unmet.stop and unmet.start < position + len(audio):
            self._unmet = None

    def _open_gap(self) -> None:
        self._gap_start = self._ring.end
        self._heard = guard.received_peak(self._ring, self._gap_start, self._rate)
        self._events += 1
        self._fade = 0

    def _decide(self, stop: int, gap_end: int | None, hurry: bool) -> tuple[Decision, int]:
        """What to do from the present on, and up to which position, at most `stop`."""
        plan, now, longest = self.plan, self._ring.end, self.history.profile.longest_gap
        if plan and plan.end and stop <= plan.end and gap_end in (None, plan.end):
            return Decision.KEEP_PLAN, stop
        if gap_end is not None and gap_end - now <= longest:
            tiny = gap_end - self._gap_start <= self.history.profile.short_gap
            if tiny and not hurry and self._ring.lost_share(self._gap_start, _SCATTERED):
                return Decision.INTERPOLATE, stop
            whole = gap_end - self._gap_start <= longest
            return Decision.BRIDGE_WHOLE if whole else Decision.BRIDGE_REST, stop
        until = stop if gap_end is None else min(stop, gap_end - longest)
        if plan and plan.kind is Kind.SHORT_BLIND and not self._is_short(until):
            return Decision.EXTRAPOLATE_WHOLE, until
        return Decision.KEEP_PLAN if plan and not plan.end else Decision.EXTRAPOLATE, until

    def _is_short(self, stop: int) -> bool:
        return self._has_short_method and stop - self._gap_start <= self.history.profile.short_gap

    def _plan(self, start: int, stop: int, future: np.ndarray, hurry: bool) -> Plan:
        """A plan from `start`. The gap goes on past `stop` unless `future` holds audio."""
        gap, fitted = stop - start if len(future) else 0, self._fitted
        frame = self.history.profile.frame
        if hurry:
            context = self._context(start, gap, future, max(_BRIEF_PAST, frame))
            return ModelPlan(context, self.history, Kind.HURRIED, self._weights)
        self._repair(start)
        if gap and fitted and 0 < start - fitted.context.position < _REFIT_S * self._rate:
            return ReusedPlan(self._context(start, gap, future), fitted, self._conditioned(gap))
        if self._is_short(stop):
            kind, needed = Kind.SHORT_BRIDGED if gap else Kind.SHORT_BLIND, max(_BRIEF_PAST, frame)
        else:
            kind, needed = Kind.BRIDGED if gap else Kind.BLIND, self._rate
        plan = ModelPlan(
            self._context(start, gap, future, needed), self.history, kind, self._weights
        )
        self._fitted = plan.estimates[-1] if plan.estimates else None
        return plan

    def _conditioned(self, gap: int) -> int:
        """How much of the future counts where a model is used again."""
        profile = self.history.profile
        short = profile.methods[Kind.SHORT_BRIDGED].guess_conditioned
        return short if self._is_short(self._gap_start + gap) else profile.conditioned

    def _context(
        self, start: int, gap: int, future: np.ndarray, needed: int = _BRIEF_PAST
    ) -> GapContext:
        lost_before = start - self._gap_start
        return GapContext(
            self._ring, self._rate, start, gap, future, lost_before, self._heard, needed
        )

    def _interpolation(self, stop: int, future: np.ndarray, later: np.ndarray) -> Plan:
        start = self._gap_start
        context = self._context(start, stop - start, future)
        if not self._covariance or start - self._covariance[0] >= _REFIT_S * self._rate:
            self._covariance = (start, scattered.covariance(context))
        return ReadyPlan(context, scattered.interpolated(self._covariance[1], context, later))

    def _repair(self, now: int) -> None:
        """Estimate the last gap again with the audio after it, as the next fill builds on it."""
        if not self._unmet:
            return
        (start, stop, estimate), self._unmet = self._unmet, None
        ring, profile = self._ring, self.history.profile
        is_short = self._has_short_method and stop - start <= profile.short_gap
        within_s = _SHORT_REPAIR_S if is_short else _REPAIR_S
        if now - stop <= within_s * self._rate and stop - start <= profile.longest_gap:
            ahead = min(now - stop, self._conditioned(stop - start))
            future = np.array(ring.read(stop + ahead, ahead).T, np.float64, order="C")
            heard = guard.received_peak(ring, start, self._rate)
            context = GapContext(
                ring, self._rate, start, stop - start, future, 0, heard, _BRIEF_PAST
            )
            again = ReusedPlan(context, estimate, ahead)
            ring.write(start, again.audio(start, stop - start), lost=True)

    def _switch(self, plan: Plan) -> None:
        """Go on with a new plan. One that starts before the present rewrites the history."""
        now, start = self._ring.end, plan.context.position
        if self.plan and start < now:
            fade = round(_SWITCH_S * self._rate)
            self._leave(self.plan, min(fade, plan.end - now) if plan.end else fade)
            self._ring.write(start, plan.audio(start, now - start), lost=True)
        self._opening = self._opening if self.plan else plan
        self.plan = plan

    def _play(self, count: int) -> np.ndarray:
        assert self.plan
        audio = self.plan.audio(self._ring.end, count)
        self.history.append(audio, True)
        return self._cross_faded(audio) if self._faded < self._fade else audio

    def _close_gap(self, plan: Plan) -> None:
        now = self._ring.end
        if plan.end != now:
            self._leave(plan, self.fade_after(now - self._gap_start, self._rate))
            if plan.estimates:
                self._unmet = _BlindFill(self._gap_start, now, plan.estimates[-1])
        self.plan = None

    def _leave(self, plan: Plan, samples: int) -> None:
        self._leaving = plan.audio(self._ring.end, samples)
        self._fade, self._faded = samples, 0

    def _cross_faded(self, audio: np.ndarray) -> np.ndarray:
        faded = audio.copy()
        _fade_out(self._leaving, self._faded, faded)
        self._faded += len(audio)
        return faded


@kernel
def _fade_out(leaving: Doubles2, done: int, audio: Doubles2) -> None:
    """Fade `leaving` out over `audio`, in place. `done` samples of the fade have passed."""
    for t in range(min(len(audio), len(leaving) - done)):
        gain = np.cos(np.pi / 2 * (done + t + 0.5) / len(leaving)) ** 2
        for channel in range(audio.shape[1]):
            audio[t, channel] += gain * (leaving[done + t, channel] - audio[t, channel])


@kernel
def _first_received(later: Doubles2, within: int, most: int) -> tuple[int, int]:
    """Where the first unbroken audio in `later` starts, if `within` reach, and its length."""
    start = count = 0
    while start < within and count < most and start + count < len(later):
        received = True
        for channel in range(later.shape[1]):
            received &= np.isfinite(later[at(start + count), channel])
        if received:
            count += 1
        elif count:
            break
        else:
            start += 1
    return start, count
