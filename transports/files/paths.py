"""Checks on the names of inputs and outputs."""

import os
from collections.abc import Iterable
from itertools import product
from pathlib import Path

from transports.errors import TransportError
from transports.files.atomic import PathLike


def refuse_to_overwrite(
    inputs: Iterable[PathLike | None], outputs: Iterable[PathLike | None]
) -> None:
    """Raise if an output and an input name one file, by whatever link. None names no file."""
    for source, output in product(filter(None, inputs), filter(None, outputs)):
        if os.path.exists(source) and os.path.exists(output) and os.path.samefile(source, output):
            raise TransportError(
                f"the output {output} would overwrite the input; choose another name"
            )


def check_readable(path: Path) -> None:
    if not path.exists():
        raise TransportError(f"{path} does not exist; check the name")
    if path.is_dir():
        raise TransportError(f"{path} is a folder; give a file")
    if not os.access(path, os.R_OK):
        raise TransportError(f"cannot read {path}: permission denied; check its owner and mode")
