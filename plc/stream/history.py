"""What the engine remembers: recent audio, and the model that slides along it."""

import numpy as np

from plc.stream.background import Background
from plc.stream.bands import bands_for
from plc.stream.profile import Profile, profiles_for
from plc.stream.ring import Ring
from plc.stream.settings import Settings
from plc.stream.sliding import SlidingModel
from plc.stream.steadiness import Steadiness

_RING_S = 0.5  # a scene's past, before the longest gap that is repaired and the wait for it
_MOST_LOST = 0.6  # a frame with more concealed than this would teach the model its own guesses
_RESTART_FRAMES = 3  # learnt at once when the time scale changes


class History:
    def __init__(self, rate: int, channels: int, settings: Settings) -> None:
        self._rate, self._settings = rate, settings
        self.ring = Ring(channels, round(_RING_S * rate))
        self.steadiness = Steadiness(rate)
        self._short_frame = bands_for(rate).frame
        self.background = Background(channels, self._short_frame)
        self.models = self._new_models()
        self._next_frame = self.profile.hop
        self._next_look = self.steadiness.frame

    @property
    def profile(self) -> Profile:
        return self.models[0].profile

    def append(self, audio: np.ndarray, lost: bool) -> None:
        """Add (channels, samples). Updates fall on stream positions, wherever blocks are cut."""
        ring = self.ring
        while (room := min(self._next_frame, self._next_look) - ring.end) <= audio.shape[1]:
            ring.append(audio[:, :room], lost)
            audio = audio[:, room:]
            if ring.end == self._next_frame:
                self._learn(ring.end)
                if not ring.lost_share(ring.end, self._short_frame):
                    self.background.observe(ring.read(ring.end, self._short_frame))
                self._next_frame += self.profile.hop
            if ring.end == self._next_look:
                self._choose_time_scale()
                self._next_look += self.steadiness.frame
        ring.append(audio, lost)

    def _new_models(self) -> list[SlidingModel]:
        profiles = profiles_for(self.steadiness.steady, self._rate, self._settings)
        return [SlidingModel(profile) for profile in profiles]

    def _learn(self, stop: int) -> None:
        for model in self.models:
            if self.ring.lost_share(stop, model.profile.frame) <= _MOST_LOST:
                model.learn(self.ring.read(stop, model.profile.frame))

    def _choose_time_scale(self) -> None:
        ring, steadiness = self.ring, self.steadiness
        if ring.lost_share(ring.end, steadiness.frame) > _MOST_LOST:
            return
        was_steady = steadiness.steady
        steadiness.observe(ring.read(ring.end, steadiness.frame))
        if steadiness.steady != was_steady:
            self.models = self._new_models()
            longest = max(model.profile.frame for model in self.models)
            hop = min(self.profile.hop, (ring.capacity - longest) // _RESTART_FRAMES)
            for age in reversed(range(_RESTART_FRAMES)):
                self._learn(ring.end - age * hop)
