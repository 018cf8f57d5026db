"""Loading C libraries."""

import ctypes
import ctypes.util
import sys
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from transports.errors import TransportError

Signatures = Mapping[str, tuple[Any, ...]]  # a function's result type, then its argument types
# Homebrew on Apple silicon and on Intel, and MacPorts. The loader searches only the second.
_MAC_PREFIXES = ("/opt/homebrew", "/usr/local", "/opt/local")


class MissingLibrary(TransportError):
    """A library cannot be loaded. The message says what to install."""


def find_library(name: str, package: str) -> str:
    """`package` is Debian's name for it."""
    # Windows has only the PATH, and builds there differ in their names.
    names = (name, f"lib{name}", f"lib{name}-0") if sys.platform == "win32" else (name,)
    brewed = (Path(prefix, "lib", f"lib{name}.dylib") for prefix in _MAC_PREFIXES)
    places = chain(map(ctypes.util.find_library, names), map(str, filter(Path.is_file, brewed)))
    if (found := next(filter(None, places), None)) is None:
        raise MissingLibrary(
            f"lib{name} is not installed; it is the package {package} on Debian and {name} in "
            f"Homebrew, and on Windows {name}.dll must be on the PATH"
        )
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
