"""What the engine remembers: recent audio, and the model that slides along it."""

import copy

import numpy as np

from plc.stream import background, steadiness
from plc.stream import ring as rings
from plc.stream.background import Background
from plc.stream.profile import Kind, Profile, profiles_for
from plc.stream.settings import Settings
from plc.stream.shaping.bands import bands_for
from plc.stream.sliding import MOST_LOST, SlidingModel
from plc.stream.steadiness import Steadiness, Verdict
from transports.kernels import kernel
from transports.kernels.types import Flags, Floats2

_RING_S = 0.5  # a context's past, before the longest gap that is repaired and the wait for it
_MOST_REMEMBERED = 2**22  # samples over all channels: 16 MB
_CATCH_UP_FRAMES = 2  # the most that are learnt at once; speech has moved on from older ones
_REST_S = 0.004  # between two pieces of work, so that a short packet pays for one at most


class History:
    """Steady audio is learnt as it arrives. Changing audio is learnt only when a gap needs it."""

    def __init__(self, rate: int, channels: int, settings: Settings) -> None:
        self._rate, self._settings = rate, settings
        self.ring = rings.Ring(channels, round(_RING_S * rate))
        self._steadiness, (self.steady, self.correlation) = steadiness.start(rate)
        quietest = np.zeros((channels, len(bands_for(rate).window)), np.float32)
        self.background = Background(quietest, np.zeros(3))
        self._next_look = self._next_work = self._steadiness.frame
        self._models: list[SlidingModel] = []
        self._resting: list[SlidingModel] = []  # those of the other time scale
        self._choose_models()

    def append(self, audio: np.ndarray, lost: bool) -> None:
        """Add (samples, channels). Updates fall on stream positions, wherever blocks are cut.

        One that falls in a gap waits for its end, as the fill has enough to do.
        """
        ring = self.ring
        while not lost and (room := max(self._next_work - ring.end, 0)) <= len(audio):
            ring.append(audio[:room], lost)
            audio = audio[room:]
            self._work()
        ring.append(audio, lost)

    def models(self, kind: Kind) -> list[SlidingModel]:
        """The main model and any others that serve such a gap, brought up to date."""
        if kind is not Kind.HURRIED:
            self._catch_up()
            self._update()
        # With no future, averaging only blurs speech.
        averaged = kind is Kind.BRIDGED or (kind is Kind.BLIND and self.steady)
        return self._models if averaged else self._models[:1]

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the main model. A copy does the learning, so that looking changes no fill."""
        model = copy.copy(self._models[0])
        model.learn(self._first_unlearnt(self.profile))
        model.update()
        return model.factors()

    def _choose_models(self) -> None:
        profiles = profiles_for(self.steady, self._rate, self._settings)
        self.profile: Profile = profiles[0]
        self._resting, self._models = self._models, self._resting
        self._models = self._models or [SlidingModel(profile, self.ring) for profile in profiles]
        self._learnt_to = 0
        self.ring.grow(min(self.profile.memory, _MOST_REMEMBERED // len(self.ring.audio)))

    def _first_unlearnt(self, profile: Profile) -> int:
        """Where the next frame that is worth learning ends."""
        hop = profile.hop
        reach = min(_CATCH_UP_FRAMES * hop, round(_RING_S * self._rate) - profile.frame)
        return max(self._learnt_to, self.ring.end - reach) // hop * hop + hop

    def _catch_up(self) -> None:
        for model in self._models:
            if (stop := self._first_unlearnt(model.profile)) <= self.ring.end:
                model.learn(stop)
        self._learnt_to = self.ring.end

    def _update(self) -> None:
        for model in self._models:
            model.update()

    def _work(self) -> None:
        """One thing that is due: a look, a new frame, or the update after it."""
        now, soon = self.ring.end, self.ring.end + round(_REST_S * self._rate)
        if now >= self._next_look:
            self._look()
        elif now >= self._first_unlearnt(self.profile):
            self._catch_up()
            self._next_work = soon
            return
        else:
            self._update()
        due = self._first_unlearnt(self.profile) if self.steady else self._next_look
        self._next_work = max(min(due, self._next_look), soon)

    def _look(self) -> None:
        ring, before = self.ring, (self.steady, self.correlation)
        self._next_look = ring.end + self._steadiness.frame
        self.steady, self.correlation = _observe(
            ring.audio, ring.lost, ring.end, self.background, self._steadiness, before
        )
        if self.steady != before[0]:
            self._choose_models()


@kernel
def _observe(
    held: Floats2, lost: Flags, end: int, pauses: Background, judge: Steadiness, before: Verdict
) -> Verdict:
    frame = rings.read(held, end, judge.frame)
    background.observe(pauses, frame, lost, end)
    if rings.lost_share(lost, end, judge.frame) > MOST_LOST:
        return before
    return steadiness.judged(judge, frame, before)
