"""G.722's fixed-point arithmetic. The tables and the block names are the Recommendation's.

A state is int64 (3, 24): a row for each band, and one for the filter bank's delay line.
"""

import numpy as np

from transports.kernels import inner, kernel
from transports.kernels.types import Doubles2, Ints, Ints2, Octets

LOW, HIGH, FILTER = range(3)
_TAPS = 24
# In a band's row: the prediction and its zeros' part, the quantiser's scale and its logarithm, two
# poles, the signs of two partial reconstructions, the last reconstruction, six zeros and their
# six differences.
_S, _SZ, _SCALE, LOG_SCALE, _A1, _A2, _P1, _P2, _R1, _B = range(10)
_D = _B + 6
_WEIGHTS = (_A1, _A2, *range(_B, _D))
_ADAPTED = [LOG_SCALE, *_WEIGHTS]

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
_SIX_BITS = np.r_[[-136] * 4, -_SIX_BIT_SIZES, _SIX_BIT_SIZES, 432, 136, -432, -136]
_FOUR_BIT_SIZES = np.array([20456, 12896, 8968, 6288, 4240, 2584, 1200])
_FOUR_BITS = np.r_[0, -_FOUR_BIT_SIZES, _FOUR_BIT_SIZES, 0]
_LOW_GROWTH = np.r_[-60, [3042, 1198, 538, 334, 172, 58, -30] * 2, -60]
_TWO_BITS, _HIGH_GROWTH = np.array([-7408, -1616, 7408, 1616]), np.array([798, -214, 798, -214])
_HIGH_THRESHOLD, _SHIFTS = 564, (8, 10)
_POWERS = np.rint(2048 * 2 ** (np.arange(32) / 32)).astype(np.int64)


def new_state() -> np.ndarray:
    state = np.zeros((3, _TAPS), np.int64)
    state[LOW, _SCALE], state[HIGH, _SCALE] = 32, 8
    return state


@inner
def _within(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


@inner
def _predict(band: np.ndarray, difference: int) -> None:
    """UPPOL2, UPPOL1, UPZERO and then the next prediction, from a quantised difference."""
    negative = int(band[_SZ] + difference < 0)
    as_last = 1 if negative == band[_P1] else -1
    as_before = 1 if negative == band[_P2] else -1
    band[_P2], band[_P1] = band[_P1], negative
    pull = -as_last * _within(band[_A1], -8191, 8191) >> 5
    band[_A2] = _within(pull + 128 * as_before + (band[_A2] * 127 >> 7), -12288, 12288)
    room = 15360 - band[_A2]
    band[_A1] = _within(192 * as_last + (band[_A1] * 255 >> 8), -room, room)
    zeros = 0
    for k in range(5, -1, -1):
        nudge = 128 if (band[_D + k] < 0) == (difference < 0) else -128
        band[_B + k] = (band[_B + k] * 255 >> 8) + (nudge if difference else 0)
        band[_D + k] = band[_D + k - 1] if k else 2 * difference
        zeros += band[_B + k] * band[_D + k] >> 15
    rebuilt = _within(2 * (band[_S] + difference), -32768, 32767)
    poles = (band[_A1] * rebuilt >> 15) + (band[_A2] * band[_R1] >> 15)
    band[_SZ], band[_R1], band[_S] = zeros, rebuilt, _within(zeros + poles, -32768, 32767)


@inner
def _scale(logarithm: int, shift: int) -> int:
    return _POWERS[logarithm >> 6 & 31] << (logarithm >> 11) >> shift << 2


@inner
def _rescale(band: np.ndarray, growth: int, most: int, shift: int) -> None:
    """LOGSCL and SCALEL, or their twins for the high band."""
    band[LOG_SCALE] = _within((band[LOG_SCALE] * 127 >> 7) + growth, 0, most)
    band[_SCALE] = _scale(band[LOG_SCALE], shift)


@inner
def _adapt(state: np.ndarray, code: int) -> None:
    low, high, coarse = state[LOW], state[HIGH], code >> 2 & 15
    _predict(low, low[_SCALE] * _FOUR_BITS[coarse] >> 15)
    _rescale(low, _LOW_GROWTH[coarse], 18432, _SHIFTS[LOW])
    _predict(high, high[_SCALE] * _TWO_BITS[code >> 6] >> 15)
    _rescale(high, _HIGH_GROWTH[code >> 6], 22528, _SHIFTS[HIGH])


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
def decode(state: Ints2, codes: Ints) -> Ints:
    out, low, high = np.empty(2 * len(codes), np.int64), state[LOW], state[HIGH]
    for k in range(len(codes)):
        code = codes[k]
        bass = _within(low[_S] + (low[_SCALE] * _SIX_BITS[code & 63] >> 15), -16384, 16383)
        treble = _within(high[_S] + (high[_SCALE] * _TWO_BITS[code >> 6] >> 15), -16384, 16383)
        _adapt(state, code)
        odd, even = _filter(state[FILTER], bass + treble, bass - treble)
        out[2 * k] = _within(odd >> 11, -32768, 32767)
        out[2 * k + 1] = _within(even >> 11, -32768, 32767)
    return out


@inner
def _nearest_code(error: int, scale: int) -> int:
    """QUANTL."""
    size, step = error if error >= 0 else -error - 1, 0
    while step < len(_LOW_THRESHOLDS) and size >= _LOW_THRESHOLDS[step] * scale >> 12:
        step += 1
    return (61 if error >= 0 else 63 if step < 2 else 33) - step


@inner
def _steering_code(error: int, low: np.ndarray, aim: np.ndarray, pull: float) -> int:
    """The low band's code that best trades its own error against the predictor's way to `aim`."""
    trial, best, least = low.copy(), 0, np.inf
    for code in range(4, 64):
        miss = (error - (low[_SCALE] * _SIX_BITS[code] >> 15)) / low[_SCALE]
        if code % 4 == 0:  # only the top four bits move the predictor
            for field in range(_TAPS):
                trial[field] = low[field]
            _predict(trial, low[_SCALE] * _FOUR_BITS[code >> 2] >> 15)
        cost = miss * miss
        for field in _WEIGHTS:
            cost += pull * (trial[field] - aim[field]) ** 2
        if cost < least:
            best, least = code, cost
    return best


@kernel
def encode(state: Ints2, values: Ints, aim: Ints2, pull: float) -> Octets:
    """With a `pull` of 0 this is the standard's encoder. More leads the state towards `aim`."""
    out, low, high = np.empty(len(values) // 2, np.uint8), state[LOW], state[HIGH]
    for k in range(len(out)):
        odd, even = _filter(state[FILTER], values[2 * k], values[2 * k + 1])
        error = _within((odd + even >> 14) - low[_S], -32768, 32767)
        if pull:
            code = _steering_code(error, low, aim[LOW], pull)
        else:
            code = _nearest_code(error, low[_SCALE])
        error = _within((odd - even >> 14) - high[_S], -32768, 32767)
        is_small = (error if error >= 0 else -error - 1) < _HIGH_THRESHOLD * high[_SCALE] >> 12
        code |= (2 * int(error >= 0) + int(is_small)) << 6
        _adapt(state, code)
        out[k] = code
    return out


@kernel
def mean_adaptation(state: Ints2, codes: Ints) -> Doubles2:
    """The mean of `state` while `codes` move it on."""
    total = np.zeros((3, _TAPS))
    for code in codes:
        _adapt(state, code)
        for band in range(FILTER):
            for field in range(_D):
                total[band, field] += state[band, field] / len(codes)
    return total


def adapted_like(state: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A copy of `state` with the scales and the predictors of `other`."""
    mixed = state.copy()
    mixed[:FILTER, _ADAPTED] = other[:FILTER, _ADAPTED]
    for band in (LOW, HIGH):
        mixed[band, _SCALE] = _scale(mixed[band, LOG_SCALE], _SHIFTS[band])
    return mixed
