"""Sets the level of a fill in changing audio, band by band.

The posterior mean is too quiet wherever phase is uncertain, and too sure of a sound that is
about to end. For each short frame and broad band, a small fitted network reads the levels
around the gap. It chooses a gain, a share of the first guess, and levels of two kinds of noise.
"""

import numpy as np

from plc.model.vectors import at, exp, f32, total
from plc.stream import background
from plc.stream.context import GapContext
from plc.stream.guess import Guess
from plc.stream.history import History
from plc.stream.shaping import mixing, perceptron
from plc.stream.shaping.bands import Bands, bands_for, windows_ahead
from plc.stream.shaping.features import Facts, features
from plc.stream.shaping.mixing import BACKGROUND, NOISE, POSTERIOR, TO_GUESS, Scene
from plc.stream.shaping.perceptron import Layers, Weights
from transports.kernels import inner, kernel
from transports.kernels.types import Floats, Floats2, Floats3, Floats4

MOST_GAIN, MOST_NOISE, MOST_BACKGROUND = 3.0, 1.5, 2.0
MOST_GUESS = 0.5  # the posterior always has at least half of the blend
_AGREEMENT = 1e-3  # posterior and guess this close in power are right, and are left alone
# How long a fill holds, and then how fast it decays into the background. The low bands carry the
# voice, and last. What lies above them soon turns into a hiss or a buzz.
_LOW_HOLD_S, _LOW_LIFE_S, _HIGH_HOLD_S, _HIGH_LIFE_S = 0.15, 0.1, 0.02, 0.03
_LOW_BANDS = 4  # up to about 600 Hz
_PACKET_S, _USUAL_PERIOD_S = 0.02, 0.007  # the units in which the networks are told lengths


class Shaper:
    """The shaping of one gap."""

    def __init__(
        self, context: GapContext, history: History, guess: Guess, weights: Weights
    ) -> None:
        self.name = perceptron.TWO_SIDED if context.gap else perceptron.ONE_SIDED
        self._layers, bands = weights[self.name], bands_for(context.rate)
        windows = windows_ahead(len(bands.window), min(context.future.shape[1], len(bands.window)))
        period = round(guess.period or _USUAL_PERIOD_S * context.rate)
        self.scene = Scene(
            context, bands, windows, history.background, period, guess.voicing, history.correlation
        )

    def reach(self, stop: int) -> int:
        """How much of an estimate is read to shape it up to `stop`."""
        bands = self.scene.bands
        return -(-stop // bands.hop) * bands.hop + len(bands.window) - bands.hop

    def shape(self, posterior: np.ndarray, guess: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The fill from `start`, a whole number of hops into the gap, to `stop`."""
        fill = np.empty((len(posterior), stop - start), f32)
        _shape(self.scene, self._layers, posterior, guess, start, fill)
        return fill


@inner
def _first_centre_s(bands: Bands, start: int) -> float:
    return (start + bands.hop - len(bands.window) / 2) / bands.rate


@inner
def _facts(scene: Scene) -> Facts:
    context, packet = scene.context, _PACKET_S * scene.context.rate
    return (
        2 * scene.correlation,
        context.lost_share,
        scene.voicing[0],
        scene.voicing[1],
        np.log(scene.period / (_USUAL_PERIOD_S * context.rate)),
        np.log(context.gap / packet) if context.gap else 0.0,
        min(context.future.shape[1] / packet, 1.0),
        np.log1p(min(context.lost_before / packet, 10)),
    )


@kernel
def canvas(
    scene: Scene, posterior: Floats2, guess: Floats2, start: int, stop: int
) -> tuple[Floats3, Floats4, Floats, Floats2, Floats2]:
    """A stretch of a gap, ready for the network's choices.

    Returns the frames' spectra, the noises' spectra, how far the choices apply to each frame,
    from 0 to 1, and the features of the bands and of the frames.
    """
    context, bands = scene.context, scene.bands
    frames = (stop - start + len(bands.window) - 1) // bands.hop
    pause_gain, loudest = background.at_scale(scene.background, context.scale)
    loudest *= bands.tables.shape[1] * bands.hop  # as the bands measure it
    around, noises = mixing.surveyed(scene, pause_gain)
    spectra, within = mixing.analysed(scene, posterior, guess, start, frames)
    doubt = np.empty(frames, f32)
    for n in range(frames):
        apart = total(within[n, 2])
        doubt[n] = apart / (apart + _AGREEMENT * total(within[n, 0]) + 1e-30)
    times_s = _first_centre_s(bands, start), bands.hop / bands.rate, context.gap / bands.rate
    of_bands, of_frames = features(within, around, loudest, times_s, _facts(scene))
    return spectra, noises, doubt, of_bands, of_frames


@kernel
def _shape(
    scene: Scene, layers: Layers, posterior: Floats2, guess: Floats2, start: int, fill: Floats2
) -> None:
    stop = start + fill.shape[1]
    spectra, noises, doubt, of_bands, of_frames = canvas(scene, posterior, guess, start, stop)
    amounts = _amounts(scene, perceptron.run(layers, of_bands, of_frames), doubt, start)
    changes = mixing.changes(scene, spectra, noises, amounts, start, stop)
    for channel in range(len(fill)):
        for t in range(stop - start):
            fill[channel, t] = posterior[channel, at(start + t)] + changes[channel, t]


@inner
def _amounts(scene: Scene, outputs: np.ndarray, doubt: np.ndarray, start: int) -> np.ndarray:
    """How much of each part to add to the posterior, as (frames, bands, parts)."""
    bands, gap = scene.bands, scene.context.gap
    lost_s = scene.context.lost_before / bands.rate
    chosen = outputs.reshape(-1)
    for i in range(len(chosen)):
        chosen[i] = f32(1) / (f32(1) + exp(-chosen[i]))
    amounts = chosen.reshape(len(doubt), len(bands.edges), outputs.shape[1])
    for n in range(len(doubt)):
        centre_s = _first_centre_s(bands, start + n * bands.hop)
        away_s = min(centre_s + lost_s, gap / bands.rate - centre_s if gap else np.inf)
        low = np.exp(-max(away_s - _LOW_HOLD_S, 0.0) / _LOW_LIFE_S)
        high = np.exp(-max(away_s - _HIGH_HOLD_S, 0.0) / _HIGH_LIFE_S)
        for band in range(len(bands.edges)):
            left = low if band < _LOW_BANDS else high
            gain = left * (1 + doubt[n] * (MOST_GAIN * amounts[n, band, POSTERIOR] - 1))
            amounts[n, band, POSTERIOR] = gain - 1
            amounts[n, band, TO_GUESS] *= gain * MOST_GUESS
            amounts[n, band, NOISE] *= left * doubt[n] * MOST_NOISE
            pause = doubt[n] * MOST_BACKGROUND * amounts[n, band, BACKGROUND]
            amounts[n, band, BACKGROUND] = 1 + low * (pause - 1)
    return amounts
