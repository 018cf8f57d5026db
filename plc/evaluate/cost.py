"""What a concealer costs: CPU time a packet, and memory."""

import gc
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import cache

import numpy as np

from plc.evaluate.case import Trial

_FINE_CLOCK_S = 1e-4


@cache
def packet_clock() -> Callable[[], float]:
    """CPU time, which other programs do not add to; wall time where that ticks too coarsely."""
    steps = []
    for _ in range(5):
        start = time.thread_time()
        while (now := time.thread_time()) == start:
            pass
        steps.append(now - start)
    return time.thread_time if min(steps) < _FINE_CLOCK_S else time.perf_counter


def timed_run(stream: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The stream's output, and the seconds that each packet took."""
    clock, step = packet_clock(), stream.step
    blocks, seconds = [], []
    stream.start()
    # A collection would charge one packet for walking the benchmark's own objects.
    gc.freeze()
    try:
        for packet, lost in zip(stream.packets, stream.case.lost.tolist(), strict=True):
            start = clock()
            block = step(packet, lost)
            seconds.append(clock() - start)
            blocks.append(block)
    finally:
        gc.unfreeze()
    return stream.finish(np.concatenate(blocks)), np.array(seconds)


def peak_stream_bytes(stream: Trial) -> int:
    """The most that one stream holds at a time, its state and working arrays together."""
    flags = stream.case.lost.tolist()
    tracemalloc.start()
    try:
        stream.start()
        for packet, lost in zip(stream.packets, flags, strict=True):
            stream.step(packet, lost)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_process_bytes() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
