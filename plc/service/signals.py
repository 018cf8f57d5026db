"""What Ctrl-C, SIGTERM and a closed terminal do to a command."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def _handled(handlers: dict[int, Any]) -> Iterator[None]:
    """Only the main thread gets signals, and only it may say what they do."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handlers[number]) for number in handlers if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def terminate_as_interrupt() -> AbstractContextManager[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that partial files are removed."""
    return _handled({signal.SIGTERM: signal.default_int_handler})


@contextmanager
def stop_on_signal(
    *, drain: Callable[[], bool] = lambda: False, outlives_terminal: bool = False
) -> Iterator[threading.Event]:
    """An event that the first signal sets. A second one interrupts.

    SIGTERM is first offered to `drain`, which says whether it has begun a slower way to stop.
    """
    stop, signalled = threading.Event(), False

    def handle(number: int, _frame: object) -> None:
        nonlocal signalled
        if signalled:
            raise KeyboardInterrupt
        if number != signal.SIGTERM or not drain():
            signalled = True
            threading.Thread(target=stop.set).start()  # this one may be holding the event's lock

    handlers: dict[int, Any] = {signal.SIGINT: handle, signal.SIGTERM: handle}
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        handlers[signal.SIGHUP] = signal.SIG_IGN if outlives_terminal else handle
    with _handled(handlers):
        yield stop


@contextmanager
def blocked(*numbers: int) -> Iterator[None]:
    """A child that starts in here keeps these blocked, so that only its parent answers them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
