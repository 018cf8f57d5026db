"""The caller's audio arrays: what is accepted, and the way to float64 and back."""

import numbers

import numpy as np

from plc.errors import InputError

MIN_RATE_HZ, MAX_RATE_HZ = 8_000, 96_000
MAX_CHANNELS = 8
_INT16_SCALE = 32768.0
_TYPES = (np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.int16))


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int in [low, high], or an error that names it."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low <= number <= high and number.is_integer():
            return int(number)
    raise InputError(f"{name} is {value!r}; give a whole number from {low} to {high}")


def check_rate(sample_rate: object) -> int:
    return whole_number("sample_rate", sample_rate, MIN_RATE_HZ, MAX_RATE_HZ)


def check_audio(audio: object, name: str = "audio") -> np.ndarray:
    """`audio` as an array of (samples,) or (samples, channels) in a supported type."""
    array = np.asarray(audio)
    if array.dtype not in _TYPES:
        raise InputError(f"{name} has type {array.dtype}; convert it to float32, float64 or int16")
    if array.ndim not in (1, 2) or (array.ndim == 2 and not 1 <= array.shape[1] <= MAX_CHANNELS):
        raise InputError(
            f"{name} has shape {array.shape}; give (samples,) or (samples, channels) with 1 to "
            f"{MAX_CHANNELS} channels, and transpose it if channels come first"
        )
    return array


def check_flags(flags: object, count: int, name: str, unit: str) -> np.ndarray:
    """`flags` as `count` booleans, one a `unit`."""
    array = np.asarray(flags)
    if array.shape != (count,):
        raise InputError(f"{name} has shape {array.shape}; give one flag a {unit}, {count} in all")
    if array.dtype != bool and (array.dtype.kind not in "iuf" or not np.isin(array, (0, 1)).all()):
        raise InputError(f"{name} holds values other than 0 and 1; give true or 1 for lost")
    return array.astype(bool, copy=False)


def to_float(audio: np.ndarray) -> np.ndarray:
    """A float64 (samples, channels) copy, with full scale at 1."""
    columns = audio[:, None] if audio.ndim == 1 else audio
    floats = columns.astype(np.float64, "C")
    if audio.dtype.kind == "i":
        floats *= 1 / _INT16_SCALE
    return floats


def from_float(audio: np.ndarray, dtype: np.dtype, ndim: int) -> np.ndarray:
    """The inverse of `to_float`, as a new array."""
    if dtype.kind == "i":
        whole = np.rint(audio * _INT16_SCALE)
        audio = np.minimum(np.maximum(whole, -_INT16_SCALE), _INT16_SCALE - 1)
    return (audio[:, 0] if ndim == 1 else audio).astype(dtype)
