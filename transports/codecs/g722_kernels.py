"""G.722's fixed-point arithmetic. The tables and the block names are the Recommendation's.

A state is int64 (7, 24): a row for each band, one for the filter bank's delay line, and a quick and
a slow running mean of the two bands. Only `decode` keeps those, and they do not affect its audio.
"""

import numpy as np

from transports.kernels import inner, kernel
from transports.kernels.types import Doubles, Doubles2, Ints2, Octets

LOW, HIGH, FILTER, QUICK_MEAN, SLOW_MEAN = 0, 1, 2, 3, 5
_CODES_A_MEAN = 8  # so that they span 8 and 32 ms
_TAPS = 24
# A band's row starts with what adapts: the logarithm of the quantiser's scale, two poles and six
# zeros. Then come the zeros' six differences, the prediction and its zeros' part, the scale, the
# signs of two partial reconstructions, and the last reconstruction.
LOG_SCALE, A1, A2, B, ADAPTED = 0, 1, 2, 3, 9
D = ADAPTED
S, SZ, SCALE, P1, P2, R1 = range(D + 6, D + 12)

_HALF_FILTER = np.array([3, -11, 12, 32, -210, 951, 3876, -805, 362, -156, 53, -11])
# fmt: off
_LOW_THRESHOLDS = np.array([
    35, 72, 110, 150, 190, 233, 276, 323, 370, 422, 473, 530, 587, 650, 714, 786, 858, 940, 1023,
    1121, 1219, 1339, 1458, 1612, 1765, 1980, 2195, 2557, 2919,
])
_SIX_BIT_SIZES = np.array([
    24808, 21904, 19008, 16704, 14984, 13512, 12280, 11192, 10232, 9360, 8576, 7856, 7192, 6576,
    6000, 5456, 4944, 4464, 4008, 3576, 3168, 2776, 2400, 2032, 1688, 1360, 1040, 728,
])
# fmt: on
SIX_BITS = np.r_[[-136] * 4, -_SIX_BIT_SIZES, _SIX_BIT_SIZES, 432, 136, -432, -136]
_FOUR_BIT_SIZES = np.array([20456, 12896, 8968, 6288, 4240, 2584, 1200])
FOUR_BITS = np.r_[0, -_FOUR_BIT_SIZES, _FOUR_BIT_SIZES, 0]
LOW_GROWTH = np.r_[-60, [3042, 1198, 538, 334, 172, 58, -30] * 2, -60]
TWO_BITS, HIGH_GROWTH = np.array([-7408, -1616, 7408, 1616]), np.array([798, -214, 798, -214])
_HIGH_THRESHOLD, _SHIFTS, _MOST_LOG_SCALES = 564, (8, 10), (18432, 22528)
_POWERS = np.rint(2048 * 2 ** (np.arange(32) / 32)).astype(np.int64)


def new_state() -> np.ndarray:
    state = np.zeros((SLOW_MEAN + 2, _TAPS), np.int64)
    state[LOW, SCALE], state[HIGH, SCALE] = 32, 8
    return state


@inner
def _within(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


@inner
def _predict(band: np.ndarray, difference: int) -> None:
    """UPPOL2, UPPOL1, UPZERO and then the next prediction, from a quantised difference."""
    negative = int(band[SZ] + difference < 0)
    as_last = 1 if negative == band[P1] else -1
    as_before = 1 if negative == band[P2] else -1
    band[P2], band[P1] = band[P1], negative
    pull = -as_last * _within(band[A1], -8191, 8191) >> 5
    band[A2] = _within(pull + 128 * as_before + (band[A2] * 127 >> 7), -12288, 12288)
    room = 15360 - band[A2]
    band[A1] = _within(192 * as_last + (band[A1] * 255 >> 8), -room, room)
    zeros = 0
    for k in range(5, -1, -1):
        nudge = 128 if (band[D + k] < 0) == (difference < 0) else -128
        band[B + k] = (band[B + k] * 255 >> 8) + (nudge if difference else 0)
        band[D + k] = band[D + k - 1] if k else 2 * difference
        zeros += band[B + k] * band[D + k] >> 15
    rebuilt = _within(2 * (band[S] + difference), -32768, 32767)
    poles = (band[A1] * rebuilt >> 15) + (band[A2] * band[R1] >> 15)
    band[SZ], band[R1], band[S] = zeros, rebuilt, _within(zeros + poles, -32768, 32767)


@inner
def _rescale(band: np.ndarray, logarithm: int, which: int) -> None:
    """The limit of LOGSCL and then SCALEL, or their twins for the high band."""
    band[LOG_SCALE] = logarithm = _within(logarithm, 0, _MOST_LOG_SCALES[which])
    band[SCALE] = _POWERS[logarithm >> 6 & 31] << (logarithm >> 11) >> _SHIFTS[which] << 2


@inner
def adapt(state: np.ndarray, code: int | np.int64) -> None:
    low, high, coarse = state[LOW], state[HIGH], code >> 2 & 15
    _predict(low, low[SCALE] * FOUR_BITS[coarse] >> 15)
    _rescale(low, (low[LOG_SCALE] * 127 >> 7) + LOW_GROWTH[coarse], LOW)
    _predict(high, high[SCALE] * TWO_BITS[code >> 6] >> 15)
    _rescale(high, (high[LOG_SCALE] * 127 >> 7) + HIGH_GROWTH[code >> 6], HIGH)


@kernel
def set_adapted(state: Ints2, adapted: Ints2) -> None:
    """Give the bands these scales, poles and zeros, within the limits that keep them stable."""
    for which in range(FILTER):
        band = state[which]
        for field in range(B, ADAPTED):
            band[field] = _within(adapted[which, field], -32768, 32767)
        band[A2] = _within(adapted[which, A2], -12288, 12288)
        band[A1] = _within(adapted[which, A1], band[A2] - 15360, 15360 - band[A2])
        _rescale(band, adapted[which, LOG_SCALE], which)


@inner
def _filter(line: np.ndarray, first: int, second: int) -> tuple[int, int]:
    """Shift two values into the delay line, and return the sums of its odd and its even taps."""
    for k in range(_TAPS - 2):
        line[k] = line[k + 2]
    line[_TAPS - 2], line[_TAPS - 1] = first, second
    odd = even = 0
    for k in range(_TAPS // 2):
        even += line[2 * k] * _HALF_FILTER[k]
        odd += line[2 * k + 1] * _HALF_FILTER[_TAPS // 2 - 1 - k]
    return odd, even


@kernel
def decode(state: Ints2, codes: bytes) -> Doubles2:
    out, low, high = np.empty((2 * len(codes), 1)), state[LOW], state[HIGH]
    for k in range(len(codes)):
        code = np.int64(codes[k])
        bass = _within(low[S] + (low[SCALE] * SIX_BITS[code & 63] >> 15), -16384, 16383)
        treble = _within(high[S] + (high[SCALE] * TWO_BITS[code >> 6] >> 15), -16384, 16383)
        adapt(state, code)
        odd, even = _filter(state[FILTER], bass + treble, bass - treble)
        out[2 * k, 0] = _within(odd >> 11, -32768, 32767) / 32768
        out[2 * k + 1, 0] = _within(even >> 11, -32768, 32767) / 32768
        for which in range(0 if k % _CODES_A_MEAN else FILTER):
            for field in range(ADAPTED):
                now = state[which, field]
                state[QUICK_MEAN + which, field] += now - state[QUICK_MEAN + which, field] >> 3
                state[SLOW_MEAN + which, field] += now - state[SLOW_MEAN + which, field] >> 5
    return out


@inner
def _nearest_code(error: int, scale: int) -> int:
    """QUANTL."""
    size, step = error if error >= 0 else -error - 1, 0
    while step < len(_LOW_THRESHOLDS) and size >= _LOW_THRESHOLDS[step] * scale >> 12:
        step += 1
    return (61 if error >= 0 else 63 if step < 2 else 33) - step


@inner
def errors(state: np.ndarray, first: float, second: float) -> tuple[int, int]:
    """Take two samples into the encoder's filter bank, and return each prediction's error."""
    odd, even = _filter(state[FILTER], _whole(first), _whole(second))
    low, high = (odd + even >> 14) - state[LOW, S], (odd - even >> 14) - state[HIGH, S]
    return _within(low, -32768, 32767), _within(high, -32768, 32767)


@inner
def _whole(sample: float) -> int:
    return int(min(max(np.rint(32768 * sample), -32768), 32767))


@kernel
def encode(state: Ints2, audio: Doubles) -> Octets:
    out = np.empty(len(audio) // 2, np.uint8)
    for k in range(len(out)):
        low, high = errors(state, audio[2 * k], audio[2 * k + 1])
        is_small = (high if high >= 0 else -high - 1) < _HIGH_THRESHOLD * state[HIGH, SCALE] >> 12
        code = _nearest_code(low, state[LOW, SCALE]) | (2 * int(high >= 0) + int(is_small)) << 6
        adapt(state, code)
        out[k] = code
    return out
