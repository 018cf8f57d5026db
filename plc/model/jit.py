"""How every sequential kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, as guards rely on it.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


def kernel(*signatures: str) -> Callable[[Function], Function]:
    """Compile at import, or load from the disk cache, so that no packet waits for the compiler."""

    def compile_now(function: Function) -> Function:
        try:
            compiled = numba.njit(list(signatures), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # nowhere to write the cache
            compiled = numba.njit(list(signatures), **_OPTIONS)(function)
        return cast(Function, compiled)

    return compile_now
