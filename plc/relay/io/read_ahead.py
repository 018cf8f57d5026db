"""Reading what may block, in a thread, so that the caller stays free to stop; and pacing it."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
_AHEAD = 64


class ReadAhead(Generic[T]):
    """Hands on the items of `items`, and raises what reading them raised."""

    def __init__(self, items: Iterator[T]) -> None:
        self.exhausted = False
        self._queue: queue.Queue[tuple[T] | Exception | None] = queue.Queue(_AHEAD)
        self._closed = False
        self._thread = threading.Thread(target=self._feed, args=(items,), daemon=True)
        self._thread.start()

    def next(self, timeout_s: float) -> T | None:
        """The next item, or None if none came in time or `exhausted` is now true."""
        try:
            item = self._queue.get(timeout=max(timeout_s, 0))
        except queue.Empty:
            return None
        if isinstance(item, tuple):
            return item[0]
        self.exhausted = True
        if item is not None:
            raise item
        return None

    def close(self) -> None:
        """Wait for the thread to let go of its file or device. A silent pipe is not waited for."""
        self._closed = True
        while not self._queue.empty():
            self._queue.get()
        self._thread.join(0.3)

    def _feed(self, items: Iterator[T]) -> None:
        try:
            for item in items:
                self._queue.put((item,))
                if self._closed:
                    return
            self._queue.put(None)
        except Exception as error:
            self._queue.put(error)


def pace(
    timed: Iterable[tuple[float, T]],
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], object] = time.sleep,
) -> Iterator[T]:
    """Yield each item at its time, which counts from when the first one is read.

    The deadlines are absolute, so late wakings do not add up.
    """
    start_s = None
    for due_s, item in timed:
        start_s = clock() if start_s is None else start_s
        if (wait_s := start_s + due_s - clock()) > 0:
            sleep(wait_s)
        yield item
