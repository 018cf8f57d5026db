"""Audio files, read and written block by block without changing a sample."""

import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import soundfile

from transports.errors import TransportError
from transports.files import mp3
from transports.files.atomic import PathLike, replacing, write_failure
from transports.packet import AudioFormat

FORMATS = {
    ".aif": "AIFF",
    ".aifc": "AIFF",
    ".aiff": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
    ".flac": "FLAC",
    ".mp3": "MP3",
    ".oga": "OGG",
    ".ogg": "OGG",
    ".opus": "OGG",
    ".rf64": "RF64",
    ".snd": "AU",
    ".sph": "NIST",
    ".w64": "W64",
    ".wav": "WAV",
}
_INTEGER_BITS = {
    "PCM_U8": 8,
    "PCM_S8": 8,
    "ULAW": 16,
    "ALAW": 16,
    "PCM_16": 16,
    "PCM_24": 24,
    "PCM_32": 32,
}
_FLOAT_BITS = {"FLOAT": 32, "DOUBLE": 64}
_LOSSY = {".mp3": "MPEG_LAYER_III", ".oga": "VORBIS", ".ogg": "VORBIS", ".opus": "OPUS"}
# These containers count bytes in 32 bits, and libsndfile lets the count wrap.
_SMALL_FORMATS, _SMALL_FORMAT_BYTES = ("WAV", "WAVEX", "AIFF"), 2**32 - 2**16
# The Vorbis encoder keeps a whole block on the stack.
_BLOCK_SAMPLES = 16_384
_UNKNOWN_SAMPLES = 2**62
_SHORT_DATA = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read of a seekable file, and every seek damages an MP3 frame."""

    def seekable(self) -> bool:
        return False


class AudioReader:
    """An audio file with at least one sample. `truncated` says that its header promised more."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._handles = ExitStack()
        self._file = self._open()
        self._position = 0
        self.sample_rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.samples: int = self._file.frames
        self.subtype: str = self._file.subtype
        self.format: str = self._file.format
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
        return block

    def seek(self, sample: int) -> None:
        """Make `sample` the next to be read."""
        sample = max(0, min(sample, self.samples))
        if self.subtype not in _INTEGER_BITS and self.subtype not in _FLOAT_BITS:
            # Codecs with memory give the same samples only when decoded from the start.
            if sample < self._position:
                self._rewind()
            while self._position < sample:
                self.read(min(_BLOCK_SAMPLES, sample - self._position))
        elif sample not in (self._position, self.samples):
            try:
                self._file.seek(sample)
            except soundfile.LibsndfileError as error:
                raise self._damaged(_reason(error)) from error
        self._position = sample

    def check_limits(self) -> None:
        """Raise unless the rate and the channels are ones that can be concealed."""
        try:
            AudioFormat(self.sample_rate, self.channels, self.subtype).checked()
        except TransportError as error:
            raise TransportError(f"{self.path}: {error}") from None

    def close(self) -> None:
        self._handles.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> soundfile.SoundFile:
        check_readable(self.path)
        if not self.path.is_file():
            raise TransportError(f"{self.path} is a pipe or device; save its audio to a file first")
        if self.path.stat().st_size == 0:
            raise TransportError(f"{self.path} is empty: it has no bytes")
        try:
            file = _Sequential(_native(self.path))
            if file.format == "MP3" and not mp3.declares_length(self.path):
                file.close()
                file = _Sequential(self._handles.enter_context(mp3.Overstated(self.path)))
            return self._handles.enter_context(file)
        except (soundfile.LibsndfileError, TypeError) as error:  # TypeError: a name in .raw
            reason = "it has no header" if isinstance(error, TypeError) else _reason(error)
            raise TransportError(
                f"cannot read {self.path} as audio ({reason}); convert it to WAV, FLAC, Ogg or MP3"
            ) from error

    def _decode(self, samples: int) -> np.ndarray:
        try:
            block = self._file.read(samples, dtype="float64", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._damaged(_reason(error)) from error
        self._position += len(block)
        return block

    def _count_samples(self) -> int:
        while len(self._decode(_BLOCK_SAMPLES)):
            pass
        count = self._position
        self._rewind()
        return count

    def _rewind(self) -> None:
        self.close()
        self._file, self._position = self._open(), 0

    def _damaged(self, reason: str) -> TransportError:
        at_s = self._position / self.sample_rate
        return TransportError(
            f"{self.path} is damaged at or after {at_s:.2f} s ({reason}); export it again"
        )


class AudioWriter:
    """An audio file, of the type that its suffix names, which appears when it is closed.

    `subtype` is a wish, 16-bit by default: where the type cannot hold it, the attribute of that
    name tells what was used. `format` overrides the suffix with one of libsndfile's names.
    """

    def __init__(
        self,
        path: PathLike,
        sample_rate: int,
        channels: int,
        subtype: str | None = None,
        *,
        format: str | None = None,
    ) -> None:
        self.path = Path(path)
        self.sample_rate, self.channels, self.samples = sample_rate, channels, 0
        suffix = self.path.suffix.lower()
        if format is None and suffix not in FORMATS and not self.path.is_dir():
            raise TransportError(
                f"cannot tell the audio type of {self.path}; end its name in .wav, .flac, .aiff, "
                ".au, .caf, .w64, .rf64, .ogg, .opus or .mp3"
            )
        with ExitStack() as stack:
            self._temporary = stack.enter_context(replacing(self.path))
            self.format = format or FORMATS[suffix]
            self.subtype = _nearest_subtype(self.format, suffix, subtype or "PCM_16")
            try:
                self._file = soundfile.SoundFile(
                    _native(self._temporary), "w", sample_rate, channels, self.subtype,
                    format=self.format,
                )  # fmt: skip
            except soundfile.LibsndfileError as error:
                self._check_room()
                raise TransportError(
                    f"cannot write {channels}-channel audio at {sample_rate} Hz to {self.path} "
                    f"({_reason(error)}); write a .wav file"
                ) from error
            stack.push(self._finish)
            self._stack = stack.pop_all()

    def write(self, block: np.ndarray) -> None:
        """Append (samples,) or (samples, channels) of float, with full scale at 1, or of int16."""
        columns = block[:, None] if block.ndim == 1 else block
        if columns.shape[1:] != (self.channels,):
            raise ValueError(f"a block of shape {block.shape} for {self.channels} channels")
        if block.dtype != np.int16 and block.dtype.kind != "f":
            raise ValueError(f"a block of type {block.dtype}; give float or int16")
        self._check_size(self.samples + len(block))
        for start in range(0, len(block), _BLOCK_SAMPLES):
            try:
                self._file.write(_encode(columns[start : start + _BLOCK_SAMPLES], self.subtype))
            except (
                soundfile.LibsndfileError,
                AssertionError,
            ) as error:  # the second: a short write
                self._check_room()
                raise TransportError(f"cannot write {self.path}; check its disk") from error
        self.samples += len(block)

    def close(self) -> None:
        """Put the finished file in place."""
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, trace)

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

    def _check_room(self) -> None:
        """Encoders drop write errors, so ask the disk itself whether it takes one more byte."""
        if not self._temporary.is_file():
            return
        try:
            with self._temporary.open("ab", buffering=0) as file:
                size = file.tell()
                file.write(b"\0")
                file.truncate(size)
        except OSError as error:
            raise write_failure(self.path, error) from error

    def _check_size(self, samples: int) -> None:
        if self.format not in _SMALL_FORMATS:
            return
        bits = (
            8 if self.subtype in ("ULAW", "ALAW") else (_INTEGER_BITS | _FLOAT_BITS)[self.subtype]
        )
        if samples * self.channels * bits // 8 > _SMALL_FORMAT_BYTES:
            raise TransportError(f"{self.path} would pass its type's 4 GB; write .rf64 or .flac")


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


def _native(path: Path) -> str | bytes:
    """The name as libsndfile needs it: soundfile rejects a str that is not valid Unicode."""
    # Absolute, because libsndfile takes the name "-" for standard input.
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def _reason(error: soundfile.LibsndfileError) -> str:
    return str(error.error_string).removeprefix("Error : ").rstrip(". ") or "unknown error"


def _ends_early(log: str) -> bool:
    """Whether libsndfile's log shows less data than declared. Streams declare 2 GB or more."""
    return "lacks an end-of-stream bit" in log or any(
        int(found) < int(said) < 0x7FF0_0000 for said, found in _SHORT_DATA.findall(log)
    )


def _nearest_subtype(container: str, suffix: str, wish: str) -> str:
    if container in ("OGG", "MP3"):
        if suffix in (".ogg", ".oga") and wish == "OPUS":
            return wish
        return _LOSSY.get(suffix) or soundfile.default_subtype(container)
    if wish in ("PCM_U8", "PCM_S8"):
        choices = [wish, "PCM_U8", "PCM_S8"]
    elif wish in _INTEGER_BITS or wish in _FLOAT_BITS:
        wide = (_INTEGER_BITS | _FLOAT_BITS)[wish] > 16
        choices = [wish, "PCM_32", "PCM_24"] if wide else [wish]
    elif wish.startswith(("MPEG", "VORBIS", "OPUS")):
        choices = ["FLOAT", "PCM_24"]
    else:  # other codecs decode to integers, and would lose more if they were applied again
        choices = [f"PCM_{bits}" for bits in (24, 32) if wish.endswith((f"_{bits}", "_20"))]
    return next((name for name in choices if soundfile.check_format(container, name)), "PCM_16")


def _encode(block: np.ndarray, subtype: str) -> np.ndarray:
    """Samples that libsndfile stores as they are: its own conversion wraps, and scales by 32767."""
    audio = block / 32768.0 if block.dtype == np.int16 else block.astype(np.float64)
    if subtype in _FLOAT_BITS:
        return audio
    audio = np.clip(np.nan_to_num(audio), -1.0, 1.0)
    if subtype not in _INTEGER_BITS:
        return audio
    bits = _INTEGER_BITS[subtype]
    scale = 2.0 ** (bits - 1)
    steps = np.minimum(np.rint(audio * scale), scale - 1)
    if subtype in ("ULAW", "ALAW"):
        return np.maximum(steps, 1 - scale).astype(np.int16)
    return (steps * 2.0 ** (32 - bits)).astype(np.int32)
