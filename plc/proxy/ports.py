"""The range of UDP ports that calls take their pairs from."""

import errno
import random
import socket
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from plc.proxy.config import Interface
from transports import udp
from transports.packet import Address
from transports.signalling.sdp import NO_ADDRESS

_EXPEDITED_FORWARDING = 46 << 2  # the DSCP class for voice (RFC 4594)
_ATTEMPTS = 200  # bounds the time that an offer takes where other programs hold the ports


class Full(Exception):
    """A call cannot be taken. `reason` is the phrase on which a SIP proxy tries its next node."""

    CALLS, PORTS = "Parallel session limit reached", "Ran out of ports"

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(advice)
        self.reason = reason


class PortPair(NamedTuple):
    """RTP on `port`, and RTCP on the one above it."""

    port: int
    rtp: socket.socket
    rtcp: socket.socket


class Ports:
    """Hands out pairs in a random order, and a returned one last, when its stragglers are gone."""

    def __init__(self, ports: range, interfaces: Iterable[Interface]) -> None:
        self._bound = {each.advertised: each.address for each in interfaces}
        even = [port for port in ports[:-1] if port % 2 == 0]
        self._free = deque(random.SystemRandom().sample(even, len(even)))
        self._hosts: dict[int, str] = {}  # of the pairs that are taken

    def is_taken(self, address: Address) -> bool:
        """Whether `address` may be one of our own media ports."""
        ours = self._hosts.get(address[1] & ~1)
        if ours in NO_ADDRESS:
            return address[0] in self._bound or is_local(address[0])
        return ours == self._bound.get(address[0], address[0])

    def direct(self, address: Address) -> Address:
        """`address`, without the way round through 1:1 NAT if it is one of our own ports."""
        host = self._bound.get(address[0], "::")
        return (host, address[1]) if host not in NO_ADDRESS and self.is_taken(address) else address

    def take(self, host: str) -> PortPair:
        for _ in range(min(len(self._free), _ATTEMPTS)):
            port = self._free.popleft()
            try:
                pair = bind_pair(host, port)
                self._hosts[port] = host
                return pair
            except OSError as error:
                self._free.append(port)
                if error.errno != errno.EADDRINUSE:
                    advice = "; raise `ulimit -n`" * (error.errno == errno.EMFILE)
                    cause = f"cannot open a port on {host} ({error.strerror}){advice}"
                    raise Full(Full.PORTS, cause) from None
        raise Full(Full.PORTS, "no pair of ports is free; widen --ports")

    def give_back(self, pair: PortPair) -> None:
        pair.rtp.close()
        pair.rtcp.close()
        del self._hosts[pair.port]
        self._free.append(pair.port)


def is_local(host: str) -> bool:
    """Whether `host` is an address of this machine."""
    try:
        bind(host, 0).close()
    except OSError:
        return False
    return True


def bind_pair(host: str, port: int) -> PortPair:
    rtp = bind(host, port)
    try:
        return PortPair(port, rtp, bind(host, port + 1))
    except OSError:
        rtp.close()
        raise


def bind(host: str, port: int) -> socket.socket:
    link = udp.bound(socket.AF_INET6 if ":" in host else socket.AF_INET, (host, port))
    with suppress(OSError):
        if ":" in host:
            link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, _EXPEDITED_FORWARDING)
        else:
            link.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _EXPEDITED_FORWARDING)
    return link
