"""Writing a file so that it appears whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from transports.errors import TransportError

PathLike = str | os.PathLike[str]
_unfinished: set[Path] = set()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file, with `path`'s suffix, that replaces `path` on success.

    A symbolic link is followed. A device or a pipe cannot be replaced, and is yielded itself.
    """
    given = Path(path)
    if given.is_dir():
        raise TransportError(f"{given} is a folder; give a file name")
    if given.exists() and not given.is_file():
        yield given
        return
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise TransportError(f"cannot write {given}: its folder does not exist; create it first")
    if target.exists() and not os.access(target, os.W_OK):
        raise TransportError(f"cannot write {given}: it is read-only; choose another name")
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{given.suffix[:16]}")
    _unfinished.add(temporary)
    try:
        with writing(given):
            temporary.touch(exist_ok=False)
            if target.exists():
                shutil.copymode(target, temporary)
        yield temporary
        with writing(given):
            # Without this, a power cut after the rename could leave an empty file.
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
    finally:
        if temporary.exists():
            temporary.unlink()
        _unfinished.discard(temporary)


def remove_unfinished() -> None:
    """For a process that is about to exit without unwinding."""
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` by `text` in UTF-8."""
    with replacing(path) as temporary, writing(path):
        temporary.write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn an error of the system's into one that names `path` and the cure."""
    try:
        yield
    except OSError as error:
        is_crowded = error.errno in (errno.EMFILE, errno.ENFILE)
        cure = "raise `ulimit -n`" if is_crowded else "make room or choose another place"
        raise TransportError(f"cannot write {path}: {error.strerror or error}; {cure}") from error


def check_writable(path: PathLike) -> None:
    """Raise now what `replacing(path)` would, before long work is spent on the content."""

    class Rehearsal(Exception):
        pass

    with suppress(Rehearsal), replacing(path):
        raise Rehearsal
