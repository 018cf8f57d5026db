"""Which source on the network is the phone, where NAT has made its own description wrong."""

import math
from collections.abc import Callable
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from transports.packet import Address
from transports.rtp.rtcp import is_rtcp

# After signalling, an unknown host may prove to be a phone behind NAT. The phone's known hosts get
# a head start, and the chance ends soon, since until then a stranger could take it too.
_HEAD_START_S, _LEARNING_S = 1.0, 10.0
GONE_S = 0.5  # a source must be this quiet before another may take its place


class Trust(IntEnum):
    STRANGER = 0
    PLAUSIBLE = 1  # any host, where the phone is clearly behind NAT or a flag allows it
    KNOWN_HOST = 2  # the host in the SDP, or the one that the SIP message came from
    SIGNALLED = 3  # the very address and port in the SDP


class Rules(NamedTuple):
    """How far a phone may differ from its SDP."""

    follows: bool = True  # it is sent its datagrams where its own come from (RFC 4961)
    any_host: bool = False  # it may send from any host, at any time
    hands_over: bool = False  # its stream may move with no silence first
    stays: bool = False  # only signalling can move it


class Latch:
    """One port of one phone. Its datagrams come from `source`, and ours go to `destination`.

    A source gives way only to one that is more trusted, or when the phone has moved. `is_ours`
    knows the proxy's own ports. An RTCP latch has its `rtp` latch, whose host it trusts.
    """

    def __init__(self, is_ours: Callable[[Address], bool], rtp: "Latch | None" = None) -> None:
        self.source: Address | None = None
        self.destination: Address | None = None
        self.signalled: Address | None = None
        # Until its answer has passed, the callee is unknown, but its first words may come.
        self.awaits_answer = False
        self.heard_s = -math.inf
        self.latest = b""  # the last RTP or RTCP packet
        self._is_ours, self._rtp = is_ours, rtp
        self._former: Address | None = None
        self._sip_host: str | None = None
        self._rules, self._is_behind_nat = Rules(), False
        self._told_s = -math.inf
        self._source_predates_sdp = False

    def expect(
        self,
        signalled: Address | None,
        first_destination: Address | None,
        now_s: float,
        rules: Rules,
        sip_host: str | None = None,
    ) -> None:
        """Take the address from an SDP; None closes the port. What was learnt of it is kept."""
        if signalled != self.signalled or self.awaits_answer:
            self._former = None if self.awaits_answer else self.source
            self.source = None
        self.signalled, self._sip_host, self._told_s = signalled, sip_host, now_s
        self._rules, self.awaits_answer = rules, False
        self._is_behind_nat = signalled is not None and _is_hidden(signalled[0], sip_host)
        self._source_predates_sdp = self.source is not None
        self.destination = self.source if rules.follows and self.source else first_destination

    def await_answer(self) -> None:
        """Admit whichever source comes first, and send it nothing."""
        self.source = self.destination = self.signalled = None
        self.awaits_answer = True

    def admits(self, source: Address, data: bytes, now_s: float) -> bool:
        """Whether a `source` other than the present one is the phone. If so, it is taken up."""
        # Two of our calls are joined only if each one's SDP names the other's port.
        if source != self.signalled and self._is_ours(source):
            return False
        if self.awaits_answer:
            heard = self._rtp and self._rtp.source
            if self.source or not data or (heard and heard[0] != source[0]):
                return False
            self.source = source
            return True
        trust = self._trust(source, now_s)
        if trust == Trust.PLAUSIBLE and not is_rtp(data):
            return False
        present = self._trust(self.source, now_s) if self.source else Trust.STRANGER
        if self.source and self._rtp is None:
            present = max(present, Trust.PLAUSIBLE)
        if trust <= present and not self._has_moved(source, data, trust, present, now_s):
            return False
        self.source, self._source_predates_sdp = source, False
        if self._rules.follows:
            self.destination = source
        return True

    def _trust(self, source: Address, now_s: float) -> Trust:
        if self.signalled is None:
            return Trust.STRANGER
        if source == self.signalled:
            return Trust.SIGNALLED
        known = [self.signalled[0], self._sip_host]
        if self._rtp and self._rtp.source:
            known.append(self._rtp.source[0])
        since_s = now_s - self._told_s
        # A phone that has lost a forked call may still be sending, from behind the same NAT.
        if source == self._former:
            is_back = source[0] in known and since_s > _HEAD_START_S
            return Trust.PLAUSIBLE if is_back else Trust.STRANGER
        if source[0] in known:
            return Trust.KNOWN_HOST
        waited = since_s > _HEAD_START_S or self._sip_host is None
        is_sought = self._is_behind_nat and waited and since_s < _LEARNING_S
        is_plausible = (is_sought or self._rules.any_host) and not self._rtp
        return Trust.PLAUSIBLE if is_plausible else Trust.STRANGER

    def _has_moved(
        self, source: Address, data: bytes, trust: Trust, present: Trust, now_s: float
    ) -> bool:
        """A NAT may give the phone a new port at any time, and signalling may restart it."""
        if not self.source:
            return False
        is_same_stream = is_rtp(data) and sender_of(data) == sender_of(self.latest)
        if self._rules.hands_over and is_same_stream:
            return True
        if now_s - self.heard_s < GONE_S:
            return False
        is_same_host = source[0] == ((self._rtp and self._rtp.source) or self.source)[0]
        if trust and now_s - self._told_s < _LEARNING_S:
            left_at_sdp = self._source_predates_sdp and self.heard_s < self._told_s + _HEAD_START_S
            if left_at_sdp or (is_same_host and trust == present and not self._rules.stays):
                return True
        if self._rules.stays:
            return False
        return (is_same_host and is_same_stream) or (self._rules.any_host and bool(trust))


def is_rtp(data: bytes) -> bool:
    """Whether `data` may be RTP or RTCP."""
    return (len(data) >= 12 and data[0] >> 6 == 2) or is_rtcp(data)


def sender_of(data: bytes) -> bytes:
    """The SSRC of an RTP or RTCP packet."""
    return data[4:8] if is_rtcp(data) else data[8:12]


def _is_hidden(host: str, sip_host: str | None) -> bool:
    """Whether the SDP names a host that the phone's packets will probably not come from."""
    try:
        address = ip_address(host)
    except ValueError:
        return sip_host is None  # a name, which we do not look up
    return not (address.is_global or address.is_loopback or host == sip_host)
