"""Headerless PCM: cut into whole samples, and read from standard input."""

import os
from collections.abc import Iterator

from transports.codecs import pcm
from transports.packet import AudioFormat


class Unpacker:
    """Turns bytes, cut anywhere, into whole samples."""

    def __init__(self, form: AudioFormat) -> None:
        self._rest = b""
        self.sample_bytes = form.channels * pcm.SAMPLE_BYTES[form.encoding]

    def feed(self, data: bytes) -> bytes:
        data = self._rest + data
        whole = len(data) - len(data) % self.sample_bytes
        self._rest = data[whole:]
        return data[:whole]

    def restart(self) -> None:
        """Forget a part of a sample, which would shift every byte of the next sender."""
        self._rest = b""


def read_stdin(size_bytes: int) -> Iterator[bytes]:
    """Pieces of `size_bytes`; the last may be short."""
    while True:
        data = b""
        # Not sys.stdin: its lock, held by a waiting thread, would abort the interpreter's exit.
        while len(data) < size_bytes and (part := os.read(0, size_bytes - len(data))):
            data += part
        if data:
            yield data
        if len(data) < size_bytes:
            return
