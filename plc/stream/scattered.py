"""The posterior of a short gap among many others, from received samples alone.

Elsewhere the engine takes its earlier fills for the truth. Where they are a few samples apart,
each would build on the last, and their errors would grow without bound.
"""

import numpy as np

from plc.model.vectors import dot
from plc.stream.context import GapContext
from plc.stream.profile import peaked_window
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Floats2, Ints

_NEIGHBOURS, _REACH = 24, 256  # received samples on each side, and how far off they may lie
_PAST_S, _FFT_SIZE = 0.04, 4096  # the past that gives the covariance; at most half the FFT
# Received samples are taken to hold this share of noise, times the gap's length squared. Less is
# more exact, and carries their slope further into a long gap.
_NOISE = 2e-6
# Regular loss cannot tell a low tone from its mirror image. So the spectrum is tilted towards the
# low, by up to this much where all of the past is our own fills.
_TILT = 1 + 0.99 * np.cos(np.linspace(0, np.pi, _FFT_SIZE // 2 + 1))


def covariance(context: GapContext) -> np.ndarray:
    """The past's autocorrelation, 1 at lag 0."""
    past = context.past[:, -min(round(_PAST_S * context.rate), _FFT_SIZE // 2) :]
    frame = past.astype(np.float64) * peaked_window(past.shape[1], 0.7) ** 2
    power = (np.abs(np.fft.rfft(frame, _FFT_SIZE)) ** 2).sum(axis=0)
    lags = np.fft.irfft(power * _TILT**context.lost_share)[: _FFT_SIZE // 2]
    return lags / (lags[0] + 1e-30)


def interpolated(
    lags: np.ndarray, context: GapContext, flags: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """The gap as (channels, samples). `flags` are the ring's, and `later` is as the engine's."""
    lost = flags.take(np.arange(context.position - _REACH, context.position), mode="wrap")
    before = np.flatnonzero(~lost)[-_NEIGHBOURS:] - _REACH
    after = np.flatnonzero(np.isfinite(later[:_REACH]).all(axis=1))[:_NEIGHBOURS]
    ahead = (later[after] - context.offset).T.clip(-context.scale, context.scale) / context.scale
    known = np.ascontiguousarray(np.hstack([context.past[:, before], ahead]))
    return _mean(lags, np.concatenate([before, context.gap + after]), known, context.gap)


@kernel
def _mean(lags: Doubles, times: Ints, known: Doubles2, gap: int) -> Floats2:
    """S[gap, known] inv(S[known, known]) x for x (channels, times), by Cholesky's factor L."""
    count = len(times)
    L, fill = np.zeros((count, count)), np.zeros((len(known), gap))
    for i in range(count):
        for j in range(i + 1):
            rest = lags[times[i] - times[j]] - dot(L[i, :j], L[j])
            L[i, j] = rest / L[j, j] if j < i else np.sqrt(max(rest, 0.0) + _NOISE * gap * gap)
    for channel in range(len(known)):
        x = known[channel].copy()
        for i in range(count):
            x[i] = (x[i] - dot(L[i, :i], x)) / L[i, i]
        for i in range(count - 1, -1, -1):
            x[i] /= L[i, i]
            for j in range(i):
                x[j] -= L[i, j] * x[i]
            for t in range(gap):
                fill[channel, t] += lags[abs(t - times[i])] * x[i]
    return fill.astype(np.float32)
