"""The sliding NMF model of recent frames."""

import numpy as np

from plc.model import fourier, nmf
from plc.model.bridge import SPECTRUM_FLOOR
from plc.model.jit import inner, kernel
from plc.stream.dictionary import Dictionary, trusted_change
from plc.stream.profile import Profile

COMPONENTS, FRAMES = 6, 12  # more remember further back, at a cost in proportion
_FRAMES_AN_ATOM = FRAMES // COMPONENTS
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
        pools = len(profile.pool_weights)
        self._P = np.zeros((FRAMES, pools), np.float32)
        self._W = np.zeros((COMPONENTS, pools), np.float32)
        self._H = np.zeros((FRAMES, COMPONENTS), np.float32)
        self._levels = np.zeros(FRAMES)
        self._learnt = 0
        self._dictionary: Dictionary | None = None

    def __copy__(self) -> "SlidingModel":
        twin = SlidingModel(self.profile)
        twin._P[:], twin._W[:], twin._H[:] = self._P, self._W, self._H
        twin._levels[:], twin._learnt = self._levels, self._learnt
        return twin

    def learn(self, frames: dict[int, np.ndarray]) -> None:
        """Slide on by some (channels, frame) stretches, and update the factors once.

        Each stretch's key is the position at which it ends.
        """
        profile, factors = self.profile, (self._P, self._W, self._H, self._levels)
        for stop, frame in frames.items():
            learnt = self._learnt
            self._learnt = _take(self.own_variance(frame), profile.pools, *factors, learnt)
            if profile.memory and self._learnt > learnt:
                size = (COMPONENTS, profile.memory // profile.hop, self._P.shape[1])
                self._dictionary = self._dictionary or Dictionary(*size)
                self._dictionary.add(self._P[learnt % FRAMES], stop)
        if frames and self._learnt:
            P, H = self._P[: self._learnt], self._H[: self._learnt]
            nmf.update(P, self._W, H, self.profile.pool_weights, SPECTRUM_FLOOR, 1, 0)

    def own_variance(self, frame: np.ndarray) -> np.ndarray:
        """The frame's own power spectrum, (bins,): v without the model."""
        return fourier.power(frame, self.profile.window, self.profile.tables)

    def variance(self, frame: np.ndarray, wary: bool) -> np.ndarray:
        """The model update for a frame that is being filled: its v, (bins,).

        The past's atoms stay fixed while their activations are fitted. They cannot know a new
        pitch, so v is a geometric mean of what they recall and the frame's own spectrum. When
        `wary`, the recall counts only around the bins where the two are alike.
        """
        v = self.own_variance(frame)
        if self._learnt:
            _recall(v, self.profile.pools, self._W, self.profile.pool_weights, wary)
        return v

    def remember(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`variance` with the long dictionary; and where the frames most like this one ended."""
        v, profile = self.own_variance(frame), self.profile
        if not self._dictionary:
            return v, np.zeros(0, np.int64)
        p, _ = _pooled(v, profile.pools)
        recalled, alike = self._dictionary.recall(p, self._W, profile.pool_weights)
        return v * np.repeat(trusted_change(p, recalled), np.diff(profile.pools)), alike

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """W (bins, components) and H (components, frames), oldest frame first."""
        order = np.arange(max(0, self._learnt - FRAMES), self._learnt) % FRAMES
        W = np.repeat(self._W, np.diff(self.profile.pools), axis=1).T.astype(np.float64)
        return W, self._H[order].T * self._levels[order]


@kernel("Tuple((f4[::1], f8))(f8[::1], i8[::1])")
def _pooled(power: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of each pool of bins, over the mean of all bins; and the latter."""
    p, mean = np.empty(len(edges) - 1, np.float32), 0.0
    for f in range(len(power)):
        mean += power[f]
    mean /= len(power)
    for pool in range(len(p)):
        total = 0.0
        for f in range(edges[pool], edges[pool + 1]):
            total += power[np.uint64(f)]
        p[pool] = total / ((edges[pool + 1] - edges[pool]) * (mean + _SILENT)) + SPECTRUM_FLOOR
    return p, mean


@inner
def _even_activation(p: np.ndarray, W: np.ndarray) -> float:
    wanted = offered = np.float32(0)
    for f in range(len(p)):
        wanted += p[f]
    for k in range(len(W)):
        for f in range(len(p)):
            offered += W[k, f]
    return float(wanted / offered)


@inner
def _restart_atom(P: np.ndarray, fresh: np.ndarray, H: np.ndarray, frame: int) -> None:
    """Start an atom again from a frame: multiplicative updates cannot grow a new partial."""
    for f in range(len(fresh)):
        fresh[f] = P[frame, f]
    for n in range(len(P)):
        for f in range(len(fresh)):
            fresh[f] += np.float32(_RESTART_BLUR / len(P)) * P[n, f]
        total = 0.0
        for k in range(H.shape[1]):
            total += H[n, k]
        for k in range(H.shape[1]):
            H[n, k] += _RESTART_ACTIVATION * total
    squares = np.float32(0)
    for f in range(len(fresh)):
        squares += 2 * fresh[f] * fresh[f]
    for f in range(len(fresh)):
        fresh[f] /= np.float32(np.sqrt(squares))


@kernel("i8(f8[::1], i8[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f8[::1], i8)")
def _take(
    power: np.ndarray,
    pools: np.ndarray,
    P: np.ndarray,
    W: np.ndarray,
    H: np.ndarray,
    levels: np.ndarray,
    learnt: int,
) -> int:
    """Put a frame in the place of the oldest, unless it is silent. Returns the new count."""
    p, level = _pooled(power, pools)
    if level < _SILENT:
        return learnt
    slot, learnt = learnt % FRAMES, learnt + 1
    levels[slot] = level
    for f in range(len(p)):
        P[slot, f] = p[f]
    for k in range(COMPONENTS):
        its_turn = learnt % _FRAMES_AN_ATOM == 0 and learnt // _FRAMES_AN_ATOM % COMPONENTS == k
        if learnt == 1 or (k == slot if learnt <= COMPONENTS else its_turn):
            _restart_atom(P[:learnt], W[k], H, slot)
    H[slot] = _even_activation(p, W)
    return learnt


@kernel("void(f8[::1], i8[::1], f4[:, ::1], f4[::1], b1)")
def _recall(
    v: np.ndarray, pools: np.ndarray, W: np.ndarray, weights: np.ndarray, wary: bool
) -> None:
    """Move the spectrum v, in place, towards what W recalls of it."""
    p, _ = _pooled(v, pools)
    h, recalled = np.empty((1, len(W)), np.float32), np.empty_like(p)
    h[0] = _even_activation(p, W)
    nmf.update(p.reshape(1, -1), W, h, weights, SPECTRUM_FLOOR, _ACTIVATION_UPDATES, len(W))
    nmf.variance(W, h[0], SPECTRUM_FLOOR, recalled)
    own_level = recalled_level = common_level = 0.0
    for f in range(-_PARTIAL_BINS, len(p)):
        for edge, sign in ((f + _PARTIAL_BINS, 1.0), (f - _PARTIAL_BINS - 1, -1.0)):
            if 0 <= edge < len(p):
                own_level += sign * p[edge]
                recalled_level += sign * recalled[edge]
                common_level += sign * np.sqrt(p[edge] * recalled[edge])
        if f >= 0:
            likeness = common_level * common_level / (own_level * recalled_level)
            share = _WARY_RECALL_SHARE * likeness**_WARINESS if wary else _RECALL_SHARE
            ratio = np.float32(recalled[f] * own_level / (recalled_level * p[f]))
            change = ratio ** np.float32(share)
            for place in range(pools[f], pools[f + 1]):
                v[np.uint64(place)] *= change
