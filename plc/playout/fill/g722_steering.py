"""A G.722 encoder whose codes also lead the decoder towards a wanted state."""

import numpy as np

from transports.codecs import g722_kernels as g722
from transports.codecs.g722_kernels import A1, A2, HIGH, LOG_SCALE, LOW, P1, P2, SCALE, SZ, B, D
from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Ints2, Octets

DELAY_SAMPLES = 22  # of the two filter banks
# By band and by code: what is played, what the predictor is given, and how the scale grows.
_PLAYED = np.array([g722.SIX_BITS, np.resize(g722.TWO_BITS, 64)]) / 32768
_DIFFERENCES = np.array([np.repeat(g722.FOUR_BITS, 4), np.resize(g722.TWO_BITS, 64)])
_GROWTHS = np.array([np.repeat(g722.LOW_GROWTH, 4), np.resize(g722.HIGH_GROWTH, 64)])
# Only the state at the end counts, so the pulls grow e-fold in so many codes. A scale moves fast.
_PREDICTOR_CODES, _SCALE_CODES = 120, 10


@kernel
def encode(decoder: Ints2, audio: Doubles, aim: Ints2, pulls: Doubles2) -> Octets:
    """The codes from which `decoder` makes `audio`, but for its last `DELAY_SAMPLES`.

    `pulls` has a row for each band: what the predictor's error costs, and what the scale's does.
    """
    state = decoder.copy()  # both ends adapt alike, so these are the encoder's bands too
    for k in range(0, DELAY_SAMPLES, 2):
        g722.errors(state, audio[k], audio[k + 1])
    ahead = audio[DELAY_SAMPLES:]
    out = np.empty(len(ahead) // 2, np.uint8)
    for k in range(len(out)):
        errors, code = g722.errors(state, ahead[2 * k], ahead[2 * k + 1]), 0
        left = len(out) - 1 - k
        shares = np.exp(-left / _PREDICTOR_CODES), np.exp(-left / _SCALE_CODES)
        for band in (LOW, HIGH):
            now = pulls[band, 0] * shares[0], pulls[band, 1] * shares[1]
            code |= _best_code(band, errors[band], state[band], aim[band], now) << 6 * band
        g722.adapt(state, code)
        out[k] = code
    return out


@inner
def _best_code(
    which: int, error: int, band: np.ndarray, aim: np.ndarray, pulls: tuple[float, float]
) -> int:
    """The code that best trades its own error against the distance that it leaves to `aim`."""
    # A code moves the zeros by its sign, and the poles by that of the partial reconstruction.
    # These are the slopes of the squared distance, for a positive one.
    zeros = 0
    for k in range(6):
        zeros += (band[B + k] - aim[B + k]) * (-128 if band[D + k] < 0 else 128)
    first, second = band[A1] - aim[A1], band[A2] - aim[A2]
    poles = (192 * first - second * min(max(band[A1], -8191), 8191) / 32) * (1 - 2 * band[P1])
    poles += 128 * second * (1 - 2 * band[P2])
    scale, wanted = (band[LOG_SCALE] * 127 >> 7) - aim[LOG_SCALE], error / band[SCALE]
    best, least = 0, np.inf
    for code in range(4, 64) if which == LOW else range(4):
        difference = band[SCALE] * _DIFFERENCES[which, code] >> 15
        moved = np.sign(difference) * zeros + (-poles if band[SZ] + difference < 0 else poles)
        cost = (wanted - _PLAYED[which, code]) ** 2 + pulls[0] * moved
        cost += pulls[1] * (scale + _GROWTHS[which, code]) ** 2
        if cost < least:
            best, least = code, cost
    return best
