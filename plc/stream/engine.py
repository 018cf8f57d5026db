"""Takes received and lost audio in order, and decides how each gap is filled."""

import numpy as np

from plc.model.vectors import at
from plc.stream import scattered
from plc.stream.context import GapContext, gather
from plc.stream.history import History
from plc.stream.plan import ModelPlan, Plan
from plc.stream.posterior import Posterior
from plc.stream.profile import Kind
from plc.stream.settings import Settings
from plc.stream.shaping.perceptron import Weights, shipped_weights
from transports.kernels import kernel, prepare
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
_DEFAULTS = Settings()


class Engine:
    """The concealment of one stream. It trusts its caller, unlike `Concealer`.

    Audio comes and goes as C-contiguous float64 (samples, channels), and is not to be changed.
    """

    def __init__(
        self, rate: int, channels: int, settings: Settings | None, weights: Weights | None = None
    ) -> None:
        prepare()
        settings = settings or _DEFAULTS
        self._rate, self._weights = rate, weights or shipped_weights()
        is_plain = settings.first_guess and settings.iterations is None
        self._has_short_method = is_plain and settings.quality != "high"
        self.history = History(rate, channels, settings)
        self._ring = self.history.ring
        self.nothing = np.zeros((0, channels))
        self.plan: Plan | None = None  # None outside a gap
        self._opening: Plan | None = None  # the latest gap's first plan
        self.latest: tuple[Plan, Plan, int] | None = None  # its last and first, and its end
        self._gap_start = 0
        self._fitted: Posterior | None = None  # of the latest fit of the model
        self._covariance: tuple[int, np.ndarray] | None = None  # of scattered loss, by position
        # The start, the stop and the estimate of a gap that was filled without the audio after it.
        self._unmet: tuple[int, int, Posterior] | None = None
        self._leaving = self.nothing  # the audio that is being faded out
        self._faded = 0  # how much of that is done
        self.concealed_samples = self.gaps = self.model_fills = self.fallback_fills = 0

    @staticmethod
    def fade_after(gap: int, rate: int) -> int:
        """The samples over which a fill that lacked its future gives way to received audio."""
        return int(min(max(_FADE_SHARE * gap, _SHORTEST_FADE_S * rate), _LONGEST_FADE_S * rate))

    @property
    def will_fade(self) -> bool:
        """Whether audio that is received now will be changed by the fade from a fill."""
        return self.plan.end != self._ring.end if self.plan else self._faded < len(self._leaving)

    def process(self, audio: np.ndarray, count: int) -> np.ndarray:
        """Take the first `count` samples of `audio`, which has NaN where it is lost."""
        pieces = []
        while count:
            lost, received = first_received(audio, count, count)
            piece = self.conceal(lost, audio[lost:]) if lost else self.receive(audio[:received])
            pieces.append(piece)
            audio, count = audio[len(piece) :], count - len(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate([self.nothing, *pieces])

    def receive(self, audio: np.ndarray) -> np.ndarray:
        """Returns `audio` itself, unless a fade has to change it."""
        if len(audio) == 0:
            return audio
        if self.plan:
            self._close_gap(self.plan)
        return self._played(audio, False)

    def conceal(
        self, count: int, later: np.ndarray, offset: int = 0, hurry: bool = False
    ) -> np.ndarray:
        """Fill `count` samples. `later` starts `offset` samples after them, with NaN where lost."""
        if count == 0:
            return self.nothing
        ring, stop, longest = self._ring, self._ring.end + count, self.history.profile.longest_gap
        if not self.plan:
            self._gap_start, self._leaving = ring.end, self.nothing
            self.gaps += 1
        skipped, ahead = first_received(later, longest - offset, round(FUTURE_S * self._rate))
        gap_end = stop + offset + skipped if ahead else None
        pieces = []
        while ring.end < stop:
            plan, until = self.plan, stop
            if not (plan and plan.end and stop <= plan.end and gap_end in (None, plan.end)):
                if gap_end and gap_end - ring.end <= longest:
                    plan = self._bridge(gap_end, later[skipped:], ahead, hurry)
                else:  # until the future is within reach
                    until = min(stop, gap_end - longest) if gap_end else stop
                    plan = self._extrapolate(until, hurry)
                self._switch(plan)
            pieces.append(self._played(plan.audio(ring.end, until - ring.end), True))

        assert plan and self._opening
        self.latest = plan, self._opening, stop
        self.concealed_samples += count
        if plan.kind is Kind.HURRIED:
            self.fallback_fills += 1
        else:
            self.model_fills += 1
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]

    def correct(self, audio: np.ndarray, age: int) -> None:
        position, unmet = self._ring.end - age, self._unmet
        self._ring.write(position, audio, lost=False)
        if unmet and position < unmet[1] and unmet[0] < position + len(audio):
            self._unmet = None

    def _bridge(self, gap_end: int, later: np.ndarray, ahead: int, hurry: bool) -> Plan:
        """A plan that meets `later`, whose first `ahead` samples were all received."""
        profile, start, future = self.history.profile, self._gap_start, later[:ahead]
        is_tiny = gap_end - start <= profile.short_gap
        if is_tiny and not hurry and self._ring.lost_share(start, _SCATTERED):
            return self._interpolate(self._context(start, gap_end - start, future), later)
        # What was played of the gap was only a guess, so all of it is bridged, unless too long.
        is_whole = gap_end - start <= profile.longest_gap
        return self._model(start if is_whole else self._ring.end, gap_end, future, hurry)

    def _extrapolate(self, until: int, hurry: bool) -> Plan:
        """A plan with no future: the one in hand, unless the gap has outgrown it."""
        if not self.plan or self.plan.end:
            return self._model(self._ring.end, until, self.nothing, hurry)
        if self.plan.kind is Kind.SHORT_BLIND and not self._is_short(until - self._gap_start):
            return self._model(self._gap_start, until, self.nothing, hurry)
        return self.plan

    def _interpolate(self, context: GapContext, later: np.ndarray) -> Plan:
        """A plan from received samples alone, as the gap is one of many tiny ones."""
        if not self._covariance or context.position - self._covariance[0] >= _REFIT_S * self._rate:
            self._covariance = (context.position, scattered.covariance(context))
        fill = scattered.interpolated(self._covariance[1], context, self._ring.lost, later)
        return Plan(context, fill, [])

    def _model(self, start: int, stop: int, future: np.ndarray, hurry: bool) -> Plan:
        """A plan from `start`. The gap goes on past `stop` unless `future` holds audio."""
        gap, fitted = stop - start if len(future) else 0, self._fitted
        brief = max(_BRIEF_PAST, self.history.profile.frame)
        if hurry:
            context = self._context(start, gap, future, brief)
            return ModelPlan(context, self.history, Kind.HURRIED, self._weights)
        if self._unmet:
            self._repair(start, *self._unmet)
        if gap and fitted and 0 < start - fitted.context.position < _REFIT_S * self._rate:
            return self._reuse(self._context(start, gap, future), fitted)
        if self._is_short(stop - self._gap_start):
            kind, needed = Kind.SHORT_BRIDGED if gap else Kind.SHORT_BLIND, brief
        else:
            kind, needed = Kind.BRIDGED if gap else Kind.BLIND, self._rate
        context = self._context(start, gap, future, needed)
        plan = ModelPlan(context, self.history, kind, self._weights)
        self._fitted = plan.estimates[-1] if plan.estimates else None
        return plan

    def _reuse(self, context: GapContext, earlier: Posterior) -> Plan:
        """One more signal update with the model of a gap just before: dense loss stays cheap."""
        conditioned = self._conditioned(context.gap)
        estimate = Posterior(context, earlier.predictors[-1:], conditioned, earlier.V)
        return Plan(context, estimate.up_to(context.gap), [estimate])

    def _repair(self, now: int, start: int, stop: int, estimate: Posterior) -> None:
        """Estimate the last gap again with the audio after it, as the next fill builds on it."""
        ring, gap, self._unmet = self._ring, stop - start, None
        within_s = _SHORT_REPAIR_S if self._is_short(gap) else _REPAIR_S
        if now - stop <= within_s * self._rate and gap <= self.history.profile.longest_gap:
            ahead = min(now - stop, self._conditioned(gap))
            future = np.array(ring.read(stop + ahead, ahead).T, np.float64, order="C")
            again = self._reuse(gather(ring, self._rate, start, gap, future, _BRIEF_PAST), estimate)
            ring.write(start, again.audio(start, gap), lost=True)

    def _is_short(self, gap: int) -> bool:
        return self._has_short_method and gap <= self.history.profile.short_gap

    def _conditioned(self, gap: int) -> int:
        """How much of the future counts where a model is used again."""
        profile = self.history.profile
        short = profile.methods[Kind.SHORT_BRIDGED].guess_conditioned
        return short if self._is_short(gap) else profile.conditioned

    def _context(
        self, start: int, gap: int, future: np.ndarray, needed: int = _BRIEF_PAST
    ) -> GapContext:
        context = gather(self._ring, self._rate, start, gap, future, needed)
        if self.plan and self._opening:  # the received audio may have left the ring by now
            heard = self._opening.context.heard
            return context._replace(heard=heard, lost_before=start - self._gap_start)
        return context

    def _switch(self, plan: Plan) -> None:
        """Go on with this plan. A new one that starts before the present rewrites the history."""
        now, start = self._ring.end, plan.context.position
        if not self.plan:
            self._opening = plan
        elif plan is not self.plan and start < now:
            fade = round(_SWITCH_S * self._rate)
            self._leave(self.plan, min(fade, plan.end - now) if plan.end else fade)
            self._ring.write(start, plan.audio(start, now - start), lost=True)
        self.plan = plan

    def _close_gap(self, plan: Plan) -> None:
        now = self._ring.end
        if plan.end != now:
            self._leave(plan, self.fade_after(now - self._gap_start, self._rate))
            if plan.estimates:
                self._unmet = self._gap_start, now, plan.estimates[-1]
        self.plan = None

    def _leave(self, plan: Plan, samples: int) -> None:
        self._leaving, self._faded = plan.audio(self._ring.end, samples), 0

    def _played(self, audio: np.ndarray, lost: bool) -> np.ndarray:
        """Add `audio` to the history, and return it with what is left of a fade."""
        self.history.append(audio, lost)
        if self._faded < len(self._leaving):
            audio = audio.copy()
            _fade_out(self._leaving, self._faded, audio)
            self._faded += len(audio)
        return audio


@kernel
def _fade_out(leaving: Doubles2, done: int, audio: Doubles2) -> None:
    """Fade `leaving` out over `audio`, in place. `done` samples of the fade have passed."""
    for t in range(min(len(audio), len(leaving) - done)):
        gain = np.cos(np.pi / 2 * (done + t + 0.5) / len(leaving)) ** 2
        for channel in range(audio.shape[1]):
            audio[t, channel] += gain * (leaving[done + t, channel] - audio[t, channel])


@kernel
def first_received(later: Doubles2, within: int, most: int) -> tuple[int, int]:
    """Where the first unbroken audio in `later` starts, if `within` reach, and its length."""
    values, channels = later.reshape(-1), later.shape[1]
    for start in range(min(within, len(later))):
        stop, end = start * channels, min(start + most, len(later)) * channels
        while stop < end and np.isfinite(values[at(stop)]):
            stop += 1
        if stop >= (start + 1) * channels:
            return start, stop // channels - start
    return min(within, len(later)), 0
