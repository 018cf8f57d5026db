"""Output to a program that may stop reading it."""

import math
import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue

# A reader that takes nothing for this long has stalled.
_STALLED_S = 1.0
_POLL_S = 0.002


class BackgroundWriter:
    """Writes to a descriptor from a thread, so that a reader who stalls holds nobody up.

    A block that cannot be written is passed over, and `failure` then says why.
    """

    def __init__(self, descriptor: int) -> None:
        self.failure: OSError | None = None
        self._blocks: SimpleQueue[bytes | None] = SimpleQueue()
        self.queued_bytes, self._lock = 0, threading.Lock()
        threading.Thread(target=self._write, args=(descriptor,), daemon=True).start()

    def send(self, data: bytes, most_bytes: float = math.inf) -> bool:
        """Whether `data` was taken. It is not while more than `most_bytes` wait for the reader."""
        if self.queued_bytes > most_bytes:
            return False
        with self._lock:
            self.queued_bytes += len(data)
        self._blocks.put(data)
        return True

    def wait(self, most_bytes: int, may_give_up: Callable[[], bool]) -> None:
        """Wait until only `most_bytes` are left, or until the reader stalls and we may give up."""
        moved_s = time.monotonic()
        while (queued := self.queued_bytes) > most_bytes:
            time.sleep(_POLL_S)
            if self.queued_bytes < queued:
                moved_s = time.monotonic()
            elif time.monotonic() - moved_s > _STALLED_S and may_give_up():
                return

    def close(self) -> int:
        """Returns how many blocks the reader has not taken."""
        untaken = self._blocks.qsize() + 1 if self.queued_bytes else 0
        self._blocks.put(None)
        return untaken

    def _write(self, descriptor: int) -> None:
        for block in iter(self._blocks.get, None):
            rest = block
            try:
                while rest:  # unbuffered, as a held lock would abort the exit
                    rest = rest[os.write(descriptor, rest) :]
            except OSError as error:
                self.failure = error
            with self._lock:
                self.queued_bytes -= len(block)
