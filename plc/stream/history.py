"""What the engine remembers: recent audio, and the model that slides along it."""

import copy

import numpy as np

from plc.stream.background import Background
from plc.stream.profile import Profile, profiles_for
from plc.stream.ring import Ring
from plc.stream.settings import Settings
from plc.stream.shaping.bands import bands_for
from plc.stream.sliding import SlidingModel
from plc.stream.steadiness import Steadiness

_RING_S = 0.5  # a context's past, before the longest gap that is repaired and the wait for it
_MOST_REMEMBERED = 2**22  # samples over all channels: 16 MB
_MOST_LOST = 0.6  # a frame with more concealed than this would teach the model its own guesses
_CATCH_UP_FRAMES = 3  # the most that are learnt at once; speech has moved on from older ones


class History:
    """Steady audio is learnt as it arrives. Changing audio is learnt only when a gap needs it."""

    def __init__(self, rate: int, channels: int, settings: Settings) -> None:
        self._rate, self._settings = rate, settings
        self.ring = Ring(channels, round(_RING_S * rate))
        self.steadiness = Steadiness(rate)
        self.background = Background(channels, bands_for(rate).frame)
        self._next_look = self.steadiness.frame
        self._models: list[SlidingModel] = []
        self._resting: list[SlidingModel] = []  # those of the other time scale
        self._choose_models()

    def append(self, audio: np.ndarray, lost: bool) -> None:
        """Add (channels, samples). Updates fall on stream positions, wherever blocks are cut."""
        ring = self.ring
        while (room := self._next_look - ring.end) <= audio.shape[1]:
            ring.append(audio[:, :room], lost)
            audio = audio[:, room:]
            self._look()
        ring.append(audio, lost)

    def models(self) -> list[SlidingModel]:
        """The main model and then any others, brought up to date."""
        self._models = self._models or [SlidingModel(profile) for profile in self._profiles]
        for model in self._models:
            self._catch_up(model)
        self._learnt_to = self.ring.end
        return self._models

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the main model. A copy does the learning, so that looking changes no fill."""
        model = copy.copy(self._models[0]) if self._models else SlidingModel(self.profile)
        self._catch_up(model)
        return model.factors()

    def _choose_models(self) -> None:
        self._profiles = profiles_for(self.steadiness.steady, self._rate, self._settings)
        self.profile: Profile = self._profiles[0]
        self._models, self._resting = self._resting, self._models
        self._learnt_to = 0

    def _catch_up(self, model: SlidingModel) -> None:
        ring, frame, hop = self.ring, model.profile.frame, model.profile.hop
        reach = min(_CATCH_UP_FRAMES * hop, round(_RING_S * self._rate) - frame)
        stops = range(max(self._learnt_to, ring.end - reach) // hop * hop + hop, ring.end + 1, hop)
        usable = [stop for stop in stops if ring.lost_share(stop, frame) <= _MOST_LOST]
        model.learn({stop: ring.read(stop, frame) for stop in usable})

    def _look(self) -> None:
        ring, steadiness = self.ring, self.steadiness
        self._next_look += steadiness.frame
        self.background.observe(ring, steadiness.frame)
        if ring.lost_share(ring.end, steadiness.frame) <= _MOST_LOST:
            was_steady = steadiness.steady
            steadiness.observe(ring.read(ring.end, steadiness.frame))
            if steadiness.steady != was_steady:
                self._choose_models()
        if steadiness.steady:
            ring.grow(min(self.profile.memory, _MOST_REMEMBERED // len(ring.audio)))
            self.models()
