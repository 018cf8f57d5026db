"""A proxy's calls: their ports, their limit, their time-outs and their records."""

import time
from collections import OrderedDict
from collections.abc import Callable

from plc.proxy.config import ProxyConfig
from plc.proxy.latch import GONE_S, Latch
from plc.proxy.leg import REPAIR_COUNTERS, Leg
from plc.proxy.loop import Loop
from plc.proxy.ports import Full, PortPair, Ports
from plc.service.ledger import Ledger, Record
from transports.packet import Address

TOTALS = ("packets_received", *REPAIR_COUNTERS)


class Call:
    """The legs of a call. `forget` takes it out of the index that its maker keeps."""

    def __init__(self, call_id: str, patience_s: float, now_s: float) -> None:
        self.call_id = call_id
        self.legs: list[Leg] = []
        self.own_pairs: list[PortPair] = []
        self.forget: Callable[[], object] = lambda: None
        self.patience_s = patience_s  # how long it may be silent
        self.started = time.time()
        self.started_s = self.signalled_s = now_s
        # A call that goes on after its record gets another, of only what came since.
        self._recorded_s, self._recorded = now_s, list[Record]()

    def silence_s(self, now_s: float) -> float:
        latches = [latch for leg in self.legs for latch in (leg.rtp, leg.rtcp)]
        heard_s = [latch.heard_s for latch in latches if not latch.awaits_answer]
        return now_s - max([self.signalled_s, *heard_s])

    def record(self, now_s: float) -> Record:
        streams = [leg.record() for leg in self.legs]
        for stream, before in zip(streams, self._recorded, strict=False):
            stream |= {name: max(stream[name] - before[name], 0) for name in TOTALS}
        return {
            "call_id": self.call_id,
            "started": round(self.started + self._recorded_s - self.started_s, 3),
            "duration_s": round(now_s - self._recorded_s, 3),
            **{name: sum(stream[name] for stream in streams) for name in TOTALS},
            "streams": streams,
        }

    def close_record(self, now_s: float) -> Record:
        record = self.record(now_s)
        self._recorded_s, self._recorded = now_s, [leg.record() for leg in self.legs]
        return record


class CallTable:
    """The calls in progress. `on_end` gets the record of each call as it ends.

    A call that has ended may linger: it is forwarded for a while, and `add` revives it.
    """

    def __init__(self, config: ProxyConfig, loop: Loop, on_end: Callable[[Record], None]) -> None:
        self.config, self.loop = config, loop
        self.draining = False
        self.ports = Ports(config.ports, config.interfaces)
        self._on_end = on_end
        # Each call with its latest record, the one that was inspected longest ago first.
        self._active: OrderedDict[Call, Record] = OrderedDict()
        self._lingering: dict[Call, float] = {}  # each with the time at which it goes
        self._onward: dict[int, Latch] = {}  # where each port's datagrams go
        self._ledger, self._count_refused = Ledger("calls", TOTALS), 0

    def __len__(self) -> int:
        return len(self._active)

    def __contains__(self, call: Call) -> bool:
        return call in self._active

    def take_ports(
        self, hosts: list[str], now_s: float, *, for_new_call: bool, sparing: Call | None = None
    ) -> list[PortPair]:
        """A pair on each of `hosts`, or `Full` and none at all. Lingering calls make room."""
        pairs: list[PortPair] = []
        try:
            if for_new_call and self.draining:
                raise Full(Full.CALLS, "the proxy is stopping")
            if for_new_call and len(self) >= self.config.max_calls:
                raise Full(Full.CALLS, f"{len(self)} calls are in progress; raise --max-calls")
            for host in hosts:
                pairs.append(self._take_pair(host, now_s, sparing))
        except Full as error:
            for pair in pairs:
                self.ports.give_back(pair)
            self._count_refused += for_new_call
            self.loop.notice(error.reason, f"a call was refused: {error}")
            raise
        return pairs

    def _take_pair(self, host: str, now_s: float, sparing: Call | None) -> PortPair:
        try:
            return self.ports.take(host)
        except Full:
            if not self._make_room(now_s, sparing):
                raise
        return self.ports.take(host)

    def connect(self, call: Call, *pairs: PortPair, shared: PortPair | None = None) -> list[Leg]:
        """Give `call` a stream between two `pairs`, or between one and a `shared` one."""
        ends = (pair for pair in (shared, *pairs) if pair)
        first, second = (Leg(pair, self.loop, self.config, self.ports) for pair in ends)
        first.other, second.other = second, first
        call.legs += first, second
        call.own_pairs += pairs
        for leg in (first, second):
            if leg.pair is not shared:
                self.loop.watch(leg.pair.rtp, leg.on_rtp)
                self.loop.watch(leg.pair.rtcp, leg.on_rtcp)
                self._onward |= {leg.pair.port: leg.other.rtp, leg.pair.port + 1: leg.other.rtcp}
        return [first, second]

    def would_circle(self, latch: Latch, address: Address | None) -> bool:
        """Whether a datagram that `latch` sends to `address` could come round to it again."""
        passed = {latch}
        while address and self.ports.is_taken(address):
            if (onward := self._onward[address[1]]) in passed:
                return True
            passed.add(onward)
            address = onward.destination
        return False

    def add(self, call: Call) -> None:
        self._lingering.pop(call, None)
        self._active[call] = call.record(call.signalled_s)

    def end(self, call: Call, reason: str, now_s: float, linger_s: float = 0.0) -> None:
        if self._active.pop(call, None):
            record = call.close_record(now_s) | {"ended_by": reason}
            self._ledger.add(record)
            self._on_end(record)
        self._lingering[call] = now_s + linger_s
        if not linger_s:
            self._release(call)
        elif len(self._lingering) > self.config.max_calls:
            self._make_room(now_s, call)

    def end_all(self, now_s: float) -> None:
        for call in [*self._active, *self._lingering]:
            self.end(call, "stop", now_s)

    def _make_room(self, now_s: float, sparing: Call | None) -> bool:
        """A lingering call that is still heard may be about to be revived, so it goes last."""
        calls = [call for call in self._lingering if call is not sparing]
        if calls:
            self._release(next((c for c in calls if c.silence_s(now_s) > GONE_S), calls[0]))
        return bool(calls)

    def _release(self, call: Call) -> None:
        del self._lingering[call]
        call.forget()
        for pair in call.own_pairs:
            self.loop.forget(pair.rtp)
            self.loop.forget(pair.rtcp)
            del self._onward[pair.port], self._onward[pair.port + 1]
            self.ports.give_back(pair)
        del call.forget
        for leg in call.legs:
            leg.close()

    def inspect(self, count: int, now_s: float) -> None:
        """Renew the records of `count` calls, and end the silent ones. All at once would stall."""
        for call in [call for call, end_s in self._lingering.items() if end_s <= now_s]:
            self._release(call)
        for _ in range(min(count, len(self))):
            call = next(iter(self._active))
            if call.silence_s(now_s) > call.patience_s:
                self.end(call, "timeout", now_s)
            else:
                self._active[call] = call.record(now_s)
                self._active.move_to_end(call)

    def report(self) -> Record:
        """What `--stats` writes. A call in progress counts as it was last inspected."""
        report = self._ledger.report(list(self._active.values()), self.loop.dropped)
        return report | {"calls_refused": self._count_refused}
