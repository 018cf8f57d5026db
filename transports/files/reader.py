"""Reading an audio file block by block, without changing a sample."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile

from transports.errors import TransportError
from transports.files import mp3
from transports.files.atomic import PathLike
from transports.files.formats import BLOCK_SAMPLES, PLAIN_BITS, native_name, reason, stored_places
from transports.files.paths import check_readable
from transports.packet import MAX_RATE_HZ, AudioFormat

_UNKNOWN_SAMPLES = 2**62
_SHORT_DATA = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, and every seek damages an MP3 frame."""

    def seekable(self) -> bool:
        return False


class AudioReader(ExitStack):
    """An audio file with at least one sample. `truncated` says that its header promised more.

    Channels come in WAV's order, whatever the file's type.
    """

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.path = Path(path)
        self._file = self._open()
        self._position = 0
        self.sample_rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.samples: int = self._file.frames
        self.subtype: str = self._file.subtype
        self.format: str = self._file.format
        self.tags: dict[str, str] = self._file.copy_metadata()
        self._places = stored_places(self.format, self.channels)
        self.truncated = _ends_early(self._file.extra_info)
        try:
            # An MP3's length may be a guess, and a FLAC that was written to a pipe has none.
            if self.format == "MP3" or self.samples >= _UNKNOWN_SAMPLES:
                declared, self.samples = self.samples, self._count_samples()
                if self.format == "MP3" and mp3.declares_length(self.path):
                    self.truncated = self.samples < declared
            if self.samples == 0:
                raise TransportError(f"{self.path} is empty: it has a header but no samples")
        except BaseException:
            self.close()
            raise

    def read(self, samples: int) -> np.ndarray:
        """The next float64 (samples, channels), with full scale at 1; fewer at the end."""
        wanted = max(0, min(samples, self.samples - self._position))
        block = self._decode(wanted)
        if len(block) < wanted:
            raise self._damaged("its audio stops before the end that it declares")
        return block[:, self._places] if self._places else block

    def rewind(self) -> None:
        if self.subtype in PLAIN_BITS and self.format != "FLAC":
            self._file.seek(0)
        else:  # a codec gives the same samples only from a fresh decoder
            self.close()
            self._file = self._open()
        self._position = 0

    def notes(self) -> list[str]:
        cut = f"{self.path} ends before its header says; the audio that is there was used"
        return [cut] if self.truncated else []

    def check_limits(self, max_rate_hz: int = MAX_RATE_HZ) -> None:
        """Raise unless the rate and the channels are ones that can be concealed."""
        try:
            AudioFormat(self.sample_rate, self.channels, "f64le").checked(max_rate_hz)
        except TransportError as error:
            raise TransportError(f"{self.path}: {error}") from None

    def _open(self) -> soundfile.SoundFile:
        check_readable(self.path)
        if not self.path.is_file():
            raise TransportError(f"{self.path} is a pipe or device; save its audio to a file first")
        if self.path.stat().st_size == 0:
            raise TransportError(f"{self.path} is empty: it has no bytes")
        try:
            file = _Sequential(native_name(self.path))
            if file.format == "MP3" and not mp3.declares_length(self.path):
                file.close()
                file = _Sequential(self.enter_context(mp3.Overstated(self.path)))
            return self.enter_context(file)
        except (soundfile.LibsndfileError, TypeError) as error:  # TypeError: a name in .raw
            cause = "it has no header" if isinstance(error, TypeError) else reason(error)
            raise TransportError(
                f"cannot read {self.path} as audio ({cause}); convert it to WAV, FLAC, Ogg or MP3"
            ) from error

    def _decode(self, samples: int) -> np.ndarray:
        try:
            block = self._file.read(samples, dtype="float64", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._damaged(reason(error)) from error
        self._position += len(block)
        return block

    def _count_samples(self) -> int:
        while len(self._decode(BLOCK_SAMPLES)):
            pass
        count = self._position
        self.rewind()
        return count

    def _damaged(self, cause: str) -> TransportError:
        at_s = self._position / self.sample_rate
        return TransportError(
            f"{self.path} is damaged at or after {at_s:.2f} s ({cause}); export it again"
        )


def _ends_early(log: str) -> bool:
    """Whether libsndfile's log shows less data than declared. Streams declare 2 GB or more."""
    return "lacks an end-of-stream bit" in log or any(
        int(found) < int(said) < 0x7FF0_0000 for said, found in _SHORT_DATA.findall(log)
    )
