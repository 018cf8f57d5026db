"""Loading C libraries."""

import ctypes
import ctypes.util
from collections.abc import Mapping
from typing import Any

from transports.errors import TransportError

Signatures = Mapping[str, tuple[Any, ...]]  # a function's result type, then its argument types


class MissingLibrary(TransportError):
    """A library cannot be loaded. The message says what to install."""


def find_library(name: str, package: str) -> str:
    found = ctypes.util.find_library(name)
    if found is None:
        raise MissingLibrary(f"lib{name} is not installed; on Debian it is the package {package}")
    return found


def load_library(path: str, signatures: Signatures) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(path)
        for name, (result, *arguments) in signatures.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        raise MissingLibrary(f"cannot load {error}") from error
    return library


def new_state(size_bytes: int) -> ctypes.Array[ctypes.c_double]:
    """Aligned memory for a library's state. Python owns it, so it is measured and freed."""
    return (ctypes.c_double * (size_bytes // 8 + 1))()
