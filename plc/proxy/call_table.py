"""A proxy's calls: their ports, their limit, their time-outs and their records."""

import time
from collections import OrderedDict
from collections.abc import Callable

from plc.proxy.config import ProxyConfig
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

    def is_silent(self, now_s: float) -> bool:
        known = [leg for leg in self.legs if not leg.awaits_answer]
        heard_s = [latch.heard_s for leg in known for latch in (leg.rtp, leg.rtcp)]
        return now_s - max([self.signalled_s, *heard_s]) > self.patience_s

    def record(self, now_s: float) -> Record:
        streams = [leg.record() for leg in self.legs]
        return {
            "call_id": self.call_id,
            "started": round(self.started, 3),
            "duration_s": round(now_s - self.started_s, 3),
            **{name: sum(stream[name] for stream in streams) for name in TOTALS},
            "streams": streams,
        }


class CallTable:
    """The calls in progress. `on_end` gets the record of each call as it ends."""

    def __init__(self, config: ProxyConfig, loop: Loop, on_end: Callable[[Record], None]) -> None:
        self.config, self.loop = config, loop
        self.draining = False
        self._on_end = on_end
        self._ports = Ports(config.ports)
        # Each call with its latest record, the one that was inspected longest ago first.
        self._active: OrderedDict[Call, Record] = OrderedDict()
        self._ledger, self._count_refused = Ledger("calls", TOTALS), 0

    def __len__(self) -> int:
        return len(self._active)

    def has_port(self, address: Address) -> bool:
        return self._ports.is_taken(address)

    def take_ports(self, hosts: list[str], *, for_new_call: bool) -> list[PortPair]:
        """A pair on each of `hosts`, or `Full` and none at all."""
        pairs: list[PortPair] = []
        try:
            if for_new_call and self.draining:
                raise Full(Full.CALLS, "the proxy is stopping")
            if for_new_call and len(self) >= self.config.max_calls:
                raise Full(Full.CALLS, f"{len(self)} calls are in progress; raise --max-calls")
            for host in hosts:
                pairs.append(self._ports.take(host))
        except Full as error:
            for pair in pairs:
                self._ports.give_back(pair)
            self._count_refused += for_new_call
            self.loop.notice(error.reason, f"a call was refused: {error}")
            raise
        return pairs

    def connect(self, call: Call, *pairs: PortPair, shared: PortPair | None = None) -> list[Leg]:
        """Give `call` a stream between two `pairs`, or between one and a `shared` one."""
        first, second = (Leg(pair, self.loop, self.config) for pair in (shared, *pairs) if pair)
        first.other, second.other = second, first
        call.legs += first, second
        call.own_pairs += pairs
        for leg in (first, second):
            if leg.pair is not shared:
                self.loop.watch(leg.pair.rtp, leg.on_rtp)
                self.loop.watch(leg.pair.rtcp, leg.on_rtcp)
        return [first, second]

    def add(self, call: Call) -> None:
        self._active[call] = call.record(call.started_s)

    def end(self, call: Call, reason: str, now_s: float) -> None:
        record = call.record(now_s) | {"ended_by": reason}
        del self._active[call]
        call.forget()
        for pair in call.own_pairs:
            self.loop.forget(pair.rtp)
            self.loop.forget(pair.rtcp)
            self._ports.give_back(pair)
        # With its cycles broken, a call's memory is freed now and not by a pause of the collector.
        del call.forget
        for leg in call.legs:
            del leg.other
        self._ledger.add(record)
        self._on_end(record)

    def end_all(self, now_s: float) -> None:
        for call in list(self._active):
            self.end(call, "stop", now_s)

    def inspect(self, count: int, now_s: float) -> None:
        """Renew the records of `count` calls, and end the silent ones. All at once would stall."""
        for _ in range(min(count, len(self))):
            call = next(iter(self._active))
            if call.is_silent(now_s):
                self.end(call, "timeout", now_s)
            else:
                self._active[call] = call.record(now_s)
                self._active.move_to_end(call)

    def report(self) -> Record:
        """What `--stats` writes. A call in progress counts as it was last inspected."""
        report = self._ledger.report(list(self._active.values()), [self.loop.dropped])
        return report | {"calls_refused": self._count_refused}
