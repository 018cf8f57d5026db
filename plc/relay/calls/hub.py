"""The calls of one process, each served when it is due."""

import heapq
import math
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

from plc.relay.calls.call import Call, Clock
from plc.relay.config import RelayConfig
from plc.relay.io.sinks import Sink
from plc.relay.report.ledger import Record
from transports.packet import Message


class Hub:
    """Without `multi`, every sender belongs to the one call."""

    def __init__(
        self, config: RelayConfig, make_sink: Callable[[], Sink], retire: Callable[[Record], None]
    ) -> None:
        self._config, self._make_sink, self._retire = config, make_sink, retire
        self._calls: dict[int, Call] = {}
        # (time, call). An entry whose time is no longer the one in `_booked` is void.
        self._agenda: list[tuple[float, int]] = []
        self._booked: dict[int, float] = {}
        self._dropped: Counter[str] = Counter()

    @property
    def due_s(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    @property
    def is_playing(self) -> bool:
        return any(call.switch.streams for call in self._calls.values())

    def active(self) -> list[Record]:
        return [leg.record() for call in self._calls.values() for leg in call.switch.streams]

    def dropped(self) -> Counter[str]:
        ignored = sum(call.switch.ignored for call in self._calls.values())
        return self._dropped + Counter(other_sender=ignored)

    def push(self, message: Message) -> None:
        key = message.packet.stream_id if self._config.multi else 0
        if key not in self._calls:
            if len(self._calls) >= self._config.max_streams:
                self._dropped["over_capacity"] += 1
                return
            self._calls[key] = Call(self._config, self._make_sink(), self._retire)
        self._calls[key].push(message)
        self._book(key)

    def service(self, clock: Clock) -> None:
        """Serve once each call that is due now, the most overdue first."""
        now_s, due = clock(), []
        while self._agenda and self._agenda[0][0] <= now_s:
            time_s, key = heapq.heappop(self._agenda)
            if self._booked.get(key) == time_s:
                del self._booked[key]
                due.append(key)
        for key in due:
            call = self._calls[key]
            call.service(clock)
            if not call.is_over(now_s):
                self._book(key)
            elif self._config.multi:
                self._close(key)
            else:
                call.due_s = math.inf

    def finish(self) -> None:
        for call in self._calls.values():
            call.finish()

    def close(self) -> None:
        with ExitStack() as stack:  # one file that fails must not cost the others
            for key in reversed(self._calls):
                stack.callback(self._close, key)

    def _book(self, key: int) -> None:
        due_s = self._calls[key].due_s
        if self._booked.get(key) != due_s:
            self._booked[key] = due_s
            heapq.heappush(self._agenda, (due_s, key))

    def _close(self, key: int) -> None:
        call = self._calls.pop(key)
        self._dropped["other_sender"] += call.switch.ignored
        call.close()
