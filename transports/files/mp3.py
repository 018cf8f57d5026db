"""MP3 files that do not declare their length.

libsndfile guesses it from the first frame's bit rate and stops reading there, which can drop most
of a variable-rate file. Shown a larger file, it reads on to the real end.
"""

import io
import os
from pathlib import Path

from transports.files.metadata import skip_id3

# The highest bit rate of MPEG audio is under 64 times the lowest.
_EXAGGERATION = 64


def declares_length(path: Path) -> bool:
    """Whether the first frame is a Xing or Info header."""
    with path.open("rb") as file:
        skip_id3(file)
        frame = file.read(64)
    return b"Xing" in frame or b"Info" in frame


class Overstated(io.FileIO):
    """A file whose end seems to lie far beyond its bytes. Its last bytes read as zeros."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._size = path.stat().st_size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            return super().seek(self._size * _EXAGGERATION + offset)
        return super().seek(offset, whence)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if self.tell() <= self._size:
            return super().readinto(buffer) or 0
        buffer[:] = bytes(len(buffer))  # where the decoder looks for a closing tag
        return len(buffer)
