"""Sets the level of a fill in changing audio, band by band.

The posterior mean is too quiet wherever phase is uncertain, and too sure of a sound that is
about to end. For each short frame and broad band, a small fitted network reads the levels
around the gap. It chooses a gain, a share of the first guess, and levels of two kinds of noise.
"""

import math
from typing import NamedTuple

import numpy as np

from plc.model.jit import kernel
from plc.stream.context import GapContext
from plc.stream.estimate import Estimate
from plc.stream.history import History
from plc.stream.shaping import mixing, perceptron
from plc.stream.shaping.bands import bands_for, colour
from plc.stream.shaping.features import features
from plc.stream.shaping.mixing import BACKGROUND, NOISE, POSTERIOR, TO_GUESS

MOST_GAIN, MOST_NOISE, MOST_BACKGROUND = 3.0, 1.5, 2.0
MOST_GUESS = 0.5  # the posterior always has at least half of the blend
EDGE_S = 0.0015  # the change comes in over this long, to leave the posterior's seams whole
_AGREEMENT = 1e-3  # posterior and guess this close in power are right, and are left alone
# How long a fill holds, and then how fast it decays into the background. The low bands carry the
# voice, and last. What lies above them soon turns into a hiss or a buzz.
_LOW_HOLD_S, _LOW_LIFE_S, _HIGH_HOLD_S, _HIGH_LIFE_S = 0.15, 0.1, 0.02, 0.03
_LOW_BANDS = 4  # up to about 600 Hz
_PACKET_S, _USUAL_PERIOD_S = 0.02, 0.007  # the units in which the networks are told lengths


class Canvas(NamedTuple):
    """The frames over a stretch of a gap, ready for the network's choices."""

    spectra: np.ndarray  # (frames, 2, channels, bins) of the posterior, and the step to the guess
    doubt: np.ndarray  # (frames,) from 0 to 1: how far the choices apply
    of_bands: np.ndarray
    of_frames: np.ndarray


class Shaper:
    def __init__(
        self, context: GapContext, history: History, estimate: Estimate, weights: perceptron.Weights
    ) -> None:
        self.name = perceptron.TWO_SIDED if context.gap else perceptron.ONE_SIDED
        self._context, self._layers = context, weights[self.name]
        self._bands = bands = bands_for(context.rate)
        self._loudest = history.background.loudest * bands.size * bands.hop / 2 / context.scale**2

        past, period = context.past, round(estimate.period or _USUAL_PERIOD_S * context.rate)
        back, before = bands.looks_back(past)
        quiet, pause = bands.look(history.background.audio(context.scale))
        aperiodic, _ = bands.look(
            past[:, -bands.frame :] - past[:, -bands.frame - period : -period]
        )
        around, gain = [back, quiet, aperiodic], 2 * math.sqrt(bands.size / bands.frame)
        self.pause = colour(pause, pause[:0], gain)
        if context.gap:
            ahead, after = bands.looks_ahead(context.future)
            around.append(ahead)
            self.noise = colour(before, after, gain * 0.5**0.5)
        else:
            self.noise = colour(before, before[:0], gain)
        self._around = np.concatenate(around)

        packet = _PACKET_S * context.rate
        self._facts = np.array(
            [
                2 * history.steadiness.value,
                context.lost_share,
                *estimate.voicing,
                math.log(period / (_USUAL_PERIOD_S * context.rate)),
                math.log((context.gap or packet) / packet),
                min(context.future.shape[1] / packet, 1),
                math.log1p(min(context.lost_before / packet, 10)),
            ]
        )

    def reach(self, stop: int) -> int:
        """How much of an estimate is read to shape it up to `stop`."""
        bands = self._bands
        return -(-stop // bands.hop) * bands.hop + bands.frame - bands.hop

    def canvas(self, estimate: Estimate, start: int, stop: int) -> Canvas:
        bands, context = self._bands, self._context
        frames = (self.reach(stop) - start) // bands.hop
        sides = (context.past, estimate.posterior, estimate.guess, context.future)
        spectra, within = mixing.analysed(*sides, start, frames, *bands.transform)
        told = features(within, self._around, self._loudest, *self._times_s(start), self._facts)
        return Canvas(spectra, _doubt(within), *told)

    def shape(self, estimate: Estimate, start: int, stop: int) -> np.ndarray:
        """The fill from `start`, a whole number of hops into the gap, to `stop`."""
        bands, context, canvas = self._bands, self._context, self.canvas(estimate, start, stop)
        outputs = perceptron.run(self._layers, canvas.of_bands, canvas.of_frames)
        lost_s = context.lost_before / context.rate
        amounts = _amounts(outputs, canvas.doubt, *self._times_s(start), lost_s)
        parts = (canvas.spectra, amounts, self.noise, self.pause, bands.phasors)
        place = (context.position, start, context.gap, EDGE_S * context.rate)
        posterior = estimate.posterior[:, start:stop]
        return mixing.synthesised(posterior, *parts, *place, *bands.transform)

    def _times_s(self, start: int) -> tuple[float, float, float]:
        """The centre of the first frame for `start`, the hop, and the gap's length."""
        bands, rate = self._bands, self._context.rate
        first = start + bands.hop - bands.frame / 2
        return first / rate, bands.hop / rate, self._context.gap / rate


@kernel("f8[::1](f8[:, :, ::1])")
def _doubt(within: np.ndarray) -> np.ndarray:
    doubt = np.empty(len(within))
    for n in range(len(within)):
        own = apart = 0.0
        for band in range(within.shape[2]):
            own, apart = own + within[n, 0, band], apart + within[n, 2, band]
        doubt[n] = apart / (apart + _AGREEMENT * own + 1e-30)
    return doubt


@kernel("f8[:, :, ::1](f4[:, ::1], f8[::1], f8, f8, f8, f8)")
def _amounts(
    outputs: np.ndarray,
    doubt: np.ndarray,
    first_s: float,
    hop_s: float,
    gap_s: float,
    lost_s: float,
) -> np.ndarray:
    """How much of each part to add to the posterior, as (frames, bands, parts)."""
    bands = len(outputs) // len(doubt)
    amounts = np.empty((len(doubt), bands, outputs.shape[1]))
    for n in range(len(doubt)):
        centre_s = first_s + n * hop_s
        away_s = min(centre_s + lost_s, gap_s - centre_s if gap_s else np.inf)
        low = np.exp(-max(away_s - _LOW_HOLD_S, 0.0) / _LOW_LIFE_S)
        high = np.exp(-max(away_s - _HIGH_HOLD_S, 0.0) / _HIGH_LIFE_S)
        for band in range(bands):
            chosen, left = amounts[n, band], low if band < _LOW_BANDS else high
            for part in range(len(chosen)):
                chosen[part] = 1 / (1 + np.exp(-outputs[n * bands + band, part]))
            gain = left * (1 + doubt[n] * (MOST_GAIN * chosen[POSTERIOR] - 1))
            chosen[POSTERIOR] = gain - 1
            chosen[TO_GUESS] *= gain * MOST_GUESS
            chosen[NOISE] *= left * doubt[n] * MOST_NOISE
            chosen[BACKGROUND] = 1 + low * (doubt[n] * MOST_BACKGROUND * chosen[BACKGROUND] - 1)
    return amounts
