"""Writing an audio file block by block, without changing a sample."""

import io
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

from transports.errors import TransportError
from transports.files import metadata
from transports.files.atomic import PathLike, replacing, writing
from transports.files.formats import (
    BLOCK_SAMPLES,
    FORMATS,
    PLAIN_BITS,
    encode,
    native_name,
    nearest_subtype,
    reason,
    stored_places,
)
from transports.files.reader import AudioReader

# These containers count bytes in 32 bits, and libsndfile lets the count wrap.
_SMALL_FORMATS, SMALL_FORMAT_BYTES = ("WAV", "WAVEX", "AIFF"), 2**32 - 2**16
_UPDATE_HEADER_NOW = 0x1060  # a command of libsndfile's that soundfile does not wrap


class AudioWriter(ExitStack):
    """An audio file, of the type that its suffix names, which appears when it is closed.

    `subtype` is a wish, 16-bit by default: where the type cannot hold it, the attribute of that
    name tells what was used. `format` overrides the suffix with one of libsndfile's names.
    Channels are given in WAV's order, whatever the file's type.

    With `into`, the audio goes straight to that file, where a failure leaves what was written.
    """

    def __init__(
        self,
        path: PathLike,
        sample_rate: int,
        channels: int,
        subtype: str | None = None,
        *,
        format: str | None = None,
        into: Path | None = None,
    ) -> None:
        super().__init__()
        self.path = Path(path)
        self.sample_rate, self.channels, self.samples = sample_rate, channels, 0
        self.notes: list[str] = []
        suffix = self.path.suffix.lower()
        if format is None and suffix not in FORMATS and not self.path.is_dir():
            raise TransportError(
                f"cannot tell the audio type of {self.path}; end its name in .wav, .flac, .aiff, "
                ".au, .caf, .w64, .rf64, .ogg, .opus or .mp3"
            )
        with ExitStack() as stack:
            self._temporary = into or stack.enter_context(replacing(self.path))
            self.format = format or FORMATS[suffix]
            self.subtype = nearest_subtype(self.format, suffix, subtype or "PCM_16")
            self._places = stored_places(self.format, channels)
            self._metadata: metadata.Metadata | None = None
            self._checksum: int | None = None  # of the samples, where metadata could harm them
            try:
                self._file = soundfile.SoundFile(
                    native_name(self._temporary), "w", sample_rate, channels, self.subtype,
                    format=self.format,
                )  # fmt: skip
            except soundfile.LibsndfileError as error:
                self._check_room()
                raise TransportError(
                    f"cannot write {channels}-channel audio at {sample_rate} Hz to {self.path} "
                    f"({reason(error)}); write a .wav file"
                ) from error
            stack.push(self._finish)
            self.push(stack.pop_all())

    @classmethod
    def like(cls, path: PathLike, source: AudioReader) -> Self:
        """A writer with the format and metadata of `source`. Its `notes` say what it must drop."""
        suffix = Path(path).suffix.lower()
        same = suffix == source.path.suffix.lower() and source.format not in ("MP3", "OGG")
        wave = suffix == ".wav" and source.format in ("WAVEX", "RF64", "W64")
        container = source.format if same or wave else None
        found = metadata.read(source.path)
        writer = cls(path, source.sample_rate, source.channels, source.subtype, format=container)
        if writer._temporary.is_file() and writer.subtype in PLAIN_BITS:
            writer._checksum = 0
        if found.fits(writer.format) and writer._temporary.is_file():
            writer._metadata, dropped = found, found.unusable
        else:
            refused = [name for name, text in source.tags.items() if not writer._tag(name, text)]
            dropped = [*found.names(), *found.unusable] or refused
        if names := ", ".join(dropped):
            writer.notes.append(f"{path} cannot hold this metadata of {source.path}: {names}")
        return writer

    def write(self, block: np.ndarray) -> None:
        """Append (samples,) or (samples, channels) of float, with full scale at 1, or of int16."""
        if block.dtype != np.int16 and block.dtype.kind != "f":
            raise ValueError(f"a block of type {block.dtype}; give float or int16")
        self._check_size(self.samples + len(block))
        if self._places:
            block = block[:, np.argsort(self._places)]
        for start in range(0, len(block), BLOCK_SAMPLES):
            stored = encode(block[start : start + BLOCK_SAMPLES], self.subtype)
            if self._checksum is not None:
                self._checksum = zlib.crc32(self._as_read(stored), self._checksum)
            try:
                self._file.write(stored)
            except (soundfile.LibsndfileError, AssertionError) as error:  # or a short write
                self._check_room()
                raise TransportError(f"cannot write {self.path}; check its disk") from error
        self.samples += len(block)

    def flush(self) -> None:
        """Bring the header up to date, so that the file would open if the process were killed."""
        soundfile._snd.sf_command(self._file._file, _UPDATE_HEADER_NOW, soundfile._ffi.NULL, 0)

    def _finish(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is not None:
            with suppress(soundfile.LibsndfileError):
                self._file.close()
            return
        try:
            self._file.close()
        except soundfile.LibsndfileError as error:
            raise TransportError(f"cannot finish {self.path}; check its disk") from error
        self._check_room()
        if self._metadata is not None:
            with writing(self.path):
                self._metadata.add_to(self._temporary)
        if self._checksum is not None and self._read_back() != self._checksum:
            raise TransportError(
                f"{self.path} is not written, as the input's metadata would spoil its audio; "
                "export the input again without metadata"
            )

    def _as_read(self, stored: np.ndarray) -> bytes:
        """What a reader should get for these samples, from a file that holds nothing else."""
        bare = io.BytesIO()
        with soundfile.SoundFile(bare, "w+", 1, self.channels, self.subtype, format="RAW") as file:
            file.write(stored)
            file.seek(0)
            return file.read(len(stored)).tobytes()

    def _read_back(self) -> int | None:
        checksum = 0
        with suppress(TransportError), AudioReader(self._temporary) as reader:
            for start in range(0, self.samples, BLOCK_SAMPLES):
                block = reader.read(min(BLOCK_SAMPLES, self.samples - start))
                checksum = zlib.crc32(block.tobytes(), checksum)
            # libsndfile counts the byte that pads an 8-bit AIFF as a sample.
            return checksum if reader.samples <= self.samples + 1 else None
        return None

    def _tag(self, name: str, text: str) -> bool:
        """Set one of the plain tags that libsndfile knows, such as the title, if the type can."""
        try:
            setattr(self._file, name, text)
        except soundfile.LibsndfileError:
            return False
        return True

    def _check_room(self) -> None:
        """Encoders drop write errors, so ask the disk itself whether it takes one more byte."""
        if self._temporary.is_file():
            with writing(self.path), self._temporary.open("ab", buffering=0) as file:
                size = file.tell()
                file.write(b"\0")
                file.truncate(size)

    def _check_size(self, samples: int) -> None:
        if self.format not in _SMALL_FORMATS:
            return
        bits = 8 if self.subtype in ("ULAW", "ALAW") else PLAIN_BITS[self.subtype]
        if samples * self.channels * bits // 8 > SMALL_FORMAT_BYTES:
            raise TransportError(f"{self.path} would pass its type's 4 GB; write .rf64 or .flac")
