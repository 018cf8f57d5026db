"""The calls of one process, each served when it is due."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from plc.errors import InputError
from plc.playout.warm_up import warm_up_service
from plc.relay.calls.call import Clock, RelayedCall
from plc.relay.io.output import Output
from plc.relay.shared import Shared
from plc.service.ledger import Record
from transports.errors import TransportError
from transports.packet import Message

# A call, and the number of the `--to` that this copy of it goes to.
_Key = tuple[int, int]
_EXPECTED = (TransportError, InputError, OSError)


class Scheduler:
    """Without `multi`, every sender belongs to the one call.

    Each of `outputs` gets every call, played out in its own way. The counters are those of the
    first. Where there is more than one call or sink, the one that fails ends alone.
    """

    def __init__(self, shared: Shared, outputs: Sequence[Output]) -> None:
        self._shared, self._config, self._outputs = shared, shared.config, outputs
        self._open_calls = [0] * len(outputs)
        self._ended_outputs: set[int] = set()
        self._calls: dict[_Key, RelayedCall] = {}
        self._failed: dict[_Key, float] = {}  # when their senders were last heard
        # An entry whose time is no longer its call's `due_s` is void.
        self._agenda: list[tuple[float, _Key]] = []

    @property
    def due_s(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    @property
    def is_playing(self) -> bool:
        return any(call.selector.streams for call in self._calls.values())

    @property
    def first_stream_is_over(self) -> bool:
        """Whether every output has seen a stream end."""
        return len(self._ended_outputs) == len(self._outputs)

    def prepare(self) -> None:
        """Do what is slow before the first call comes, if that call cannot wait."""
        if not self._config.virtual:
            warm_up_service(self._config.settings)
            for output in self._outputs:
                output.prepare()

    def active(self) -> list[Record]:
        counted = [call for (_, output), call in self._calls.items() if not output]
        return [stream.record() for call in counted for stream in call.selector.streams]

    def push(self, message: Message) -> None:
        number = message.call if self._config.multi else 0
        for output in range(len(self._outputs)):
            key = (number, output)
            call = self._calls.get(key) or self._open(key, message)
            if call is None:
                continue
            due_s = call.due_s
            try:
                call.push(message)
            except Exception as error:
                self._fail(key, error, message.arrival_s)
            else:
                if call.due_s != due_s:
                    heapq.heappush(self._agenda, (call.due_s, key))

    def service(self, clock: Clock) -> None:
        """Serve once each call that is due now, the most overdue first."""
        now_s, agenda, due = clock(), self._agenda, {}
        while agenda and agenda[0][0] <= now_s:
            time_s, key = heapq.heappop(agenda)
            if (call := self._calls.get(key)) and call.due_s == time_s:
                due[key] = call
        for key, call in due.items():
            try:
                call.service(clock)
                if call.selector.streams or not call.is_over(now_s):
                    heapq.heappush(agenda, (call.due_s, key))
                elif self._config.multi:
                    self._close(key)
                else:
                    call.due_s = math.inf
            except Exception as error:
                self._fail(key, error, now_s)

    def finish(self) -> None:
        """No more packets will come."""
        for call in self._calls.values():
            call.selector.finish()

    def close(self) -> None:
        for key in list(self._calls):
            try:
                self._close(key)
            except Exception as error:
                self._fail(key, error, 0.0)

    def _open(self, key: _Key, message: Message) -> RelayedCall | None:
        now_s, output = message.arrival_s, key[1]
        if now_s - self._failed.get(key, -math.inf) < self._config.expiry_s:
            self._failed[key] = now_s
            self._shared.dropped["unsent"] += 1
            return None
        self._failed.pop(key, None)
        if self._open_calls[output] >= self._config.max_streams:
            if not output:
                self._shared.refuse(message)
            return None
        self._open_calls[output] += 1
        retire = partial(self._retire_from, output)
        dropped = Counter[str]() if output else self._shared.dropped
        sink = self._outputs[output].new_sink()
        self._calls[key] = RelayedCall(self._shared, sink, retire, dropped)
        return self._calls[key]

    def _retire_from(self, output: int, record: Record) -> None:
        self._ended_outputs.add(output)
        if not output:
            self._shared.retire(record)

    def _close(self, key: _Key) -> None:
        self._calls[key].close()
        self._forget(key)

    def _forget(self, key: _Key) -> None:
        del self._calls[key]
        self._open_calls[key[1]] -= 1

    def _fail(self, key: _Key, error: Exception, now_s: float) -> None:
        call = self._calls[key]
        self._forget(key)
        with suppress(*_EXPECTED):  # the first error is the one that tells
            call.abandon()
        if not (self._config.multi or len(self._outputs) > 1):
            raise error
        self._shared.dropped["failed_calls"] += 1
        since_s = now_s - self._config.expiry_s
        self._failed = {each: at_s for each, at_s in self._failed.items() if at_s > since_s}
        self._failed[key] = now_s
        cause = error if isinstance(error, _EXPECTED) else repr(error)
        self._shared.notify(f"{call.title()} has ended early: {cause}")
