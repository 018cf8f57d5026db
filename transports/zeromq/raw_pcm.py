"""PCM with no header, as pipes, ffmpeg and GNU Radio carry it."""

import os
import sys
from collections.abc import Iterator

import numpy as np

from transports.codecs import pcm
from transports.errors import TransportError
from transports.packet import AudioFormat


class Unpacker:
    """Turns bytes, cut anywhere, into samples."""

    def __init__(self, form: AudioFormat) -> None:
        self._form = form
        self._rest = b""
        self.sample_bytes = form.channels * pcm.SAMPLE_BYTES[form.encoding]

    def feed(self, data: bytes) -> np.ndarray:
        data = self._rest + data
        whole = len(data) - len(data) % self.sample_bytes
        self._rest = data[whole:]
        return pcm.decode(data[:whole], self._form.encoding, self._form.channels)

    def restart(self) -> None:
        """Forget a part of a sample, which would shift every byte of the next sender."""
        self._rest = b""


def read_stdin(form: AudioFormat, samples: int) -> Iterator[np.ndarray]:
    """Blocks of `samples`; the last may be short."""
    unpacker = Unpacker(form)
    size = samples * unpacker.sample_bytes
    while True:
        data = b""
        # Not sys.stdin: its lock, held by a waiting thread, would abort the interpreter's exit.
        while len(data) < size and (part := os.read(0, size - len(data))):
            data += part
        if len(block := unpacker.feed(data)):
            yield block
        if len(data) < size:
            return


def write_stdout(data: bytes) -> None:
    try:
        while data:
            data = data[os.write(sys.stdout.fileno(), data) :]
    except BrokenPipeError:
        raise TransportError("the program that read our output has closed the pipe") from None
