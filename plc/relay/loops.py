"""The two ways to drive calls from a source: in real time, or as fast as possible."""

import math
import time

from plc.relay.calls.hub import Hub
from plc.relay.calls.workers import Pool
from plc.relay.io.sources import Source

_POLL_S = 0.05


class Live:
    """Runs on the real clock, and waits for nothing past the time that a call is due."""

    def __init__(self, source: Source, hub: Hub | Pool, idle_exit_s: float | None) -> None:
        self._source, self._hub = source, hub
        self._idle_exit_s = idle_exit_s or math.inf
        self._idle_at_s = math.inf
        self._draining = False

    def step(self) -> bool:
        """Whether there is more to do."""
        source, hub = self._source, self._hub
        wait_s = min(min(hub.due_s, self._idle_at_s) - time.monotonic(), _POLL_S)
        if self._draining:
            time.sleep(max(wait_s, 0))
        else:
            for message in source.receive(wait_s):
                hub.push(message)
                self._idle_at_s = time.monotonic() + self._idle_exit_s
        hub.service(time.monotonic)
        if not self._draining and (source.exhausted or time.monotonic() >= self._idle_at_s):
            self._draining, self._idle_at_s = True, math.inf
            hub.finish()
        return not self._draining or hub.is_playing


class Replay:
    """Runs on the messages' own times. No call is ever late, so the result is always the same."""

    def __init__(self, source: Source, hub: Hub | Pool) -> None:
        self._source, self._hub = source, hub
        self._now_s = 0.0

    def step(self) -> bool:
        for message in self._source.receive(_POLL_S):
            while self._hub.due_s < message.arrival_s:
                self._serve_next()
            self._now_s = message.arrival_s = max(self._now_s, message.arrival_s)
            self._hub.push(message)
        if self._source.exhausted:
            self._hub.finish()
            while self._hub.is_playing:
                self._serve_next()
        return not self._source.exhausted

    def _serve_next(self) -> None:
        self._now_s = max(self._now_s, self._hub.due_s)
        self._hub.service(lambda: self._now_s)
