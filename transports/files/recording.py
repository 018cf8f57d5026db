"""An audio file that is written while its audio happens, so that no failure may cost it."""

import errno
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from transports.errors import TransportError
from transports.files.atomic import write_failure
from transports.files.writer import AudioWriter

PARTIAL = "partial-"
# The header is brought up to date after this much audio, which is what a crash may cost.
_FLUSH_S = 0.15


class Recording:
    """Grows under a name that starts with `PARTIAL` and holds `label`, and is playable there.

    When it is closed it moves to `path`. Unless it `replaces` a file there, `path` becomes the
    first of NAME, NAME.2, NAME.3 and so on that nobody has.
    """

    def __init__(
        self, path: Path, label: str, rate: int, channels: int, subtype: str, replaces: bool
    ) -> None:
        self._wanted, self._label, self._replaces = path, label, replaces
        self._failed, self._unflushed = False, 0
        self._partial: Path | None
        is_device = replaces and path.exists() and not path.is_file()
        self.path, self._partial = (path, None) if is_device else self._reserve()
        try:
            self._writer = AudioWriter(
                self._partial or path, rate, channels, subtype, in_place=True
            )
        except BaseException as error:
            if self._partial:
                self._partial.unlink()
            if not isinstance(error, TransportError):
                raise
            raise self._renamed(error) from None

    def write(self, audio: np.ndarray) -> None:
        try:
            self._writer.write(audio)
            self._unflushed += len(audio)
            if self._unflushed >= _FLUSH_S * self._writer.sample_rate:
                self._unflushed = 0
                self._writer.flush()
        except TransportError as error:
            self._failed = True
            self.close()
            raise TransportError(f"{self._renamed(error)}{self._what_is_kept()}") from None

    def close(self) -> None:
        """After a failure the audio so far is kept too, but it takes no earlier file's place."""
        partial, failed = self._partial, self._failed
        try:
            self._writer.close()
        except TransportError as error:
            self._failed = True
            if not failed:
                raise TransportError(f"{self._renamed(error)}; it is kept as {partial}") from None
        if partial is None or not partial.exists():
            return
        try:
            if not self._writer.samples:
                partial.unlink()
                return
            with suppress(OSError), partial.open("rb+") as file:
                os.fsync(file.fileno())
            if self._failed or not self._replaces:
                self.path = next(name for name in self._names() if self._is_ours(name))
            if self.path.exists():
                partial.chmod(self.path.stat().st_mode)
            partial.replace(os.path.realpath(self.path))
        except OSError as error:
            raise TransportError(
                f"{write_failure(self.path, error)}; it is kept as {partial}"
            ) from None

    def _what_is_kept(self) -> str:
        return f". The audio so far is in {self.path}" if self._writer.samples else ""

    def _renamed(self, error: TransportError) -> TransportError:
        return TransportError(str(error).replace(str(self._partial), str(self.path)))

    def _names(self) -> Iterator[Path]:
        first = self._wanted
        yield first
        for count in itertools.count(2):
            yield first.with_suffix(f".{count}{first.suffix}")

    def _partial_of(self, name: Path) -> Path:
        label = "" if self._label in name.name else f"{self._label}-"
        return Path(os.path.realpath(name)).with_name(f"{PARTIAL}{label}{name.name}")

    def _is_ours(self, name: Path) -> bool:
        partial = self._partial_of(name)
        return not os.path.lexists(name) and (partial == self._partial or not partial.exists())

    def _reserve(self) -> tuple[Path, Path]:
        """Whoever makes a name's partial file has the name, whichever process it is in."""
        for name in self._names():
            partial = self._partial_of(name)
            if os.path.lexists(name) and not self._replaces:
                continue
            try:
                partial.touch(exist_ok=False)
            except FileExistsError:
                continue
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    raise TransportError(
                        f"cannot open {name}: no file descriptor is free; raise `ulimit -n`"
                    ) from None
                raise write_failure(name, error) from None
            return self._wanted if self._replaces else name, partial
        raise AssertionError("the names never run out")
