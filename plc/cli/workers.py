"""Spreading a command's work over processes, and stopping it without leftovers."""

import argparse
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from plc.errors import InputError
from plc.service import signals
from transports.files.atomic import remove_unfinished

MAX_JOBS = 256
# Calls a function on each tuple of arguments, and yields the results in order.
Mapper = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


def add_jobs_option(parser: argparse.ArgumentParser, work: str) -> None:
    parser.add_argument(
        "--jobs", type=int, metavar="N", help=f"processes that {work} (default: one a core)"
    )


def job_count(args: argparse.Namespace) -> int:
    if args.jobs is None and hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if args.jobs is None:
        return os.cpu_count() or 1
    if not 1 <= args.jobs <= MAX_JOBS:
        raise InputError(f"--jobs is {args.jobs}; give 1 to {MAX_JOBS}")
    return args.jobs


@contextmanager
def worker_pool(jobs: int) -> Iterator[Mapper]:
    """A mapper over `jobs` processes, which start when first needed. One job needs none."""
    if jobs == 1:
        yield lambda function, calls: (function(*call) for call in calls)
        return
    others = set(multiprocessing.active_children())
    # Spawned, because a fork would copy the locks of BLAS and of other threads.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)

    def mapper(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        with signals.blocked(signal.SIGINT):
            futures = [pool.submit(function, *call) for call in calls]
        return (future.result() for future in futures)

    try:
        yield mapper
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, BrokenExecutor):
            raise InputError("a worker process died, perhaps of low memory; try --jobs 1") from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """A worker does not unwind: a callback can swallow an exception, and a second signal cut it."""

    def leave(*_: object) -> None:
        remove_unfinished()
        os._exit(1)

    signal.signal(signal.SIGTERM, leave)
