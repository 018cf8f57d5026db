"""The two ways to drive calls from a source. Each yields true after every moment of work."""

import math
import time
from collections.abc import Iterator

from plc.relay.calls.scheduler import Scheduler
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.sources import Source

_POLL_S = 0.05
# Paced calls need a packet only when their next block is due. If that is this soon, packets are
# left to wait for it, which saves a waking for each.
_SLEEP_THROUGH_S = 0.0105


def live(source: Source, calls: Scheduler | Pool, config: RelayConfig) -> Iterator[bool]:
    """Run on the real clock, and wait for nothing past the time that a call is due."""
    are_paced = config.workers == 1 and all(map(config.is_paced, config.sinks))
    idle_at_s = math.inf
    while not source.exhausted and time.monotonic() < idle_at_s:
        wait_s = min(min(calls.due_s, idle_at_s) - time.monotonic(), _POLL_S)
        if are_paced and source.notes_arrivals and 0 < wait_s < _SLEEP_THROUGH_S:
            time.sleep(wait_s)
            wait_s = 0.0
        if messages := source.receive(wait_s):
            for message in messages:
                calls.push(message)
            idle_at_s = time.monotonic() + (config.idle_exit_s or math.inf)
        calls.service(time.monotonic)
        yield True
    calls.finish()
    while calls.is_playing:
        time.sleep(min(max(calls.due_s - time.monotonic(), 0), _POLL_S))
        calls.service(time.monotonic)
        yield True


def replay(source: Source, calls: Scheduler | Pool) -> Iterator[bool]:
    """Run on the messages' own times. No call is ever late, so the result is always the same."""
    now_s = 0.0

    def serve_next() -> None:
        nonlocal now_s
        now_s = max(now_s, calls.due_s)
        calls.service(lambda: now_s)

    while not source.exhausted:
        for message in source.receive(_POLL_S):
            while calls.due_s < message.arrival_s:
                serve_next()
            now_s = max(now_s, message.arrival_s)
            calls.push(message)
        yield True
    calls.finish()
    while calls.is_playing:
        serve_next()
