"""Takes received and lost audio in order, and decides how each gap is filled."""

from dataclasses import dataclass

import numpy as np

from plc.stream import guard
from plc.stream.history import History
from plc.stream.plan import FallbackPlan, ModelPlan, Plan, ReusedPlan
from plc.stream.ring import within_bounds
from plc.stream.scene import Scene
from plc.stream.settings import Settings

FUTURE_S = 0.05  # all that is read of later audio
_REFIT_S = 0.01  # a gap this soon after the last fit reuses its model
_REPAIR_S = 0.1  # a fill further back than this hardly affects the next
_SWITCH_S = 0.003  # from one plan to a better one, within a gap
# The fade back into received audio is this share of the gap, within these bounds. A longer one
# is smoother, and spoils more of that audio.
_FADE_SHARE, _SHORTEST_FADE_S, _LONGEST_FADE_S = 0.04, 0.0015, 0.008


@dataclass(frozen=True)
class Stats:
    """Counters of one stream. A fill is one run of lost samples within one call."""

    samples: int
    concealed_samples: int
    concealment_events: int  # runs of lost samples, however many calls they span
    model_fills: int
    fallback_fills: int


class Engine:
    """Audio comes and goes as float64 (samples, channels); inside, channels come first."""

    def __init__(self, rate: int, channels: int, settings: Settings) -> None:
        self._rate, self._settings = rate, settings
        self.history = History(rate, channels, settings)
        self._ring = self.history.ring
        self._nothing = np.zeros((channels, 0))
        self.plan: Plan | None = None  # None outside a gap
        self._gap_start = 0
        self._peak_before_gap = 0.0
        self._fitted: Plan | None = None  # the latest plan that fitted the model
        self._unmet: tuple[int, int, np.ndarray] | None = None  # a fill that lacked its future
        self._leaving = self._nothing  # what is left of the audio that is being faded out
        self._leaving_gain = np.zeros(0)
        self._concealed = self._events = self._model_fills = self._fallback_fills = 0

    def stats(self) -> Stats:
        return Stats(
            self._ring.end, self._concealed, self._events, self._model_fills, self._fallback_fills
        )

    def receive(self, audio: np.ndarray) -> np.ndarray:
        if len(audio) == 0:
            return audio
        if self.plan:
            self._close_gap(self.plan)
        self.history.append(audio.T, lost=False)
        return self._cross_faded(audio.T).T if len(self._leaving_gain) else audio

    def conceal(self, count: int, later: np.ndarray, offset: int, hurry: bool) -> np.ndarray:
        """Fill `count` samples. `later` starts `offset` samples after them, with NaN where lost."""
        if count == 0:
            return self._nothing.T
        now = self._ring.end
        if not self.plan:
            self._gap_start = now
            recent = self._ring.read(now, round(guard.PAST_S * self._rate))
            self._peak_before_gap = guard.recent_peak(recent, self._rate)
            self._events += 1
            self._leaving_gain = np.zeros(0)
        longest = self.history.profile.longest_gap
        skipped, future = self._first_received(later, longest - offset)
        gap_end = now + count + offset + skipped if future.size else None

        plan = self.plan
        if plan and plan.end is not None and now + count <= plan.end == (gap_end or plan.end):
            blind = 0
        else:
            blind = count if gap_end is None else min(count, max(0, gap_end - longest - now))
        pieces = []
        if blind:
            if not plan or plan.end is not None:
                self._switch(self._plan(now, 0, self._nothing, hurry))
            pieces.append(self._play(blind))
        if blind < count:
            if gap_end is not None and not (self.plan and self.plan.end == gap_end):
                # Samples already played were a guess, so the whole gap is estimated if it can be.
                whole = gap_end - self._gap_start <= longest
                start = self._gap_start if whole else self._ring.end
                self._switch(self._plan(start, gap_end - start, future, hurry))
            pieces.append(self._play(count - blind))

        self._concealed += count
        if isinstance(self.plan, FallbackPlan):
            self._fallback_fills += 1
        else:
            self._model_fills += 1
        return np.concatenate(pieces, axis=1).T

    def correct(self, audio: np.ndarray, age: int) -> None:
        position = self._ring.end - age
        self._ring.write(position, audio.T, lost=False)
        if self._unmet and position < self._unmet[1] and self._unmet[0] < position + len(audio):
            self._unmet = None

    def _first_received(self, later: np.ndarray, within: int) -> tuple[int, np.ndarray]:
        """Where the first unbroken audio in `later` starts, if `within` reach, and that audio."""
        most = round(FUTURE_S * self._rate)
        received = np.isfinite(later[: max(0, within) + most]).all(axis=1)
        if not received[: max(0, within)].any():
            return 0, self._nothing
        start = int(received.argmax())
        run = received[start : start + most]
        length = len(run) if run.all() else int(run.argmin())
        return start, within_bounds(np.ascontiguousarray(later[start : start + length].T))

    def _plan(self, start: int, gap: int, future: np.ndarray, hurry: bool) -> Plan:
        fitted = self._fitted
        recent = fitted and 0 < start - fitted.scene.position < _REFIT_S * self._rate
        if not hurry:
            self._repair(start)
        lost_before = start - self._gap_start
        peak = self._peak_before_gap if lost_before else 0.0
        scene = Scene(self._ring, self._rate, start, gap, future, lost_before, peak)
        if hurry:
            return FallbackPlan(scene)
        history = self.history
        if gap and recent and fitted and fitted.predictor is not None:
            return ReusedPlan(scene, fitted.predictor, history.profile.conditioned)
        self._fitted = ModelPlan(scene, history, self._settings)
        return self._fitted

    def _repair(self, now: int) -> None:
        """Estimate the last gap again with the audio after it, as the next fill builds on it."""
        if not self._unmet:
            return
        (start, stop, predictor), self._unmet = self._unmet, None
        profile = self.history.profile
        if now - stop <= _REPAIR_S * self._rate and stop - start <= profile.longest_gap:
            future = self._ring.read(now, now - stop)[:, : profile.conditioned]
            scene = Scene(self._ring, self._rate, start, stop - start, future)
            again = ReusedPlan(scene, predictor, profile.conditioned)
            self._ring.write(start, again.audio(start, stop - start), lost=True)

    def _switch(self, plan: Plan) -> None:
        """Go on with a new plan. One that starts before the present rewrites the history."""
        now, start = self._ring.end, plan.scene.position
        if self.plan and plan.end and start < now:
            self._leave(self.plan, min(round(_SWITCH_S * self._rate), plan.end - now))
            self._ring.write(start, plan.audio(start, now - start), lost=True)
        self.plan = plan

    def _play(self, count: int) -> np.ndarray:
        assert self.plan
        audio = self.plan.audio(self._ring.end, count)
        self.history.append(audio, lost=True)
        return self._cross_faded(audio) if len(self._leaving_gain) else audio

    def _close_gap(self, plan: Plan) -> None:
        now = self._ring.end
        if plan.end != now:
            fade_s = _FADE_SHARE * (now - self._gap_start) / self._rate
            self._leave(plan, int(min(max(fade_s, _SHORTEST_FADE_S), _LONGEST_FADE_S) * self._rate))
            if plan.predictor is not None:
                self._unmet = (self._gap_start, now, plan.predictor)
        self.plan = None

    def _leave(self, plan: Plan, samples: int) -> None:
        self._leaving = plan.audio(self._ring.end, samples)
        self._leaving_gain = np.cos(np.pi / 2 * (np.arange(samples) + 0.5) / samples) ** 2

    def _cross_faded(self, audio: np.ndarray) -> np.ndarray:
        count = min(audio.shape[1], len(self._leaving_gain))
        out = audio.copy()
        out[:, :count] += self._leaving_gain[:count] * (self._leaving[:, :count] - out[:, :count])
        self._leaving, self._leaving_gain = self._leaving[:, count:], self._leaving_gain[count:]
        return out
