"""Hands kernels to numba: for the build, or to be compiled on first use where there is no build."""

import logging
from collections.abc import Callable
from functools import cache, wraps
from typing import Annotated, Any, get_args, get_origin

import numba
import numpy as np
from numba import types
from numba.extending import overload

from transports.kernels import built
from transports.kernels.types import members_of, parameters

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, as guards rely on it.
_OPTIONS: Any = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}
_SCALARS = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    bytes: numba.typeof(b""),
    None: types.none,
}

wanted: list[Callable[..., Any]] = []  # the kernels that have been imported
_compiled: dict[Callable[..., Any], Any] = {}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def entry(*arguments: Any) -> Any:
        if function not in _compiled:
            compile_wanted()
        return _compiled[function](*arguments)

    wanted.append(function)
    name = function if built.is_being_built else entry
    inner(name, function)
    return name


def compile_wanted() -> None:
    """All at once, or from numba's cache, so that a stream waits only at its start."""
    for function in wanted:
        if function not in _compiled:
            _compiled[function] = _compile(function)


def inner(name: Callable[..., Any], function: Callable[..., Any]) -> None:
    """Have compiled code run `function` where it calls `name`."""
    overload(name, jit_options=_OPTIONS, strict=False)(lambda *arguments: function)


def numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is Annotated:
        _, dtype, axes = get_args(hint)
        return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")
    members = [numba_type(member) for member in members_of(hint)]
    return types.BaseTuple.from_types(members, None if get_origin(hint) is tuple else hint)


def _compile(function: Callable[..., Any]) -> Any:
    signatures = [tuple(numba_type(hint) for hint in parameters(function))]
    try:
        compiled = numba.njit(signatures, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # nowhere to write the cache
        compiled = numba.njit(signatures, **_OPTIONS)(function)
    if compiled is not function and compiled.stats.cache_misses:
        _announce()
    return compiled


@cache
def _announce() -> None:
    logging.getLogger("plc").warning(
        "nmf-plc is compiling its kernels, which takes about a minute, as the install did not "
        "build them or their source has changed; install gcc and g++, and then nmf-plc again"
    )
