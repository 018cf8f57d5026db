"""The annotations of kernels. An array is C-contiguous, and a digit gives its axes if over one.

Beside arrays, a kernel takes int, float, bool, bytes, and tuples or named tuples of all those.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np


class Array(NamedTuple):
    dtype: str | None  # None stands for the kernel's precision
    axes: int


Floats = Annotated[np.ndarray, Array("f4", 1)]
Floats2 = Annotated[np.ndarray, Array("f4", 2)]
Floats3 = Annotated[np.ndarray, Array("f4", 3)]
Floats4 = Annotated[np.ndarray, Array("f4", 4)]
Doubles = Annotated[np.ndarray, Array("f8", 1)]
Doubles2 = Annotated[np.ndarray, Array("f8", 2)]
Doubles3 = Annotated[np.ndarray, Array("f8", 3)]
Ints = Annotated[np.ndarray, Array("i8", 1)]
Ints2 = Annotated[np.ndarray, Array("i8", 2)]
Flags = Annotated[np.ndarray, Array("?", 1)]
Octets = Annotated[np.ndarray, Array("u1", 1)]
# A kernel whose first argument is one of these is built in both precisions.
Reals = Annotated[np.ndarray, Array(None, 1)]
Reals2 = Annotated[np.ndarray, Array(None, 2)]

_SCALARS: dict[type, Any] = {
    int: int | np.integer,
    float: float | int | np.floating | np.integer,
    bool: bool | np.bool_,
    bytes: bytes,
}


@cache
def parameters(function: Callable[..., Any]) -> list[Any]:
    return [hint for name, hint in function.__annotations__.items() if name != "return"]


def precisions(function: Callable[..., Any]) -> tuple[str, ...]:
    return ("f4", "f8") if parameters(function)[0] in (Reals, Reals2) else ("f8",)


def array_of(hint: Any) -> Array | None:
    return hint.__metadata__[0] if get_origin(hint) is Annotated else None


def members_of(hint: Any) -> list[Any]:
    """Those of a tuple or a named tuple."""
    return list(get_args(hint) or hint.__annotations__.values())


def check_arguments(function: Callable[..., Any], precision: str, arguments: tuple) -> None:
    for place, (value, hint) in enumerate(zip(arguments, parameters(function), strict=True)):
        if not _checker(hint, precision)(value):
            raise TypeError(f"argument {place} of {function.__name__} is not {hint}: {value!r}")


@cache
def _checker(hint: Any, precision: str) -> Callable[[Any], bool]:
    if hint in _SCALARS:
        return lambda value: isinstance(value, _SCALARS[hint])
    if array := array_of(hint):
        wanted = (np.dtype(array.dtype or precision), array.axes, True)
        return lambda value: (value.dtype, value.ndim, value.flags.carray) == wanted
    checkers = [_checker(member, precision) for member in members_of(hint)]
    return lambda value: all(fits(each) for fits, each in zip(checkers, value, strict=True))
