"""The audio that a demo sends."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from plc.errors import InputError
from transports.files.reader import AudioReader


class Source(NamedTuple):
    """Audio with no end. `read` gives so many samples of it, as (samples, channels)."""

    sample_rate: int
    channels: int
    read: Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Excerpt:
    """A clip that is short enough to hold, with what its listener should know of it."""

    name: str
    audio: np.ndarray  # float32 (samples, 1 or 2)
    sample_rate: int
    subtype: str = "PCM_16"
    notes: tuple[str, ...] = ()

    def looped(self) -> Source:
        position = 0

        def read(size: int) -> np.ndarray:
            nonlocal position
            position += size
            return self.audio[np.arange(position - size, position) % len(self.audio)]

        return Source(self.sample_rate, self.audio.shape[1], read)


def read_excerpt(path: Path, longest_s: float) -> Excerpt:
    with AudioReader(path) as reader:
        reader.check_limits()
        audio = reader.read(max(1, round(longest_s * reader.sample_rate))).astype(np.float32)
    if not np.isfinite(audio).all():
        raise InputError(f"{path} holds NaN or infinity; give clean audio")
    notes = []
    if len(audio) < reader.samples:
        notes.append(f"This is the first {longest_s:g} s of the file.")
    elif reader.truncated:
        notes.append("The file ends before its header says.")
    if reader.channels > 2:
        audio = audio.mean(axis=1, keepdims=True)
        notes.append(f"Its {reader.channels} channels were mixed to mono.")
    return Excerpt(path.name, audio, reader.sample_rate, reader.subtype, tuple(notes))


def looped_file(reader: AudioReader) -> Source:
    def read(size: int) -> np.ndarray:
        block = reader.read(size)
        while len(block) < size:
            reader.rewind()
            block = np.concatenate([block, reader.read(size - len(block))])
        return block

    reader.check_limits()
    return Source(reader.sample_rate, reader.channels, read)
