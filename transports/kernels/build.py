"""Builds every kernel into one extension module. `setup.py` runs this once for each kind of CPU.

python -m transports.kernels.build CPU OUTPUT
"""

import json
import os
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from transports.kernels import built
from transports.kernels.types import parameters

_PACKAGES = ("plc", "transports")


def sources() -> list[str]:
    """The files that hold kernels. A constant that a kernel reads must stand in one of them."""
    paths = (path for package in _PACKAGES for path in (built.ROOT / package).rglob("*.py"))
    marks = (b"\n@kernel", b"\n@inner")
    holding = (path for path in paths if any(mark in path.read_bytes() for mark in marks))
    return sorted(path.relative_to(built.ROOT).as_posix() for path in holding)


def build(cpu: str, output: Path) -> None:
    # numba reads these at its import. Without them, it would shape loops for this machine's CPU.
    os.environ.update(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES="", NUMBA_DISABLE_JIT="0")
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    from numba import types
    from numba.pycc import CC

    from transports.kernels import compiler

    built.is_being_built = True
    for path in sources():
        import_module(path.removesuffix(".py").replace("/", "."))
    checksums = json.dumps({path: built.checksum(path) for path in sources()})

    extension = CC(output.name.partition(".")[0])
    extension.target_cpu = cpu
    extension.output_dir, extension.output_file = str(output.parent), output.name
    extension.export("sources", types.unicode_type())(lambda: checksums)
    for function in compiler.wanted:
        given = types.Tuple([compiler.numba_type(hint) for hint in parameters(function)])
        result = compiler.numba_type(function.__annotations__["return"])
        extension.export(built.name_of(function), result(given))(_entry_to(function))
    extension.compile()


def _entry_to(function: Callable[..., Any]) -> Callable[[tuple], Any]:
    """An exported function cannot have our compiler options, but one that it calls can."""
    return lambda arguments: function(*arguments)


if __name__ == "__main__":
    build(sys.argv[1], Path(sys.argv[2]))
