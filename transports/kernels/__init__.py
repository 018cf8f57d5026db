"""The one way in which sequential code is compiled.

A kernel is a Python function in numba's subset, whose annotations give its types. The install
builds all kernels into one extension module for each kind of CPU, so a stream waits for no
compiler and does not import numba. Without that module, numba compiles them on first use.

Write kernels as plain loops: numba takes seconds to compile one array assigned to another.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from transports.kernels import built
from transports.kernels.types import checking

Function = TypeVar("Function", bound=Callable[..., Any])

# Built kernels trust their arguments, so the tests have them checked.
_CHECKED = bool(os.environ.get("PLC_CHECK_KERNELS"))


def kernel(function: Function) -> Function:
    """For a function that Python calls, by position. Other kernels may call it with any types."""
    if not built.module():
        from transports.kernels import compiler

        return cast(Function, compiler.kernel(function))
    entry = getattr(built.module(), built.name_of(function), None)
    if entry is None:
        raise ImportError(f"{function.__module__} has new kernels; install nmf-plc again")
    entry = checking(function, entry) if _CHECKED else entry
    return cast(Function, wraps(function)(lambda *arguments: entry(arguments)))


def inner(function: Function) -> Function:
    """For a function that only kernels call. It is compiled for the types that they give it."""
    if not built.module():
        from transports.kernels import compiler

        compiler.inner(function, function)
    return function


def prepare() -> None:
    """Where there is no build, compile the kernels that are imported now, and not at a packet."""
    if not built.module():
        from transports.kernels import compiler

        compiler.compile_wanted()
