"""Loops that many kernels share, in forms that the compiler turns into vector code."""

from typing import Any

import numpy as np

from transports.kernels import inner

f32 = np.float32  # a plain number in a float32 loop would make all of it float64
at = np.uint64  # an index that cannot be negative; a check for that would keep a loop scalar
LANES = 8  # a loop of whole multiples of this has no slow scalar tail

_ALL_BUT_SIGN, _FRACTION_BITS, _EXPONENT_BIAS = 2**31 - 1, 23, 127
_ROOT_HALF_BITS = 0x3F3504F3
_LOG_2 = f32(np.log(2))


@inner
def whole_lanes(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Write `source` into the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def copy_reversed(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[at(len(source) - 1 - i)]


@inner
def total(x: np.ndarray) -> float:
    result = x.dtype.type(0)
    for i in range(len(x)):
        result += x[i]
    return result


@inner
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of x and the start of y."""
    result = x.dtype.type(0)
    for i in range(len(x)):
        result += x[i] * y[i]
    return result


@inner
def peak(x: np.ndarray) -> Any:
    """max |x| of float32. Their bits sort as they do, and integers compare faster."""
    top = np.int32(0)
    for i in range(len(x)):
        top = max(top, np.int32(f32(x[i]).view(np.int32) & _ALL_BUT_SIGN))
    return np.int32(top).view(f32)


@inner
def padded(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros with room for `count` values, after which `add_correlation` may stop reading."""
    return np.zeros(whole_lanes(count) + LANES - 1, like.dtype)


@inner
def add_correlation(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """out[t] += sum_k taps[k] x[t + k]. If that reaches past x, then x must be `padded`.

    Eight taps a pass share the loads and stores of `out`.
    """
    whole = len(taps) // LANES * LANES
    for k in range(0, whole, LANES):
        c = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        d = taps[k + 4], taps[k + 5], taps[k + 6], taps[k + 7]
        for t in range(min(len(out), len(x) - k - 7)):
            out[t] += four_taps(c, x, t + k) + four_taps(d, x, t + k + 4)
    for k in range(whole, len(taps)):
        tap = taps[k]
        for t in range(min(len(out), len(x) - k)):
            out[t] += tap * x[at(t + k)]


@inner
def four_taps(c: tuple[float, float, float, float], x: np.ndarray, t: int) -> float:
    return c[0] * x[at(t)] + c[1] * x[at(t + 1)] + c[2] * x[at(t + 2)] + c[3] * x[at(t + 3)]


@inner
def running_sums(x: np.ndarray, width: int) -> np.ndarray:
    """The sums of so many neighbours around each value, with zeros beyond the ends."""
    wide, out = np.zeros(len(x) + width, x.dtype), np.zeros_like(x)
    copy(x, wide[width // 2 :])
    add_correlation(wide, np.ones(width, x.dtype), out)
    return out


@inner
def thinned(x: np.ndarray, step: int) -> np.ndarray:
    """x (channels, samples) at a lower rate: the sums of so many samples at a time."""
    out = np.zeros((len(x), x.shape[1] // step), f32)
    for channel in range(len(x)):
        for k in range(step):
            for t in range(out.shape[1]):
                out[channel, t] += x[channel, at(t * step + k)]
    return out


@inner
def log(x: np.float32) -> np.float32:
    """To six digits, for x > 0. A call of the library's would keep a loop from vectorising."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> _FRACTION_BITS)
    near_one = np.int32(bits - (exponent << _FRACTION_BITS)).view(f32)
    s = (near_one - f32(1)) / (near_one + f32(1))
    return f32(exponent) * _LOG_2 + s * (f32(2) + s * s * (f32(2 / 3) + s * s * f32(0.41)))


@inner
def exp(x: np.float32) -> np.float32:
    """To five digits, and likewise. It saturates beyond 60 either way."""
    x = min(max(x, f32(-60)), f32(60))
    exponent = np.int32(x / _LOG_2 + f32(_EXPONENT_BIAS + 0.5))
    r = x - (f32(exponent) - f32(_EXPONENT_BIAS)) * _LOG_2
    series = f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120)))
    return np.int32(exponent << _FRACTION_BITS).view(f32) * (f32(1) + r + r * r * series)
