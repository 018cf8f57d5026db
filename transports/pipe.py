"""Headerless PCM: cut into whole samples, and carried on standard input and output."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from transports.codecs import pcm
from transports.errors import TransportError
from transports.packet import AudioFormat

# A reader that takes nothing for this long is not waited for at the end.
_STALLED_S = 1.0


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


class PipeWriter:
    """Writes to standard output from a thread, so that a reader who stalls holds nobody up."""

    def __init__(self) -> None:
        self._descriptor = sys.stdout.fileno()
        self._blocks: deque[bytes] = deque()
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._failure: OSError | None = None
        self._closed = False
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, data: bytes, most_bytes: float) -> bool:
        """Whether `data` was taken. It is not while more than `most_bytes` wait for the reader."""
        with self._changed:
            self._check()
            if self._queued_bytes > most_bytes:
                return False
            self._blocks.append(data)
            self._queued_bytes += len(data)
            self._changed.notify_all()
        return True

    def wait(self, most_bytes: int, may_give_up: Callable[[], bool]) -> None:
        """Wait until only `most_bytes` are left, or until the reader stalls and we may give up."""
        with self._changed:
            moved_s = time.monotonic()
            while self._queued_bytes > most_bytes and self._failure is None:
                if self._changed.wait(_STALLED_S / 10):
                    moved_s = time.monotonic()
                elif time.monotonic() - moved_s > _STALLED_S and may_give_up():
                    return

    def close(self) -> int:
        """Stop, and return how many blocks the reader never took."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._check()
            return len(self._blocks)

    def _check(self) -> None:
        if isinstance(self._failure, BrokenPipeError):
            raise TransportError("the program that read our output has closed the pipe")
        if self._failure is not None:
            raise TransportError(f"cannot write to standard output: {self._failure.strerror}")

    def _write(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._blocks or self._closed)
                if self._closed:
                    return
                data = self._blocks[0]
            try:
                while data:
                    data = data[os.write(self._descriptor, data) :]
            except OSError as error:
                self._failure = error
                return
            with self._changed:
                self._queued_bytes -= len(self._blocks.popleft())
                self._changed.notify_all()
