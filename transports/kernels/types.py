"""The annotations of kernels. An array is C-contiguous, and a digit gives its axes if over one.

Beside arrays, a kernel takes int, float, bool, bytes, and tuples or named tuples of all those.
"""

from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin

import numpy as np

Floats = Annotated[np.ndarray, "f4", 1]
Floats2 = Annotated[np.ndarray, "f4", 2]
Floats3 = Annotated[np.ndarray, "f4", 3]
Floats4 = Annotated[np.ndarray, "f4", 4]
Doubles = Annotated[np.ndarray, "f8", 1]
Doubles2 = Annotated[np.ndarray, "f8", 2]
Doubles3 = Annotated[np.ndarray, "f8", 3]
Ints = Annotated[np.ndarray, "i8", 1]
Ints2 = Annotated[np.ndarray, "i8", 2]
Flags = Annotated[np.ndarray, "?", 1]
Octets = Annotated[np.ndarray, "u1", 1]

_SCALARS: dict[type, Any] = {
    int: int | np.integer,
    float: float | int | np.floating | np.integer,
    bool: bool | np.bool_,
    bytes: bytes,
}


def parameters(function: Callable[..., Any]) -> list[Any]:
    return [hint for name, hint in function.__annotations__.items() if name != "return"]


def members_of(hint: Any) -> list[Any]:
    """Those of a tuple or a named tuple."""
    return list(get_args(hint) or hint.__annotations__.values())


def checking(function: Callable[..., Any], entry: Callable[[tuple], Any]) -> Callable[[tuple], Any]:
    """The kernel's `entry`, which then refuses arguments that its annotations do not describe."""
    checkers = [_checker(hint) for hint in parameters(function)]

    def checked(arguments: tuple) -> Any:
        for place, (fits, value) in enumerate(zip(checkers, arguments, strict=True)):
            if not fits(value):
                raise TypeError(f"argument {place} of {function.__name__} does not fit: {value!r}")
        return entry(arguments)

    return checked


def _checker(hint: Any) -> Callable[[Any], bool]:
    if hint in _SCALARS:
        return lambda value: isinstance(value, _SCALARS[hint])
    if get_origin(hint) is Annotated:
        _, dtype, axes = get_args(hint)
        wanted = (np.dtype(dtype), axes, True)
        return lambda value: (value.dtype, value.ndim, value.flags.carray) == wanted
    checkers = [_checker(member) for member in members_of(hint)]
    return lambda value: all(fits(each) for fits, each in zip(checkers, value, strict=True))
