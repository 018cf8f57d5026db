"""Audio files: the names that the rest of the project uses."""

from transports.files.formats import FORMATS
from transports.files.paths import check_readable, find_audio, refuse_overwrite
from transports.files.reader import AudioReader
from transports.files.writer import AudioWriter

__all__ = [
    "FORMATS",
    "AudioReader",
    "AudioWriter",
    "check_readable",
    "find_audio",
    "refuse_overwrite",
]
