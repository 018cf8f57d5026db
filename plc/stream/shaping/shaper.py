"""Sets a fill's level, band by band.

The posterior mean is too quiet wherever phase is uncertain, and too sure of a sound that is
about to end. For each short frame and broad band, a small fitted network reads the levels
around the gap and chooses a gain, a share of the first guess, and a level of noise.
"""

import math

import numpy as np

from plc.model import fourier
from plc.model.jit import kernel
from plc.model.vectors import copy
from plc.stream.context import GapContext
from plc.stream.estimate import Estimate
from plc.stream.history import History
from plc.stream.shaping import perceptron
from plc.stream.shaping.bands import HOPS_A_FRAME, add_powers, bands_for, colour
from plc.stream.shaping.features import features

MOST_GAIN, MOST_NOISE = 3.0, 1.5
MOST_GUESS = 0.5  # the posterior always has at least half of the blend
EDGE_S = 0.0015  # the change comes in over this long, to leave the posterior's seams whole
_AGREEMENT = 1e-3  # posterior and guess this close in power are right, and are left alone
# How long a fill holds, and then how fast it decays. Longer keeps more of a syllable or a note,
# and drones or swells when it is wrong.
_CHANGING_DECAY_S, _STEADY_DECAY_S = (0.02, 0.06), (0.08, 0.2)
_PACKET_S = 0.02  # the unit in which the networks are told lengths
POSTERIOR, TO_GUESS, NOISE, BACKGROUND = range(4)  # the parts that a fill is mixed from


class Shaper:
    def __init__(self, context: GapContext, history: History) -> None:
        self.context, self._steadiness = context, history.steadiness.value
        self._steady, self._background = history.steadiness.steady, history.background
        time_scale = "steady" if self._steady else "changing"
        self.name = f"{time_scale}_{'bridge' if context.gap else 'outlook'}"
        self.bands = bands = bands_for(context.rate)
        self._back, before = bands.looks_back(context.past)
        self._ahead, gain = self._back[:0], 2 * math.sqrt(bands.size / bands.frame)
        if context.gap:
            self._ahead, after = bands.looks_ahead(context.future)
            self._colours = [colour(before, after, gain * 0.5**0.5)]
        else:
            self._colours = [colour(before, before * 0, gain)]

    def reach(self, stop: int) -> int:
        """How much of an estimate is read to shape it up to `stop`."""
        return -(-stop // self.bands.hop) * self.bands.hop + self.bands.frame - self.bands.hop

    def shape(self, estimate: Estimate, start: int, stop: int) -> np.ndarray:
        """The fill from `start`, a whole number of hops into the gap, to `stop`."""
        bands, context, rate = self.bands, self.context, self.context.rate
        count = (self.reach(stop) - start) // bands.hop
        spectra, within = _analysed(
            context.past,
            estimate.posterior,
            estimate.guess,
            context.future,
            start,
            count,
            bands.window,
            bands.tables,
            bands.places,
        )
        gap_s, first_s = context.gap / rate, (start + bands.hop - bands.frame / 2) / rate
        facts = [self._steadiness, context.lost_share, *estimate.voicing]
        if context.gap:
            future_s = context.future.shape[1] / rate
            facts += [math.log(gap_s / _PACKET_S), min(future_s / _PACKET_S, 1)]
        hop_s = bands.hop / rate
        told = features(within, self._back, self._ahead, first_s, hop_s, gap_s, np.array(facts))
        hold_s, life_s = _STEADY_DECAY_S if self._steady else _CHANGING_DECAY_S
        amounts, decays = _amounts(
            perceptron.run(self.name, told),
            within,
            first_s,
            hop_s,
            gap_s,
            context.lost_before / rate,
            hold_s,
            life_s,
        )
        if decays and len(self._colours) == 1:
            pause = bands.looks_ahead(self._background.audio() / context.scale)[1]
            self._colours.append(colour(pause * 0, pause, 2 * math.sqrt(bands.size / bands.frame)))
        return _synthesised(
            estimate.posterior[:, start:stop],
            spectra,
            amounts,
            self._colours[0],
            self._colours[-1],
            bands.phasors,
            context.position,
            start,
            context.gap,
            EDGE_S * rate,
            bands.window,
            bands.tables,
            bands.places,
        )


@kernel(
    "Tuple((c16[:, :, :, ::1], f8[:, :, ::1]))"
    "(f8[:, ::1], f8[:, :], f8[:, :], f8[:, ::1], i8, i8, f8[::1], f8[:, ::1], f8[::1])"
)
def _analysed(
    past: np.ndarray,
    posterior: np.ndarray,
    guess: np.ndarray,
    future: np.ndarray,
    start: int,
    frames: int,
    window: np.ndarray,
    tables: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra (frames, 2, channels, bins) of the posterior and of the step to the guess, and
    powers (frames, 3, bands) of the posterior, the guess and that step."""
    hop = len(window) // HOPS_A_FRAME
    lead, reach = len(window) - hop, start + frames * hop
    spectra = np.empty((frames, 2, len(past), len(places)), np.complex128)
    powers = np.zeros((frames, 3, int(places[-1]) + 2))
    for channel in range(len(past)):
        x, filled = np.zeros((2, lead + reach)), min(posterior.shape[1], reach)
        copy(past[channel, -lead:], x[0])
        copy(future[channel, : reach - filled], x[0, lead + filled :])
        for t in range(filled):
            x[0, lead + t] = posterior[channel, t]
            x[1, lead + t] = guess[channel, t] - posterior[channel, t]
        for n in range(frames):
            at = start + n * hop
            own = fourier.forward(x[0, at : at + len(window)], window, tables)
            step = fourier.forward(x[1, at : at + len(window)], window, tables)
            add_powers(own, places, powers[n, 0])
            add_powers(step, places, powers[n, 2])
            for f in range(len(places)):
                spectra[n, POSTERIOR, channel, f], spectra[n, TO_GUESS, channel, f] = (
                    own[f],
                    step[f],
                )
                own[f] += step[f]
            add_powers(own, places, powers[n, 1])
    return spectra, powers


@kernel("Tuple((f8[:, :, ::1], b1))(f4[:, ::1], f8[:, :, ::1], f8, f8, f8, f8, f8, f8)")
def _amounts(
    outputs: np.ndarray,
    within: np.ndarray,
    first_s: float,
    hop_s: float,
    gap_s: float,
    lost_s: float,
    hold_s: float,
    life_s: float,
) -> tuple[np.ndarray, bool]:
    """How much of each part to add, (frames, bands, parts), and whether any is background."""
    frames, _, bands = within.shape
    amounts, decays = np.empty((frames, bands, 4)), False
    for n in range(frames):
        own = apart = 0.0
        for band in range(bands):
            own, apart = own + within[n, 0, band], apart + within[n, 2, band]
        doubt = apart / (apart + _AGREEMENT * own + 1e-30)
        centre_s = first_s + n * hop_s
        away_s = min(centre_s + lost_s, gap_s - centre_s if gap_s else np.inf)
        left = np.exp(-max(away_s - hold_s, 0.0) / life_s)
        decays |= left < 1
        for band in range(bands):
            chosen = amounts[n, band]
            for part in range(3):
                chosen[part] = 1 / (1 + np.exp(np.float32(-2) * outputs[part, n * bands + band]))
            gain = left * (1 + doubt * (MOST_GAIN * chosen[POSTERIOR] - 1))
            chosen[POSTERIOR] = gain - 1
            chosen[TO_GUESS] *= gain * MOST_GUESS
            chosen[NOISE] *= left * doubt * MOST_NOISE
            chosen[BACKGROUND] = np.sqrt(1 - left * left)
    return amounts, decays


@kernel(
    "f8[:, ::1](f8[:, :], c16[:, :, :, ::1], f8[:, :, ::1], c16[:, ::1], c16[:, ::1], c16[::1],"
    " i8, i8, i8, f8, f8[::1], f8[:, ::1], f8[::1])"
)
def _synthesised(
    posterior: np.ndarray,
    spectra: np.ndarray,
    amounts: np.ndarray,
    noise: np.ndarray,
    pause: np.ndarray,
    phasors: np.ndarray,
    position: int,
    start: int,
    gap: int,
    edge: float,
    window: np.ndarray,
    tables: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    """The posterior (channels, samples) with the chosen amounts of each part added."""
    frames, hop, bins = len(spectra), len(window) // HOPS_A_FRAME, len(places)
    out, mix = np.empty(posterior.shape), np.empty(bins, np.complex128)
    for channel in range(len(out)):
        change = np.zeros(frames * hop + len(window))
        for n in range(frames):
            # One random phase for all channels, on their own spectra, keeps the stereo image.
            seed = (position + start + n * hop) % 1_000_003
            turns = phasors[seed * seed * 7919 % (len(phasors) - bins) :]
            for f in range(bins):
                band = np.uint32(places[f])
                upper = places[f] - band
                total = 0j
                parts = (
                    spectra[n, POSTERIOR, channel, f],
                    spectra[n, TO_GUESS, channel, f],
                    noise[channel, f] * turns[f],
                    pause[channel, f] * turns[np.uint64(bins - f)],
                )
                for part, value in enumerate(parts):
                    amount = amounts[n, band, part]
                    amount += upper * (amounts[n, band + np.uint32(1), part] - amount)
                    total += complex(amount * value.real, amount * value.imag)
                mix[f] = total
            frame, target = fourier.inverse(mix, tables), change[n * hop :]
            for t in range(len(window)):
                target[t] += frame[t] * window[t]
        change = change[len(window) - hop :]
        for t in range(posterior.shape[1]):
            from_edge = start + t + 0.5
            rise = min((min(from_edge, gap - from_edge) if gap else from_edge) / edge, 1.0)
            out[channel, t] = posterior[channel, t] + rise * rise * (3 - 2 * rise) * change[t]
    return out
