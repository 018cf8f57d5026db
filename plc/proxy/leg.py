"""One phone's side of one media stream: its ports, and the repair of what it sends."""

import socket
from collections import Counter
from time import monotonic
from typing import Any

from plc.playout.repairer import Repairer, RepairerStats
from plc.proxy.config import ProxyConfig
from plc.proxy.latch import Latch
from plc.proxy.loop import Loop
from plc.proxy.ports import PortPair
from transports.endpoint import join_host_port
from transports.packet import Address
from transports.rtp.header import MAX_DATAGRAM_BYTES
from transports.rtp.payloads import PayloadMap
from transports.rtp.rtcp import LossRestorer, is_rtcp

REPAIR_COUNTERS = (
    "packets_lost",
    "packets_repaired",
    "packets_discarded",
    "packets_reordered",
    "packets_duplicated",
    "repairs_skipped",
)
_REMEMBERED_SOURCES = 64
# The repairs of one stream may take this share of the time, over about so long. That is ample for
# any real loss, and keeps a sender who makes holes on purpose from costing others their repairs.
_LARGEST_SHARE, _CREDIT_S = 0.25, 2.0


class Leg:
    """Reads from its phone and sends through `other`, so that each phone hears from one port."""

    other: "Leg"

    def __init__(self, pair: PortPair, loop: Loop, config: ProxyConfig) -> None:
        self.pair = pair
        self.rtp = Latch()
        self.rtcp = Latch(self.rtp)
        self.kind, self.protocol = "audio", "RTP/AVP"
        # Until its answer has passed, the callee is unknown, but its first words may come.
        self.awaits_answer = False
        self.packets = self.bytes = self.rtcp_packets = self.rtcp_bytes = 0
        self._loop, self._config = loop, config
        self._repairer: Repairer | None = None
        self._payloads: PayloadMap | None = None
        self._rests_until_s = 0.0
        self._restorer = LossRestorer()
        # What the repairers before the present one counted.
        self._earlier = dict.fromkeys(REPAIR_COUNTERS, 0)
        self._earlier_repairs = Counter[int]()
        self._codec: str | None = None

    def repair(self, payloads: PayloadMap | None) -> None:
        """Say what the phone's payload types mean. None turns repair off."""
        if payloads == self._payloads:
            return
        if self._repairer:
            stats = self._repairer.stats
            self._earlier, self._codec = self._repair_counters(stats), stats.codec
            repairs = self._repairs(stats).most_common(_REMEMBERED_SOURCES)
            self._earlier_repairs = Counter(dict(repairs))
        self._payloads, self._repairer = payloads, None
        if payloads is not None:
            self._repairer = Repairer(
                payload_types={number: str(meaning) for number, meaning in payloads.items()},
                longest_gap_ms=self._config.longest_gap_ms,
                settings=self._config.settings,
            )

    def on_rtp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        """Nearly all of a proxy's work passes here, so the usual packet makes few calls."""
        latch, other = self.rtp, self.other
        if source != latch.source and not self._admits(latch, source, data, now_s):
            return
        latch.heard_s, latch.latest = now_s, data
        if len(data) > 1 and data[1] >= 192 and is_rtcp(data) and "RTP" in self.protocol:
            self._send([self._corrected(data)], other.pair.rtp, other.rtp.destination)
            return
        self.packets += 1
        self.bytes += len(data)
        out = [data]
        if self._repairer:
            started_s = monotonic()
            try:
                out = self._repairer.feed(data, now_s, hurry=behind or now_s < self._rests_until_s)
            except Exception as error:  # a call is better unrepaired than silent
                self._loop.notice("repair", f"a stream is no longer repaired, after {error!r}")
                self._repairer = None
            if len(out) > 1:
                owed_s = (monotonic() - started_s) / _LARGEST_SHARE
                self._rests_until_s = max(self._rests_until_s, now_s - _CREDIT_S) + owed_s
        self._send(out, other.pair.rtp, other.rtp.destination)

    def on_rtcp(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        latch, other = self.rtcp, self.other
        if source == latch.source or self._admits(latch, source, data, now_s):
            latch.heard_s, latch.latest = now_s, data
            self._send([self._corrected(data)], other.pair.rtcp, other.rtcp.destination)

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

    def _admits(self, latch: Latch, source: Address, data: bytes, now_s: float) -> bool:
        if self.awaits_answer or latch.admits(source, data, now_s):
            return True
        self._loop.dropped["stranger"] += 1
        return False

    def _send(self, datagrams: list[bytes], link: socket.socket, to: Address | None) -> None:
        if to is None:
            self._loop.dropped["no_destination"] += len(datagrams)
            return
        for data in datagrams:
            if len(data) > MAX_DATAGRAM_BYTES:
                self._loop.dropped["oversized"] += 1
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
        if other._repairer is None:
            return report
        stats = other._repairer.stats
        expected = other.packets + other._repair_counters(stats)["packets_lost"]
        return self._restorer.correct(report, other._repairs(stats), expected)

    def _repairs(self, stats: RepairerStats) -> Counter[int]:
        return self._earlier_repairs + Counter(stats.repaired_by_ssrc)

    def _repair_counters(self, stats: RepairerStats) -> dict[str, int]:
        return {name: count + getattr(stats, name) for name, count in self._earlier.items()}
