"""The sliding NMF model of recent frames."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plc.model import fourier, nmf
from plc.model.bridge import SPECTRUM_FLOOR
from plc.model.vectors import at, copy, dot, exp, f32, log, running_sums, total
from plc.stream import ring as rings
from plc.stream.context import Signal, stretch
from plc.stream.dictionary import Dictionary, trusted_change
from plc.stream.profile import Profile
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Flags, Floats, Floats2, Ints

COMPONENTS, FRAMES = 6, 12  # more remember further back, at a cost in proportion
MOST_LOST = 0.6  # a frame with more concealed than this would teach the model its own guesses
_POOLED_BINS = 16  # above a timing's `detail_hz`, the model takes so many bins as one
_FRAMES_AN_ATOM = FRAMES // COMPONENTS
_ACTIVATION_UPDATES = 3  # to fit H to a frame that is being filled
_PARTIAL_BINS = 15  # a partial may have grown or died since it was learnt
# More recall steadies a noisy frame, and blurs a partial that has moved.
_RECALL_SHARE, _WARY_RECALL_SHARE, _WARINESS = f32(0.4), f32(0.6), f32(6)
# A restarted atom takes this much of the mean frame, and every activation this much of its row.
_RESTART_BLUR, _RESTART_ACTIVATION = 0.1, 0.02
_SILENT = 1e-30
_NO_FRAMES = np.zeros(0, np.int64)


class Factors(NamedTuple):
    """P ~ H @ W. Frames take turns in the rows of P and H, and bins are pooled."""

    P: Floats2
    W: Floats2
    H: Floats2
    levels: Doubles  # the mean power of each frame
    stops: Ints  # where each ended in the stream


class Analysis(NamedTuple):
    window: Floats
    tables: Floats2
    detailed: int  # the bins that are not pooled
    weights: Floats  # of each pool


@lru_cache(maxsize=64)
def _analysis_for(profile: Profile) -> Analysis:
    bins = profile.tables.shape[1] + 1
    detailed = min(bins, round(2 * (bins - 1) * profile.timing.detail_hz / profile.rate))
    weights = np.ones(detailed + len(range(detailed, bins, _POOLED_BINS)), f32)
    weights[0] = 0.5  # DC has no mirror
    return Analysis(profile.window, profile.tables, detailed, weights)


class SlidingModel:
    """NMF of the last FRAMES frames, with one warm-started update at a time.

    The Itakura-Saito divergence ignores scale, so each frame of P is held at unit mean, which
    keeps float32 safe at any level. All channels share the model: their powers add.
    """

    def __init__(self, profile: Profile, ring: rings.Ring) -> None:
        self.profile, self.ring = profile, ring
        self._analysis = _analysis_for(profile)
        pools = len(self._analysis.weights)
        shapes = (FRAMES, pools), (COMPONENTS, pools), (FRAMES, COMPONENTS)
        P, W, H = (np.zeros(shape, f32) for shape in shapes)
        self._factors = Factors(P, W, H, np.zeros(FRAMES), np.zeros(FRAMES, np.int64))
        self._learnt = self._fitted = 0  # frames in all, and at the last update of W and H
        remembered = profile.memory // profile.hop
        self._dictionary = Dictionary(COMPONENTS, remembered, pools) if remembered else None

    def __copy__(self) -> "SlidingModel":
        twin = SlidingModel(self.profile, self.ring)
        twin._factors, twin._learnt = Factors(*(x.copy() for x in self._factors)), self._learnt
        twin._fitted = self._fitted
        return twin

    def learn(self, first_stop: int) -> None:
        """Slide on by the frames that end there and at each later hop."""
        profile, ring, factors, before = self.profile, self.ring, self._factors, self._learnt
        stops = (first_stop, ring.end + 1, profile.hop)
        self._learnt = _learn(ring.audio, ring.lost, stops, self._analysis, factors, before)
        if self._dictionary:
            for frame in range(before, self._learnt):
                self._dictionary.add(factors.P[frame % FRAMES], factors.stops[frame % FRAMES])

    def update(self) -> None:
        """One multiplicative update of W and H, if there are new frames."""
        if self._fitted < self._learnt:
            (P, W, H, _, _), self._fitted = self._factors, self._learnt
            frames = slice(self._learnt)
            nmf.update(P[frames], W, H[frames], self._analysis.weights, SPECTRUM_FLOOR, 1, 0)

    def powers(self, x: Signal, reaches: tuple[int, int]) -> np.ndarray:
        """P (frames, bins) of x's one or two frames that end so far past the gap's start."""
        P = np.empty((1 + (reaches[0] != reaches[1]), self.profile.tables.shape[1] + 1), f32)
        _powers(x, reaches, self._analysis, P)
        return P

    def recall(self, P: np.ndarray, wary: bool) -> np.ndarray:
        """The model update for frames that are being filled. Their V takes P's place.

        The past's atoms stay fixed while their activations are fitted. They cannot know a new
        pitch, so V is a geometric mean of what they recall and the frame's own spectrum. When
        `wary`, the recall counts only around the bins where the two are alike.
        """
        if self._learnt and self.profile.settings.nmf:
            _recall(P, self._analysis, self._factors.W, wary)
        return P

    def remember(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`recall` with the long dictionary; and where the frames most like this one ended."""
        if not (self._dictionary and self._learnt and self.profile.settings.nmf):
            return P, _NO_FRAMES
        p, _ = _pooled(P[0], self._analysis)
        recalled, alike = self._dictionary.recall(p, self._factors.W, self._analysis.weights)
        _scale_pools(P[0], trusted_change(p, recalled), self._analysis.detailed)
        return P, alike

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """W (bins, components) and H (components, frames), oldest frame first."""
        _, W, H, levels, _ = self._factors
        order = np.arange(max(0, self._learnt - FRAMES), self._learnt) % FRAMES
        bins, detailed = np.arange(self.profile.tables.shape[1] + 1), self._analysis.detailed
        pools = np.minimum(bins, detailed + (bins - detailed).clip(0) // _POOLED_BINS)
        return W.T[pools].astype(np.float64), H[order].T * levels[order]


@kernel
def _powers(x: Signal, reaches: tuple[int, int], analysis: Analysis, P: Floats2) -> None:
    size = len(analysis.window)
    audio = stretch(x, -size, reaches[1])
    for n in range(len(P)):
        copy(fourier.power(audio, size + reaches[n], analysis.window, analysis.tables), P[n])


@kernel
def _pooled(power: Floats, analysis: Analysis) -> tuple[Floats, float]:
    """The mean of each pool of bins, over the mean of all bins; and the latter."""
    p, mean = np.empty(len(analysis.weights), f32), total(power) / len(power)
    copy(power[: analysis.detailed], p)
    for pool in range(analysis.detailed, len(p)):
        bins = power[analysis.detailed + (pool - analysis.detailed) * _POOLED_BINS :][:_POOLED_BINS]
        p[pool] = total(bins) / f32(len(bins))
    gain = f32(1 / (mean + _SILENT))
    for pool in range(len(p)):
        p[pool] = p[pool] * gain + f32(SPECTRUM_FLOOR)
    return p, mean


@kernel
def _scale_pools(v: Floats, factors: Floats, detailed: int) -> None:
    for f in range(detailed):
        v[f] *= factors[f]
    for f in range(len(v) - detailed):
        v[at(detailed + f)] *= factors[at(detailed + f // _POOLED_BINS)]


@inner
def _even_activation(p: np.ndarray, W: np.ndarray) -> float:
    offered = 0.0
    for k in range(len(W)):
        offered += total(W[k])
    return total(p) / offered


@inner
def _restart_atom(P: np.ndarray, fresh: np.ndarray, H: np.ndarray, frame: int) -> None:
    """Start an atom again from a frame: multiplicative updates cannot grow a new partial."""
    copy(P[frame], fresh)
    for n in range(len(P)):
        for f in range(len(fresh)):
            fresh[f] += f32(_RESTART_BLUR / len(P)) * P[n, f]
        added = _RESTART_ACTIVATION * total(H[n])
        for k in range(H.shape[1]):
            H[n, k] += added
    norm = f32(np.sqrt(2 * dot(fresh, fresh)))
    for f in range(len(fresh)):
        fresh[f] /= norm


@kernel
def _learn(
    held: Floats2,
    lost: Flags,
    stops: tuple[int, int, int],
    analysis: Analysis,
    factors: Factors,
    learnt: int,
) -> int:
    """Each frame takes the place of the oldest, unless it is silent. Returns the new count."""
    P, W, H, levels, ends = factors
    frame = len(analysis.window)
    for stop in range(stops[0], stops[1], stops[2]):
        if rings.lost_share(lost, stop, frame) > MOST_LOST:
            continue
        x = rings.read(held, stop, frame)
        p, level = _pooled(fourier.power(x, frame, analysis.window, analysis.tables), analysis)
        if level < _SILENT:
            continue
        slot, learnt = learnt % FRAMES, learnt + 1
        levels[slot], ends[slot] = level, stop
        copy(p, P[slot])
        turn = learnt // _FRAMES_AN_ATOM % COMPONENTS if learnt % _FRAMES_AN_ATOM == 0 else -1
        for k in range(COMPONENTS):
            if learnt == 1 or k == (slot if learnt <= COMPONENTS else turn):
                _restart_atom(P[:learnt], W[k], H, slot)
        H[slot] = _even_activation(p, W)
    return learnt


@kernel
def _recall(V: Floats2, analysis: Analysis, W: Floats2, wary: bool) -> None:
    """Move each spectrum of V, in place, towards what W recalls of it."""
    pools = W.shape[1]
    P, H = np.empty((len(V), pools), f32), np.empty((len(V), len(W)), f32)
    for n in range(len(V)):
        copy(_pooled(V[n], analysis)[0], P[n])
        H[n] = _even_activation(P[n], W)
    nmf.update(P, W, H, analysis.weights, SPECTRUM_FLOOR, _ACTIVATION_UPDATES, len(W))
    recalled, change = np.empty(pools, f32), np.empty(pools, f32)
    for n in range(len(V)):
        nmf.variance(W, H, n, SPECTRUM_FLOOR, recalled)
        for f in range(pools):
            change[f] = np.sqrt(P[n, f] * recalled[f])
        own_level = running_sums(P[n], _PARTIAL_BINS)
        recalled_level = running_sums(recalled, _PARTIAL_BINS)
        common_level = running_sums(change, _PARTIAL_BINS)
        for f in range(pools):
            likeness = common_level[f] ** 2 / (own_level[f] * recalled_level[f])
            share = _WARY_RECALL_SHARE * exp(_WARINESS * log(likeness)) if wary else _RECALL_SHARE
            change[f] = exp(share * log(recalled[f] * own_level[f] / (recalled_level[f] * P[n, f])))
        _scale_pools(V[n], change, analysis.detailed)
