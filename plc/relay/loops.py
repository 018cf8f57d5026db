"""The two ways to drive calls from a source: in real time, or as fast as possible."""

import math
import time

from plc.relay.calls.scheduler import Scheduler
from plc.relay.calls.workers import Pool
from plc.relay.config import RelayConfig
from plc.relay.io.sources import Source

_POLL_S = 0.05
# Paced calls need a packet only when their next block is due. If that is this soon, packets are
# left to wait for it, which saves a waking for each.
_SLEEP_THROUGH_S = 0.0105


class Live:
    """Runs on the real clock, and waits for nothing past the time that a call is due."""

    def __init__(self, source: Source, calls: Scheduler | Pool, config: RelayConfig) -> None:
        self._source, self._calls = source, calls
        self._idle_exit_s = config.idle_exit_s or math.inf
        paced = all(map(config.is_paced, config.sinks)) and isinstance(calls, Scheduler)
        self._may_sleep = source.notes_arrivals and paced
        self._idle_at_s = math.inf
        self._draining = False

    def step(self) -> bool:
        """Whether there is more to do."""
        source, calls = self._source, self._calls
        wait_s = min(min(calls.due_s, self._idle_at_s) - time.monotonic(), _POLL_S)
        if self._draining:
            time.sleep(max(wait_s, 0))
        else:
            if self._may_sleep and 0 < wait_s < _SLEEP_THROUGH_S:
                time.sleep(wait_s)
                wait_s = 0.0
            if messages := source.receive(wait_s):
                for message in messages:
                    calls.push(message)
                self._idle_at_s = time.monotonic() + self._idle_exit_s
        calls.service(time.monotonic)
        if not self._draining and (source.exhausted or time.monotonic() >= self._idle_at_s):
            self._draining, self._idle_at_s = True, math.inf
            calls.finish()
        return not self._draining or calls.is_playing


class Replay:
    """Runs on the messages' own times. No call is ever late, so the result is always the same."""

    def __init__(self, source: Source, calls: Scheduler | Pool) -> None:
        self._source, self._calls = source, calls
        self._now_s = 0.0

    def step(self) -> bool:
        for message in self._source.receive(_POLL_S):
            while self._calls.due_s < message.arrival_s:
                self._serve_next()
            self._now_s = max(self._now_s, message.arrival_s)
            self._calls.push(message)
        if self._source.exhausted:
            self._calls.finish()
            while self._calls.is_playing:
                self._serve_next()
        return not self._source.exhausted

    def _serve_next(self) -> None:
        self._now_s = max(self._now_s, self._calls.due_s)
        self._calls.service(lambda: self._now_s)
