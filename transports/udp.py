"""UDP sockets that never block."""

import select
import socket
import struct
import sys
import time
from contextlib import suppress
from ipaddress import ip_address

from transports.endpoint import Endpoint, cannot_listen, join_host_port, resolve, resolve_peer
from transports.errors import TransportError
from transports.packet import Address
from transports.rtp.header import MAX_DATAGRAM_BYTES

# Rides out a pause of the process; the kernel may grant less.
_RECEIVE_BUFFER_BYTES = 4 << 20
_BATCH = 512
# Linux notes when each datagram came. Without that, our own lateness in reading would pass for
# the network's jitter, and a busy relay would raise its delay.
NOTES_ARRIVALS = sys.platform == "linux"
_SO_TIMESTAMP, _TIMEVAL, _NOTE_BYTES = 29, struct.Struct("@ll"), 64
_MAX_AGE_S = 1.0  # the note is by the wall clock, which may be stepped


def bound(family: socket.AddressFamily, address: Address, shared: bool = False) -> socket.socket:
    """A socket to `read` from, at a numeric address, or the system's own `OSError`."""
    link = socket.socket(family, socket.SOCK_DGRAM)
    try:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        link.bind(address)
    except OSError:
        link.close()
        raise
    prepare_to_read(link)
    return link


def prepare_to_read(link: socket.socket) -> None:
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if NOTES_ARRIVALS:
            link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    link.setblocking(False)


def listen(endpoint: Endpoint) -> socket.socket:
    """At a multicast address it joins the group; on one interface if the host ends in %NAME."""
    host, _, interface = endpoint.host.partition("%")
    family, address = resolve(host, endpoint.port)
    try:
        if ip_address(address[0]).is_multicast:
            return _joined(family, address, socket.if_nametoindex(interface) if interface else 0)
        return bound(*resolve(endpoint.host, endpoint.port))
    except OSError as error:
        if ip_address(address[0]).is_multicast:
            raise TransportError(
                f"cannot join the group {host} ({error.strerror or error}); name the interface "
                f"that it comes in on, as in {join_host_port(f'{host}%eth0', endpoint.port)}"
            ) from None
        raise cannot_listen(endpoint, error.errno, error.strerror) from None


def _joined(family: socket.AddressFamily, address: Address, interface: int) -> socket.socket:
    group = socket.inet_pton(family, address[0])
    if family == socket.AF_INET:
        level, option, request = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + bytes(4)
    else:
        level, option, request = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group
    # Other receivers on this machine may listen to the same group.
    link = bound(family, address, shared=True)
    try:
        link.setsockopt(level, option, request + struct.pack("@I", interface))
    except OSError:
        link.close()
        raise
    return link


def dial(endpoint: Endpoint) -> tuple[socket.socket, Address]:
    """A socket to `send` from. It stays unconnected, so that an absent peer is no error."""
    family, address = resolve_peer(endpoint)
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect(address)  # sends nothing, but finds the route
        except OSError as error:
            raise TransportError(
                f"cannot send to {endpoint} ({error.strerror}); check it"
            ) from None
    link = socket.socket(family, socket.SOCK_DGRAM)
    link.setblocking(False)
    return link, address


def receive(link: socket.socket, timeout_s: float) -> list[tuple[bytes, Address, float]]:
    """The waiting datagrams, each with its arrival on the monotonic clock.

    One past the size limit is cut to a byte over it.
    """
    datagrams: list[tuple[bytes, Address, float]] = []
    if timeout_s > 0 and not select.select([link], [], [], timeout_s)[0]:
        return datagrams
    try:
        for _ in range(_BATCH):
            data, address, age_s = read(link)
            datagrams.append((data, address[:2], time.monotonic() - age_s))
    except (BlockingIOError, ConnectionError):
        pass
    return datagrams


def read(link: socket.socket) -> tuple[bytes, Address, float]:
    """One datagram, its source, and how long it has waited."""
    if not NOTES_ARRIVALS:
        return *link.recvfrom(MAX_DATAGRAM_BYTES + 1), 0.0
    data, notes, _, address = link.recvmsg(MAX_DATAGRAM_BYTES + 1, _NOTE_BYTES)
    if not notes or len(notes[0][2]) != _TIMEVAL.size:
        return data, address, 0.0
    seconds, microseconds = _TIMEVAL.unpack(notes[0][2])
    age_s = time.time() - seconds - microseconds / 1e6
    return data, address, age_s if 0 < age_s < _MAX_AGE_S else 0.0


def is_readable(link: socket.socket) -> bool:
    try:
        link.recv(1, socket.MSG_PEEK)
    except OSError:
        return False
    return True


def send(link: socket.socket, data: bytes, address: Address) -> bool:
    """Whether the datagram left. A full queue or a lost route drops it, as the network might."""
    try:
        link.sendto(data, address)
    except OSError:
        return False
    return True
