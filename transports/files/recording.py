"""An audio file that is written while its audio happens, so that no failure may cost it."""

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from transports.errors import TransportError
from transports.files.atomic import writing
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
        self._unflushed = 0
        self._partial: Path | None
        is_device = replaces and path.exists() and not path.is_file()
        self.path, self._partial = (path, None) if is_device else self._reserve()
        try:
            self._writer = AudioWriter(
                self.path, rate, channels, subtype, into=self._partial or path
            )
        except BaseException:
            if self._partial:
                self._partial.unlink()
            raise

    def write(self, audio: np.ndarray) -> None:
        """After a failure the audio so far is kept too, but it takes no earlier file's place."""
        try:
            self._writer.write(audio)
        except TransportError as error:
            self._replaces = False
            with suppress(TransportError):
                self._writer.close()
            self.close()
            kept = f". The audio so far is in {self.path}" if self._writer.samples else ""
            raise TransportError(f"{error}{kept}") from None
        self._unflushed += len(audio)
        if self._unflushed >= _FLUSH_S * self._writer.sample_rate:
            self._unflushed = 0
            self._writer.flush()

    def close(self) -> None:
        try:
            self._writer.close()
            if self._partial and self._partial.exists():
                with writing(self.path):
                    self._put_in_place(self._partial)
        except TransportError as error:
            raise TransportError(f"{error}; it is kept as {self._partial}") from None

    def _put_in_place(self, partial: Path) -> None:
        if not self._writer.samples:
            partial.unlink()
            return
        with suppress(OSError), partial.open("rb+") as file:
            os.fsync(file.fileno())
        if not self._replaces:
            self.path = next(filter(self._is_ours, self._names()))
        if self.path.exists():
            partial.chmod(self.path.stat().st_mode)
        partial.replace(os.path.realpath(self.path))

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
            if self._replaces or not os.path.lexists(name):
                with writing(name), suppress(FileExistsError):
                    partial = self._partial_of(name)
                    partial.touch(exist_ok=False)
                    return self._wanted if self._replaces else name, partial
        raise AssertionError("the names never run out")
