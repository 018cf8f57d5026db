"""Which source on the network is the phone, where NAT has made its own description wrong."""

import math
from enum import IntEnum
from ipaddress import ip_address

from transports.packet import Address
from transports.rtp.rtcp import is_rtcp

# After signalling, an unknown host may prove to be a phone behind NAT. The phone's known hosts get
# a head start, and the chance ends soon, since until then a stranger could take it too.
_HEAD_START_S, _LEARNING_S = 1.0, 10.0
_GONE_S = 0.5  # a source must be this quiet before another port may take its place


class Trust(IntEnum):
    STRANGER = 0
    PLAUSIBLE = 1  # any host, just after signalling from a phone that is clearly behind NAT
    KNOWN_HOST = 2  # the host in the SDP, or the one that the SIP message came from
    SIGNALLED = 3  # the very address and port in the SDP


class Latch:
    """One port of one phone. Its datagrams come from `source`, and ours go to `destination`.

    A source gives way only to one that is more trusted, or to its own stream on a new port.
    An RTCP peer has its `rtp` peer, whose host it trusts.
    """

    def __init__(self, rtp: "Latch | None" = None) -> None:
        self.source: Address | None = None
        self.destination: Address | None = None
        self.heard_s = -math.inf
        self.latest = b""
        self._rtp = rtp
        self.signalled: Address | None = None
        self._former: Address | None = None
        self._sip_host: str | None = None
        self._follows = self._is_behind_nat = False
        self._told_s = -math.inf

    def expect(
        self,
        signalled: Address | None,
        now_s: float,
        *,
        sip_host: str | None = None,
        reachable: bool = True,
        follows: bool = True,
    ) -> None:
        """Take the address from an SDP; None closes the port. What was learnt of it is kept.

        Nothing is sent to an address that is not `reachable`. A peer that `follows` is sent its
        datagrams where its own come from (symmetric RTP, RFC 4961).
        """
        if signalled != self.signalled:
            self._former, self.source = self.source, None
        self.signalled, self._sip_host, self._told_s = signalled, sip_host, now_s
        self._follows = follows and signalled is not None
        self._is_behind_nat = signalled is not None and _is_hidden(signalled[0], sip_host)
        self.destination = signalled if reachable else None
        if self._follows and self.source:
            self.destination = self.source

    def admits(self, source: Address, data: bytes, now_s: float) -> bool:
        """Whether a `source` other than the present one is the phone. If so, it is taken up."""
        trust = self._trust(source, now_s)
        if trust == Trust.PLAUSIBLE and (len(data) < 12 or data[0] >> 6 != 2):
            return False
        present = self._trust(self.source, now_s) if self.source else Trust.STRANGER
        if self.source and self._rtp is None:
            present = max(present, Trust.PLAUSIBLE)
        if present == Trust.SIGNALLED:
            return False
        if trust <= present and not self._has_moved(source, data, trust == present, now_s):
            return False
        self.source = source
        if self._follows:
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
        if source[0] in known and (source != self._former or since_s > _HEAD_START_S):
            return Trust.PLAUSIBLE if source == self._former else Trust.KNOWN_HOST
        waited = since_s > _HEAD_START_S or self._sip_host is None
        if self._is_behind_nat and not self._rtp and waited and since_s < _LEARNING_S:
            return Trust.STRANGER if source == self._former else Trust.PLAUSIBLE
        return Trust.STRANGER

    def _has_moved(self, source: Address, data: bytes, as_trusted: bool, now_s: float) -> bool:
        """A NAT may give the phone a new port at any time, and signalling may restart it."""
        if not self.source or source[0] != self.source[0] or now_s - self.heard_s < _GONE_S:
            return False
        if as_trusted and now_s - self._told_s < _LEARNING_S:
            return True
        return len(data) >= 8 and sender_of(data) == sender_of(self.latest)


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
