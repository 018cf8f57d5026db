"""How every sequential kernel is compiled."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, as guards rely on it.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


@cache
def _announce() -> None:
    logging.getLogger("plc").info("compiling the kernels; only the first run waits for this")


def kernel(*signatures: str) -> Callable[[Function], Function]:
    """Compile at import, or load from the disk cache, so that no packet waits for the compiler.

    Write kernels as plain loops: numba takes seconds to compile one array assigned to another.
    """

    def compile_now(function: Function) -> Function:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return function
        try:
            compiled = numba.njit(list(signatures), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # nowhere to write the cache
            compiled = numba.njit(list(signatures), **_OPTIONS)(function)
        if compiled.stats.cache_misses:
            _announce()
        return cast(Function, compiled)

    return compile_now


def inner(function: Function) -> Function:
    """For a function that only kernels call. It is compiled and cached as a part of them."""
    return cast(Function, numba.njit(**_OPTIONS)(function))
