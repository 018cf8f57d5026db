"""Sets a fill's level, band by band.

The posterior mean is too quiet wherever phase is uncertain, and too sure of a sound that is
about to end. For each short frame and broad band, a small fitted network reads the levels
around the gap and chooses a gain, a share of the first guess, and a level of noise.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from plc.stream.bands import EARLIER, NEAR, bands_for
from plc.stream.estimate import Estimate
from plc.stream.scene import Scene

WEIGHTS = Path(__file__).with_name("shaping.npz")
MOST_GAIN, MOST_NOISE = 3.0, 1.5
MOST_GUESS = 0.5  # the posterior always has at least half of the blend
_EDGE_S = 0.0015  # the change comes in over this long, to leave the posterior's seams whole
_FLOOR = 1e-8  # of the total power beside the gap: anything quieter is silence
_AGREEMENT = 1e-3  # posterior and guess this close in power are right, and are left alone
_TOP_BAND = 13  # bands above 8 kHz are treated like that one


@dataclass
class Canvas:
    """The frames over a stretch of a gap, ready for the network's choices."""

    posterior: np.ndarray  # (channels, frames, bins)
    to_guess: np.ndarray  # the guess less the posterior
    noise: np.ndarray  # at the level beside the gap
    doubt: np.ndarray  # (frames, 1), 0 to 1: how far the choices apply
    features: np.ndarray  # (frames, bands, features)


class Shaper:
    def __init__(self, scene: Scene, steady: bool, steadiness: float) -> None:
        self.scene, self._steadiness = scene, steadiness
        self.network_name = (
            f"{'steady' if steady else 'changing'}_{'bridge' if scene.gap else 'outlook'}"
        )
        self.bands = bands = bands_for(scene.rate)
        looks = bands.looks_back(scene.past)
        powers = bands.powers(looks)
        background = powers[NEAR + EARLIER :]
        levels = [powers[: NEAR + EARLIER], [background.min(axis=0), background.mean(axis=0)]]
        self._beside, colour = powers[0], looks[:, 0]
        if scene.gap:
            ahead = bands.looks_ahead(scene.future)
            levels.append(bands.powers(ahead))
            self._beside = (powers[0] + levels[-1][0]) / 2
            colour = (colour + ahead[:, 0]) * np.float32(np.sqrt(0.5))
        self._floor = np.float32(_FLOOR * self._beside.sum() + 1e-24)
        # One random phase for all channels, on their own spectra, keeps the stereo image.
        self._colour = 2 * colour[:, None]
        self._context = self._relative(np.concatenate(levels)[None])

    def reach(self, stop: int) -> int:
        """How much of an estimate is read to shape it up to `stop`."""
        return -(-stop // self.bands.hop) * self.bands.hop + self.bands.frame - self.bands.hop

    def shape(self, estimate: Estimate, start: int, stop: int) -> np.ndarray:
        """The fill from `start`, a whole number of hops into the gap, to `stop`."""
        canvas, spread = self.canvas(estimate, start, stop), self.bands.spread
        choices = choose(_networks()[self.network_name], canvas.features)
        gain, guess, noise = (amounts @ spread for amounts in changes(choices, canvas.doubt))
        change = gain * canvas.posterior + guess * canvas.to_guess + noise * canvas.noise
        change = self.bands.overlap_add(change)[:, : stop - start]
        return estimate.posterior[:, start:stop] + change * self.taper(start, stop)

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
        audio[:, 0, :lead] = scene.past[:, -lead:]
        audio[:, 0, lead : lead + filled] = estimate.posterior[:, :filled]
        audio[:, 0, lead + filled :][:, : after.shape[1]] = after
        audio[:, 1, lead : lead + filled] = estimate.guess[:, :filled]
        audio[:, 1, lead : lead + filled] -= estimate.posterior[:, :filled]
        spectra = bands.spectra(audio[..., start:])
        posterior, to_guess = spectra[:, 0], spectra[:, 1]
        own, apart = bands.powers(spectra)
        guessed = bands.powers(posterior + to_guess)
        frames = len(own)

        centre_s = (start + bands.hop * (np.arange(frames) + 1) - bands.frame / 2) / bands.rate
        features = _columns(
            (frames, bands.count),
            self._relative(np.stack([own, guessed, apart], axis=1)),
            self._context,
            self._place(),
            self._circumstances(centre_s, estimate.voicing),
        )
        disagreement = apart.sum(axis=1, keepdims=True)
        doubt = disagreement / (disagreement + _AGREEMENT * own.sum(axis=1, keepdims=True) + 1e-30)
        noise = self._colour * bands.phasors(scene.position + start, frames)
        return Canvas(posterior, to_guess, noise, doubt, features)

    def _relative(self, powers: np.ndarray) -> list[np.ndarray]:
        """Log powers (frames, kinds, bands) over those beside the gap: by band, and in all."""
        powers, beside = powers + self._floor, self._beside + self._floor
        overall = np.square(np.sqrt(powers).sum(axis=2, keepdims=True) / np.sqrt(beside).sum())
        return [_squashed(ratio).transpose(0, 2, 1) for ratio in (powers / beside, overall)]

    def _place(self) -> list[np.ndarray]:
        """Each band's height, and its power over the total and over its neighbours'."""
        beside = self._beside + self._floor
        edged = np.concatenate([beside[:1], beside, beside[-1:]])
        height = np.minimum(np.arange(len(beside)), _TOP_BAND) / _TOP_BAND
        share = np.log(beside / beside.sum()) / 8
        return [np.array([height, share, *_squashed(beside / [edged[:-2], edged[2:]])]).T]

    def _circumstances(
        self, centre_s: np.ndarray, voicing: tuple[float, float]
    ) -> list[np.ndarray]:
        scene, rate = self.scene, self.bands.rate
        spans_s = [centre_s]
        facts = [self._steadiness, scene.lost_share, *voicing]
        if scene.gap:
            spans_s.append(scene.gap / rate - centre_s)
            facts += [np.log(scene.gap / rate / 0.02), min(scene.future.shape[1] / rate / 0.02, 1)]
        times = np.log1p(np.minimum(np.array(spans_s).T, 0.3) / 0.02)
        return [times[:, None], np.array(facts)]


def choose(layers: list[tuple[np.ndarray, np.ndarray]], features: np.ndarray) -> np.ndarray:
    """The network: (frames, bands, features) to (frames, bands, 3), each from 0 to 1."""
    x = features.reshape(-1, features.shape[-1])
    for weights, bias in layers[:-1]:
        x = np.maximum(x @ weights + bias, 0)
    weights, bias = layers[-1]
    return (0.5 + 0.5 * np.tanh(x @ weights + bias)).reshape(*features.shape[:-1], -1)


def changes(choices: np.ndarray, doubt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How much of the posterior, of the step to the guess, and of the noise to add."""
    gain = 1 + doubt * (MOST_GAIN * choices[..., 0] - 1)
    return gain - 1, gain * MOST_GUESS * choices[..., 1], doubt * MOST_NOISE * choices[..., 2]


@cache
def _networks() -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Each stored layer is its weights, with its bias as one more row."""
    networks: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    with np.load(WEIGHTS) as stored:
        for key in sorted(stored):
            layer = stored[key].astype(np.float32)
            networks.setdefault(key.split(".")[0], []).append((layer[:-1], layer[-1]))
    return networks


def _squashed(ratio: np.ndarray) -> np.ndarray:
    """A power ratio on a log scale that keeps extremes within the network's experience."""
    return 2 * np.tanh(np.log(ratio) / 6)


def _columns(shape: tuple[int, int], *groups: list[np.ndarray]) -> np.ndarray:
    """Broadcast every part to (*shape, its own width), and set them side by side."""
    parts = [part for group in groups for part in group]
    out = np.empty((*shape, sum(part.shape[-1] for part in parts)), np.float32)
    column = 0
    for part in parts:
        out[..., column : column + part.shape[-1]] = part
        column += part.shape[-1]
    return out
