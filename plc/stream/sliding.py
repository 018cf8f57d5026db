"""The sliding NMF model of recent frames."""

import numpy as np
from scipy import fft
from scipy.ndimage import correlate1d

from plc.model import nmf
from plc.model.bridge import SPECTRUM_FLOOR
from plc.model.frames import squared
from plc.stream.profile import Profile

COMPONENTS, FRAMES = 6, 12  # more remember further back, at a cost in proportion
_POOLED_BINS = 16  # above the profile's detail, this many bins are modelled as one
_ACTIVATION_UPDATES = 3  # to fit H to a frame that is being filled
# About one partial wide: each may have grown or died since it was learnt.
_LOCAL_MEAN = np.full(15, 1 / 15)
# More recall steadies a noisy frame, and blurs a partial that has moved.
_RECALL_SHARE, _WARY_RECALL_SHARE, _WARINESS = 0.4, 0.6, 6
_SILENT = 1e-30


class SlidingModel:
    """P ~ H @ W over the last FRAMES frames, with one warm-started update a frame.

    The Itakura-Saito divergence ignores scale, so each frame of P is held at unit mean, which
    keeps float32 safe at any level. All channels share the model: their powers add.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        bins = profile.fft_size // 2 + 1
        detailed = min(bins, round(profile.timing.detail_hz * profile.fft_size / profile.rate))
        self._starts = np.r_[:detailed, detailed:bins:_POOLED_BINS]
        self._widths = np.diff(self._starts, append=bins)
        self._per_bin = (1 / self._widths).astype(np.float32)
        self._weights = np.ones(len(self._starts), np.float32)
        self._weights[0] = 0.5
        self._window = profile.window.astype(np.float32)
        self._P = np.zeros((FRAMES, len(self._starts)), np.float32)
        self._W = np.zeros((COMPONENTS, len(self._starts)), np.float32)
        self._H = np.zeros((FRAMES, COMPONENTS), np.float32)
        self._levels = np.zeros(FRAMES)
        self._learnt = 0

    def learn(self, frame: np.ndarray) -> None:
        """Slide on by one (channels, frame) stretch of audio."""
        peak = np.abs(frame).max()
        if peak < _SILENT:
            return
        power = self._power(frame / peak)
        level = power.mean()
        p = self._pooled(power / level)
        slot = self._learnt % FRAMES
        self._P[slot], self._levels[slot] = p, level * peak**2
        self._learnt += 1
        held = min(self._learnt, FRAMES)
        if self._learnt <= COMPONENTS or self._learnt % (FRAMES // COMPONENTS) == 0:
            self._restart_atom(p, held)
        self._H[slot] = self._even_activations(p)
        nmf.update(self._P[:held], self._W, self._H[:held], self._weights, SPECTRUM_FLOOR, 1, 0)

    def own_variance(self, frame: np.ndarray) -> np.ndarray:
        """The frame's own power spectrum, (bins,) at unit mean: v without the model."""
        power = self._power(frame / (np.abs(frame).max() + _SILENT))
        return power / (power.mean() + np.float32(_SILENT))

    def variance(self, frame: np.ndarray, wary: bool) -> np.ndarray:
        """The model update for a frame that is being filled: its v, (bins,).

        The past's atoms stay fixed while their activations are fitted. They cannot know a new
        pitch, so v is a geometric mean of what they recall and the frame's own spectrum. When
        `wary`, the recall counts only around the bins where the two are alike.
        """
        own = self.own_variance(frame)
        if not self._learnt:
            return own
        p = self._pooled(own)
        h = self._even_activations(p)[None]
        nmf.update(
            p[None], self._W, h, self._weights, SPECTRUM_FLOOR, _ACTIVATION_UPDATES, COMPONENTS
        )
        recalled = np.empty_like(p)
        nmf.variance(self._W, h[0], SPECTRUM_FLOOR, recalled)
        own_level, recalled_level, common = (
            correlate1d(x, _LOCAL_MEAN) for x in (p, recalled, np.sqrt(p * recalled))
        )
        share = np.float32(_RECALL_SHARE)
        if wary:
            share = _WARY_RECALL_SHARE * (common**2 / (own_level * recalled_level)) ** _WARINESS
        towards_recall = (recalled * own_level / (recalled_level * p)) ** share
        return own * np.repeat(towards_recall, self._widths)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """W (bins, components) and H (components, frames), oldest frame first."""
        order = np.arange(max(0, self._learnt - FRAMES), self._learnt) % FRAMES
        W = np.repeat(self._W, self._widths, axis=1).T.astype(np.float64)
        return W, self._H[order].T * self._levels[order]

    def _power(self, frame: np.ndarray) -> np.ndarray:
        windowed = frame.astype(np.float32) * self._window
        return squared(fft.rfft(windowed, self.profile.fft_size)).sum(axis=0)

    def _pooled(self, power: np.ndarray) -> np.ndarray:
        return np.add.reduceat(power, self._starts) * self._per_bin + np.float32(SPECTRUM_FLOOR)

    def _even_activations(self, p: np.ndarray) -> np.ndarray:
        return np.full(COMPONENTS, p.sum() / self._W.sum(), np.float32)

    def _restart_atom(self, p: np.ndarray, held: int) -> None:
        """Start the oldest atom again from p: multiplicative updates cannot grow a new partial."""
        atom = p + 0.1 * self._P[:held].mean(axis=0)
        atom /= np.sqrt(2 * np.square(atom).sum())
        if self._learnt == 1:
            self._W[:] = atom
        turn = (
            self._learnt if self._learnt <= COMPONENTS else self._learnt // (FRAMES // COMPONENTS)
        )
        self._W[turn % COMPONENTS] = atom
        self._H[:held] += 0.02 * self._H[:held].sum(axis=1, keepdims=True)
