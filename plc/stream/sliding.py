"""The sliding NMF model of recent frames."""

import numpy as np
from scipy import fft

from plc.model import nmf
from plc.model.bridge import SPECTRUM_FLOOR
from plc.model.jit import kernel
from plc.stream.profile import Profile

COMPONENTS, FRAMES = 6, 12  # more remember further back, at a cost in proportion
_FRAMES_AN_ATOM = FRAMES // COMPONENTS
_POOLED_BINS = 16  # above the profile's detail, this many bins are modelled as one
_ACTIVATION_UPDATES = 3  # to fit H to a frame that is being filled
_PARTIAL_BINS = 7  # to each side; a partial may have grown or died since it was learnt
# More recall steadies a noisy frame, and blurs a partial that has moved.
_RECALL_SHARE, _WARY_RECALL_SHARE, _WARINESS = 0.4, 0.6, 6
# A restarted atom takes this much of the mean frame, and every activation this much of its row.
_RESTART_BLUR, _RESTART_ACTIVATION = 0.1, 0.02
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
        self._edges = np.r_[:detailed, detailed:bins:_POOLED_BINS, bins].astype(np.int64)
        self._widths = np.diff(self._edges)
        self._weights = np.ones(len(self._widths), np.float32)
        self._weights[0] = 0.5
        self._P = np.zeros((FRAMES, len(self._widths)), np.float32)
        self._W = np.zeros((COMPONENTS, len(self._widths)), np.float32)
        self._H = np.zeros((FRAMES, COMPONENTS), np.float32)
        self._levels = np.zeros(FRAMES)
        self._learnt = 0

    def learn(self, frame: np.ndarray) -> None:
        """Slide on by one (channels, frame) stretch of audio."""
        power, level = self._power(frame)
        if level < _SILENT:
            return
        slot = self._learnt % FRAMES
        self._P[slot], self._levels[slot] = _pooled(power, self._edges), level
        self._learnt += 1
        held = min(self._learnt, FRAMES)
        P, H = self._P[:held], self._H[:held]
        if self._learnt == 1:
            self._W[:] = P[0]
        if self._learnt <= COMPONENTS:
            _restart_atom(P, self._W, H, slot, slot)
        elif self._learnt % _FRAMES_AN_ATOM == 0:
            _restart_atom(P, self._W, H, slot, self._learnt // _FRAMES_AN_ATOM % COMPONENTS)
        H[slot] = _even_activations(P[slot], self._W)
        nmf.update(P, self._W, H, self._weights, SPECTRUM_FLOOR, 1, 0)

    def own_variance(self, frame: np.ndarray) -> np.ndarray:
        """The frame's own power spectrum, (bins,) at unit mean: v without the model."""
        return self._power(frame)[0]

    def variance(self, frame: np.ndarray, wary: bool) -> np.ndarray:
        """The model update for a frame that is being filled: its v, (bins,).

        The past's atoms stay fixed while their activations are fitted. They cannot know a new
        pitch, so v is a geometric mean of what they recall and the frame's own spectrum. When
        `wary`, the recall counts only around the bins where the two are alike.
        """
        own = self.own_variance(frame)
        if not self._learnt:
            return own
        ratio, share = _recall(_pooled(own, self._edges), self._W, self._weights, wary)
        return own * (ratio**share).repeat(self._widths)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """W (bins, components) and H (components, frames), oldest frame first."""
        order = np.arange(max(0, self._learnt - FRAMES), self._learnt) % FRAMES
        W = np.repeat(self._W, self._widths, axis=1).T.astype(np.float64)
        return W, self._H[order].T * self._levels[order]

    def _power(self, frame: np.ndarray) -> tuple[np.ndarray, float]:
        """The frame's power spectrum at unit mean, and the mean that it had."""
        windowed, peak = _windowed(frame, self.profile.window, self.profile.fft_size)
        power, mean = _unit_power(fft.rfft(windowed))
        return power, mean * peak * peak


# Each step below is a few passes over a short array, where numpy's overhead would cost the most.


@kernel("Tuple((f4[:, ::1], f8))(f8[:, :], f8[::1], i8)")
def _windowed(frame: np.ndarray, window: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """The frame over its peak, windowed and padded, and that peak."""
    out, peak = np.zeros((len(frame), size), np.float32), _SILENT
    for channel in range(len(frame)):
        for t in range(len(window)):
            peak = max(peak, abs(frame[channel, t]))
    for channel in range(len(frame)):
        for t in range(len(window)):
            out[channel, t] = frame[channel, t] * window[t] / peak
    return out, peak


@kernel("Tuple((f4[::1], f8))(c8[:, ::1])")
def _unit_power(spectra: np.ndarray) -> tuple[np.ndarray, float]:
    power = np.zeros(spectra.shape[1], np.float32)
    for channel in range(len(spectra)):
        for f in range(len(power)):
            power[f] += spectra[channel, f].real ** 2 + spectra[channel, f].imag ** 2
    mean = power.sum() / len(power)
    for f in range(len(power)):
        power[f] /= np.float32(mean + _SILENT)
    return power, mean


@kernel("f4[::1](f4[::1], i8[::1])")
def _pooled(power: np.ndarray, edges: np.ndarray) -> np.ndarray:
    p = np.empty(len(edges) - 1, np.float32)
    for pool in range(len(p)):
        total = 0.0
        for f in range(edges[pool], edges[pool + 1]):
            total += power[f]
        p[pool] = total / (edges[pool + 1] - edges[pool]) + SPECTRUM_FLOOR
    return p


@kernel("f4[::1](f4[::1], f4[:, ::1])")
def _even_activations(p: np.ndarray, W: np.ndarray) -> np.ndarray:
    return np.full(len(W), p.sum() / W.sum(), np.float32)


@kernel("void(f4[:, ::1], f4[:, ::1], f4[:, ::1], i8, i8)")
def _restart_atom(P: np.ndarray, W: np.ndarray, H: np.ndarray, frame: int, atom: int) -> None:
    """Start an atom again from a frame: multiplicative updates cannot grow a new partial."""
    fresh = W[atom]
    for f in range(len(fresh)):
        fresh[f] = P[frame, f]
    for n in range(len(P)):
        for f in range(len(fresh)):
            fresh[f] += np.float32(_RESTART_BLUR / len(P)) * P[n, f]
        H[n] += _RESTART_ACTIVATION * H[n].sum()
    fresh /= np.sqrt(2 * np.sum(fresh * fresh))


@kernel("UniTuple(f4[::1], 2)(f4[::1], f4[:, ::1], f4[::1], b1)")
def _recall(
    p: np.ndarray, W: np.ndarray, weights: np.ndarray, wary: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, what W recalls of the power p as a ratio to p, and the share that it earns."""
    h = _even_activations(p, W).reshape(1, -1)
    nmf.update(p.reshape(1, -1), W, h, weights, SPECTRUM_FLOOR, _ACTIVATION_UPDATES, len(W))
    recalled = np.empty_like(p)
    nmf.variance(W, h[0], SPECTRUM_FLOOR, recalled)
    ratio, share = np.empty_like(p), np.full(len(p), _RECALL_SHARE, np.float32)
    own_level = recalled_level = common_level = 0.0
    for f in range(-_PARTIAL_BINS, len(p)):
        for edge, sign in ((f + _PARTIAL_BINS, 1.0), (f - _PARTIAL_BINS - 1, -1.0)):
            if 0 <= edge < len(p):
                own_level += sign * p[edge]
                recalled_level += sign * recalled[edge]
                common_level += sign * np.sqrt(p[edge] * recalled[edge])
        if f >= 0:
            ratio[f] = recalled[f] * own_level / (recalled_level * p[f])
            if wary:
                likeness = common_level * common_level / (own_level * recalled_level)
                share[f] = _WARY_RECALL_SHARE * likeness**_WARINESS
    return ratio, share
