"""One phone's side of one media stream: its ports, and the repair of what it sends."""

import math
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from plc.playout.repairer import ProxyRepairer, RepairerStats
from plc.proxy.config import ProxyConfig
from plc.proxy.latch import Latch, is_rtp
from plc.proxy.loop import BEHIND_S, Loop
from plc.proxy.ports import PortPair, Ports
from transports import udp
from transports.endpoint import join_host_port
from transports.packet import Address
from transports.rtp.header import MAX_DATAGRAM_BYTES
from transports.rtp.payloads import PayloadMap
from transports.rtp.renumbering import Renumbering
from transports.rtp.rtcp import LossRestorer, is_rtcp
from transports.signalling.ng import could_command

_REASONS = ("codec", "encryption", "length", "timestamps", "fec", "time")
_STATS = (
    "packets_lost",
    "packets_repaired",
    "packets_discarded",
    "packets_reordered",
    "packets_duplicated",
    "packets_overdue",
    "packets_inserted",
    "repairs_skipped",
)
REPAIR_COUNTERS = (*_STATS, *(f"unrepaired_{reason}" for reason in _REASONS))
_REMEMBERED_SOURCES = 64
# The repairs of one stream may take this share of the time, over about so long. That is ample for
# any real loss, and keeps a sender who makes holes on purpose from costing others their repairs.
_LARGEST_SHARE, _CREDIT_S = 0.25, 2.0
# So many copies of one datagram, each within this time of the last, are going round through
# another relay. No phone repeats itself so often, and one that did would lose only a copy.
_MOST_COPIES, _LAP_S = 250, 1.0


class Leg:
    """Reads from its phone and sends through `other`, so that each phone hears from one port."""

    other: "Leg"

    def __init__(self, pair: PortPair, loop: Loop, config: ProxyConfig, ports: Ports) -> None:
        self.pair = pair
        self.rtp = Latch(ports.is_taken)
        self.rtcp = Latch(ports.is_taken, self.rtp)
        self.kind, self.protocol = "audio", "RTP/AVP"
        # Hears of a source that is not the phone, and may make it so.
        self.on_stranger: Callable[[Leg, Address, float], None] | None = None
        self.packets = self.bytes = self.rtcp_packets = self.rtcp_bytes = 0
        self.rewrite: Callable[[bytes], bytes] | None = None  # of what it passes on
        self.repaired_s = -math.inf  # when it last made a packet
        self._loop, self._config = loop, config
        self._repairer: ProxyRepairer | None = None
        self._task: tuple[PayloadMap | None, dict[str, Any]] = None, {}
        self._rests_until_s = 0.0
        self._restorer, self._renumbering = LossRestorer(), Renumbering()
        self._timer_s = math.inf  # when the loop is to call `_on_timer`
        self._watched, self._watched_until_s, self._copies = b"", -math.inf, 0
        # What the repairers before the present one counted.
        self._earlier = dict.fromkeys(REPAIR_COUNTERS, 0)
        self._earlier_repairs = Counter[int]()
        self._codec: str | None = None

    def repair(self, payloads: PayloadMap | None, **options: Any) -> None:
        """Say what the phone's payload types mean. None turns repair off."""
        if (payloads, options) == self._task:
            return
        if self._repairer:
            self._repairer.retire()
            stats = self._repairer.stats
            self._earlier, self._codec = self._repair_counters(stats), stats.codec
            repairs = self._repairs(stats).most_common(_REMEMBERED_SOURCES)
            self._earlier_repairs = Counter(dict(repairs))
        self._task, self._repairer = (payloads, options), None
        if payloads is not None:
            self._repairer = ProxyRepairer(
                payload_types={number: str(meaning) for number, meaning in payloads.items()},
                longest_gap_ms=self._config.longest_gap_ms,
                deadline_ms=self._config.deadline_ms,
                settings=self._config.settings,
                renumbering=self._renumbering,
                **options,
            )

    def hold_repairs_until(self, time_s: float) -> None:
        self._rests_until_s = time_s

    def on_rtp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        """Nearly all of a proxy's work passes here, so the usual packet makes few calls."""
        latch, other = self.rtp, self.other
        if not self._accepts(latch, data, source, now_s):
            return
        if len(data) > 1 and data[1] >= 192 and is_rtcp(data) and "RTP" in self.protocol:
            self._send([self._corrected(data)], other.pair.rtp, other.rtp.destination)
            return
        self.packets += 1
        self.bytes += len(data)
        out = self._repaired(data, now_s, behind) if self._repairer else None
        if out is None:
            out = [self._renumbering.forward(data) if self._renumbering.is_active else data]
        if self.rewrite:
            out = list(map(self.rewrite, out))
        self._send(out, other.pair.rtp, other.rtp.destination)

    def _repaired(self, data: bytes | None, now_s: float, behind: bool) -> list[bytes] | None:
        """What is to be sent for `data`, or without it what is overdue. None after a fault."""
        repairer, started_s = self._repairer, monotonic()
        assert repairer
        hurry = behind or now_s < self._rests_until_s
        try:
            if data is None:
                out = repairer.poll(now_s, hurry=hurry)
            else:
                out = repairer.feed(data, now_s, hurry=hurry)
        except Exception as error:  # a call is better unrepaired than silent
            self._loop.notice("repair", f"a stream is no longer repaired, after {error!r}")
            self._repairer = None
            with suppress(Exception):
                repairer.retire()
            return None
        if len(out) > (data is not None):
            self.repaired_s = started_s
            owed_s = (monotonic() - started_s) / _LARGEST_SHARE
            self._rests_until_s = max(self._rests_until_s, now_s - _CREDIT_S) + owed_s
        if (due_s := repairer.due_s) is not None and due_s < self._timer_s:
            self._timer_s = due_s
            self._loop.call_at(due_s, self._on_timer)
        return out

    def _on_timer(self, timer_s: float, now_s: float) -> None:
        """A packet that waits in the socket is not overdue, so that is read first."""
        if timer_s != self._timer_s:
            return
        self._timer_s = math.inf
        if self._repairer is None or (due_s := self._repairer.due_s) is None:
            return
        if due_s <= now_s and udp.is_readable(self.pair.rtp):
            self._timer_s = now_s
            self._loop.call_at(now_s, self._on_timer)
        elif out := self._repaired(None, now_s, now_s - due_s > BEHIND_S):
            self._send(out, self.other.pair.rtp, self.other.rtp.destination)

    def close(self) -> None:
        """With its cycles broken, its memory is freed now and not by a pause of the collector."""
        self._repairer = self.on_stranger = None
        del self.other

    def on_rtcp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        if self._accepts(self.rtcp, data, source, now_s):
            self._send([self._corrected(data)], self.other.pair.rtcp, self.other.rtcp.destination)

    def record(self) -> dict[str, Any]:
        """The figures of what this phone has sent."""
        source = self.rtp.source or self.rtp.destination
        destination = self.other.rtp.destination or self.other.rtp.source
        stats = self._repairer.stats if self._repairer else RepairerStats()
        return {
            "media": self.kind,
            "protocol": self.protocol,
            "from": source and join_host_port(*source),
            "port": self.pair.port,
            "to": destination and join_host_port(*destination),
            "codec": stats.codec or self._codec,
            "packets_received": self.packets,
            **self._repair_counters(stats),
            "jitter": round(stats.jitter, 6) if stats.codec else None,
        }

    def _accepts(self, latch: Latch, data: bytes, source: Address, now_s: float) -> bool:
        if source != latch.source and not self._admits(latch, data, source, now_s):
            self._loop.dropped["stranger"] += 1
            return False
        latch.heard_s = now_s
        if len(data) >= 8 and data[0] >> 6 == 2:
            latch.latest = data
        if now_s > self._watched_until_s:
            self._watched, self._watched_until_s, self._copies = data, now_s + _LAP_S, 0
        elif data == self._watched:
            self._watched_until_s = now_s + _LAP_S
            self._copies += 1
            if self._copies >= _MOST_COPIES:
                self._watched_until_s = -math.inf
                self._loop.dropped["circling"] += 1
                return False
        return True

    def _admits(self, latch: Latch, data: bytes, source: Address, now_s: float) -> bool:
        # Asked first, since two forks may be on one host and yet speak different codecs.
        if latch is self.rtp and self.on_stranger and is_rtp(data):
            self.on_stranger(self, source, now_s)
        return latch.admits(source, data, now_s)

    def _send(self, datagrams: list[bytes], link: socket.socket, to: Address | None) -> None:
        if to is None:
            self._loop.dropped["no_destination"] += len(datagrams)
            return
        for data in datagrams:
            if len(data) > MAX_DATAGRAM_BYTES:
                self._loop.dropped["oversized"] += 1
                continue
            if could_command(data):
                self._loop.dropped["command"] += 1
                continue
            try:
                link.sendto(data, to)
            except OSError:
                self._loop.dropped["unsent"] += 1

    def _corrected(self, report: bytes) -> bytes:
        """This phone reports on what the other one sent, and so on the other leg's repairs."""
        self.rtcp_packets += 1
        self.rtcp_bytes += len(report)
        other = self.other
        report = other._renumbering.back(report)
        if other._repairer is None:
            return report
        stats = other._repairer.stats
        expected = other.packets + other._repair_counters(stats)["packets_lost"]
        return self._restorer.correct(report, other._repairs(stats), expected)

    def _repairs(self, stats: RepairerStats) -> Counter[int]:
        return self._earlier_repairs + Counter(stats.repaired_by_ssrc)

    def _repair_counters(self, stats: RepairerStats) -> dict[str, int]:
        now = {name: getattr(stats, name) for name in _STATS}
        now |= {f"unrepaired_{reason}": count for reason, count in stats.unrepaired.items()}
        return {name: count + now.get(name, 0) for name, count in self._earlier.items()}
