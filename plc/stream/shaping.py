"""Sets a fill's level, band by band.

The posterior mean is too quiet wherever phase is uncertain, and too sure of a sound that is
about to end. For each short frame and broad band, a small fitted network reads the levels
around the gap and chooses a gain, a share of the first guess, and a level of noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from plc.stream import network
from plc.stream.bands import EARLIER, NEAR, bands_for
from plc.stream.estimate import Estimate
from plc.stream.features import features
from plc.stream.history import History
from plc.stream.scene import Scene

_EDGE_S = 0.0015  # the change comes in over this long, to leave the posterior's seams whole
_AGREEMENT = 1e-3  # posterior and guess this close in power are right, and are left alone
# How long a fill holds, and then how fast it decays. Longer keeps more of a syllable or a note,
# and drones or swells when it is wrong.
_CHANGING_DECAY_S, _STEADY_DECAY_S = (0.02, 0.06), (0.08, 0.2)
_PACKET_S = 0.02  # the unit in which the networks are told lengths


@dataclass
class Canvas:
    """The frames over a stretch of a gap, ready for the network's choices."""

    posterior: np.ndarray  # (channels, frames, bins)
    to_guess: np.ndarray  # the guess less the posterior
    noise: np.ndarray  # at the level beside the gap
    doubt: np.ndarray  # (frames, 1), 0 to 1: how far the choices apply
    features: np.ndarray  # (frames, bands, features)


class Shaper:
    def __init__(self, scene: Scene, history: History) -> None:
        self.scene, self._steadiness = scene, history.steadiness.value
        self._steady, self._background = history.steadiness.steady, history.background.audio()
        time_scale = "steady" if self._steady else "changing"
        self.network_name = f"{time_scale}_{'bridge' if scene.gap else 'outlook'}"
        self.bands = bands = bands_for(scene.rate)
        looks = bands.looks_back(scene.past)
        powers = bands.powers(looks)
        background = powers[NEAR + EARLIER :]
        around = [powers[: NEAR + EARLIER], background.min(axis=0), background.mean(axis=0)]
        self._beside, colour = powers[0], looks[:, 0]
        if scene.gap:
            ahead = bands.looks_ahead(scene.future)
            around.append(bands.powers(ahead))
            self._beside = (powers[0] + around[-1][0]) / 2
            colour = (colour + ahead[:, 0]) * 0.5**0.5
        self._around = np.vstack(around)
        # One random phase for all channels, on their own spectra, keeps the stereo image.
        self._colour = 2 * bands.smoothed(colour)[:, None]

    def reach(self, stop: int) -> int:
        """How much of an estimate is read to shape it up to `stop`."""
        return -(-stop // self.bands.hop) * self.bands.hop + self.bands.frame - self.bands.hop

    def shape(self, estimate: Estimate, start: int, stop: int) -> np.ndarray:
        """The fill from `start`, a whole number of hops into the gap, to `stop`."""
        canvas, spread = self.canvas(estimate, start, stop), self.bands.spread
        choices = network.choose(self.network_name, canvas.features)
        gain, guess, noise = (
            amounts @ spread for amounts in network.changes(choices, canvas.doubt)
        )
        change = gain * canvas.posterior + guess * canvas.to_guess + noise * canvas.noise
        change = self._decayed(change, canvas.posterior, start)
        change = self.bands.overlap_add(change)[:, : stop - start]
        return estimate.posterior[:, start:stop] + change * self.taper(start, stop)

    def _decayed(self, change: np.ndarray, posterior: np.ndarray, start: int) -> np.ndarray:
        """Far from received audio, any guess is a wrong sound: leave the background."""
        bands, scene = self.bands, self.scene
        centres_s = self._centres_s(start, change.shape[1])
        away_s = centres_s + scene.lost_before / scene.rate
        if scene.gap:
            away_s = np.minimum(away_s, scene.gap / scene.rate - centres_s)
        hold_s, life_s = _STEADY_DECAY_S if self._steady else _CHANGING_DECAY_S
        if away_s.max() <= hold_s:
            return change
        left = np.exp(-np.maximum(away_s - hold_s, 0) / life_s).astype(np.float32)[:, None]
        pause = bands.smoothed(bands.spectra(self._background / scene.scale)[:, 0])
        noise = 2j * pause[:, None] * bands.phasors(scene.position + start, len(left))
        return left * (posterior + change) - posterior + np.sqrt(1 - left * left) * noise

    def _centres_s(self, start: int, frames: int) -> np.ndarray:
        bands = self.bands
        return (start + bands.hop * np.arange(1, frames + 1) - bands.frame / 2) / bands.rate

    def taper(self, start: int, stop: int) -> np.ndarray:
        from_edge = np.arange(start, stop) + 0.5
        if self.scene.gap:
            from_edge = np.minimum(from_edge, self.scene.gap - from_edge)
        rise = np.minimum(from_edge / (_EDGE_S * self.bands.rate), 1)
        return rise * rise * (3 - 2 * rise)

    def canvas(self, estimate: Estimate, start: int, stop: int) -> Canvas:
        bands, scene = self.bands, self.scene
        lead, reach = bands.frame - bands.hop, self.reach(stop)
        filled = scene.gap or reach
        after = scene.future[:, : reach - filled]
        audio = np.zeros((len(scene.past), 2, lead + reach), np.float32)
        audio[..., :lead] = scene.past[:, None, -lead:]
        audio[:, 0, lead : lead + filled] = estimate.posterior[:, :filled]
        audio[:, 1, lead : lead + filled] = estimate.guess[:, :filled]
        audio[..., lead + filled :][..., : after.shape[1]] = after[:, None]
        both = bands.spectra(audio[..., start:])
        spectra = np.concatenate([both, both[:, 1:] - both[:, :1]], axis=1)
        within = bands.powers(spectra)
        own, _, apart = within.sum(axis=2, keepdims=True)

        gap_s, frames = scene.gap / scene.rate, len(own)
        facts = [self._steadiness, scene.lost_share, *estimate.voicing]
        if scene.gap:
            future_s = scene.future.shape[1] / scene.rate
            facts += [math.log(gap_s / _PACKET_S), min(future_s / _PACKET_S, 1)]
        centres_s = self._centres_s(start, frames)
        return Canvas(
            posterior=spectra[:, 0],
            to_guess=spectra[:, 2],
            noise=self._colour * bands.phasors(scene.position + start, frames),
            doubt=apart / (apart + _AGREEMENT * own + 1e-30),
            features=features(
                within, self._around, self._beside, centres_s, gap_s, np.array(facts)
            ),
        )
