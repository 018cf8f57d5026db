"""A stream's `Concealer`, with comfort noise and the count of what it has concealed."""

import numpy as np

from plc.playout.stats import ReceiverStats
from plc.stream.concealer import Concealer
from plc.stream.settings import Settings

_FADE_TO_QUIET_S = 0.004
# A peer's comfort noise is never played louder than this.
_MAX_NOISE_DBOV = -20.0


class Filler:
    """All audio is float64 (samples, channels).

    A fill with no later packet in hand may turn out to lie in a pause, or after the stream's end.
    It is therefore counted only by `settle`.
    """

    def __init__(
        self, sample_rate: int, channels: int, settings: Settings | None, stats: ReceiverStats
    ) -> None:
        self._concealer = Concealer(sample_rate, channels, settings=settings)
        self._concealer.process(np.zeros((0, channels)))  # from here on, fills come in this type
        self._stats = stats
        self._fade = np.linspace(1, 0, round(_FADE_TO_QUIET_S * sample_rate), endpoint=False)
        self._noise = np.random.default_rng(0)
        self._last = np.zeros(channels)
        self._quiet = self._gap_is_counted = False
        self._fills = (0, 0)  # the engine's model and fallback fills that are accounted for
        self.unsettled_samples = 0

    def play(self, audio: np.ndarray) -> np.ndarray:
        out = self._concealer.process(audio)
        self._quiet = self._gap_is_counted = False
        self._last = out[-1]
        return out

    def play_masked(self, audio: np.ndarray, hurry: bool) -> np.ndarray:
        """Play a packet whose lost samples are NaN."""
        lost = np.isnan(audio[:, 0])
        if hurry:  # one cheap fill over all of its holes
            start, stop = int(lost.argmax()), len(lost) - int(lost[::-1].argmax())
            parts = [self.play(audio[:start])] if start else []
            parts.append(self.fill(stop - start, audio[stop:], 0, hurry))
            self.settle()
            return np.concatenate([*parts, self.play(audio[stop:])] if stop < len(lost) else parts)
        before = self._concealer.stats
        out = self._concealer.process(audio, lost)
        after = self._concealer.stats
        self._stats.concealed_samples += int(lost.sum())
        self._stats.concealment_events += after.concealment_events - before.concealment_events
        self._count_fills()
        self._gap_is_counted = bool(lost[-1])
        self._last, self._quiet = out[-1], False
        return out

    def fill(self, samples: int, future: np.ndarray | None, offset: int, hurry: bool) -> np.ndarray:
        out = self._concealer.fill(samples, future, future_offset=offset, hurry=hurry)
        self.unsettled_samples += samples
        self._quiet, self._last = False, out[-1]
        return out

    def quiet(self, samples: int, noise_dbov: float | None) -> np.ndarray:
        """Silence or white noise, entered without a click."""
        audio = np.zeros((samples, len(self._last)))
        if noise_dbov is not None:
            level = 10 ** (min(noise_dbov, _MAX_NOISE_DBOV) / 20)
            audio += level * self._noise.standard_normal(audio.shape)
        if not self._quiet:
            audio[: len(self._fade)] += self._fade[:samples, None] * self._last
        out = self.play(np.clip(audio, -1, 1))
        self._quiet = True
        return out

    def correct(self, audio: np.ndarray, age_samples: int) -> None:
        self._concealer.correct(audio[:age_samples], age_samples=age_samples)

    def settle(self, pause_samples: int = 0) -> None:
        """Count the fills so far, less those samples in which the sender had paused."""
        concealed, self.unsettled_samples = self.unsettled_samples - pause_samples, 0
        if concealed > 0:
            self._stats.concealed_samples += concealed
            self._stats.concealment_events += not self._gap_is_counted
            self._gap_is_counted = True
        self._count_fills(counted=not pause_samples)

    def _count_fills(self, counted: bool = True) -> None:
        engine = self._concealer.stats
        if counted:
            self._stats.model_fills += engine.model_fills - self._fills[0]
            self._stats.fallback_fills += engine.fallback_fills - self._fills[1]
        self._fills = (engine.model_fills, engine.fallback_fills)
