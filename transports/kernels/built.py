"""Finds the extension module that the install built, if it suits this CPU and this source."""

import json
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
BASELINE, AVX2 = "_baseline", "_avx2"

is_being_built = False  # then an earlier build must not stand in for the source


def name_of(function: Callable[..., Any]) -> str:
    """What a kernel is called in the extension module."""
    return f"{function.__module__}.{function.__name__}".replace(".", "_")


def checksum(path: str) -> int:
    return zlib.crc32((ROOT / path).read_bytes())


@cache
def module() -> ModuleType | None:
    if is_being_built:
        return None
    for name in (AVX2, BASELINE) if _has_avx2() else (BASELINE,):
        try:
            found = import_module(f"{__package__}.{name}")
            sources = json.loads(found.sources())
            if all(checksum(path) == value for path, value in sources.items()):
                return found
        except (ImportError, FileNotFoundError):
            continue
    return None


def _has_avx2() -> bool:
    """numpy has asked the CPU and the system. Since 2.4 it names whole levels of x86."""
    extensions: Any = np.show_config(mode="dicts")["SIMD Extensions"]
    found = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return "X86_V3" in found or {"AVX2", "FMA3"} <= found
