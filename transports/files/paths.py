"""Checks on the names of inputs and outputs, and the search of a folder."""

import os
from pathlib import Path

from transports.errors import TransportError
from transports.files.atomic import PathLike
from transports.files.formats import FORMATS


def refuse_overwrite(input: PathLike, output: PathLike) -> None:
    """Raise if both name one file, by whatever link."""
    if os.path.exists(input) and os.path.exists(output) and os.path.samefile(input, output):
        raise TransportError(f"the output {output} would overwrite the input; choose another name")


def check_readable(path: Path) -> None:
    if not path.exists():
        raise TransportError(f"{path} does not exist; check the name")
    if path.is_dir():
        raise TransportError(f"{path} is a folder; give a file")
    if not os.access(path, os.R_OK):
        raise TransportError(f"cannot read {path}: permission denied; check its owner and mode")


def find_audio(folder: Path) -> list[Path]:
    """The audio files in and below `folder`, in order, without hidden ones."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in FORMATS
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
