"""UDP sockets that never block."""

import select
import socket
from contextlib import suppress

from transports.endpoint import Endpoint, cannot_listen, resolve, resolve_peer
from transports.errors import TransportError
from transports.packet import Address
from transports.rtp import MAX_DATAGRAM_BYTES

# Rides out a pause of the process; the kernel may grant less.
_RECEIVE_BUFFER_BYTES = 4 << 20
_BATCH = 512


def listen(endpoint: Endpoint) -> socket.socket:
    family, address = resolve(endpoint.host, endpoint.port)
    link = socket.socket(family, socket.SOCK_DGRAM)
    try:
        link.bind(address)
    except OSError as error:
        link.close()
        raise cannot_listen(endpoint, error.errno, error.strerror) from None
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    link.setblocking(False)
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


def receive(link: socket.socket, timeout_s: float) -> list[tuple[bytes, Address]]:
    """The waiting datagrams. One past the limit is cut to a byte over it."""
    datagrams: list[tuple[bytes, Address]] = []
    if select.select([link], [], [], max(timeout_s, 0.0))[0]:
        with suppress(BlockingIOError, ConnectionError):
            while len(datagrams) < _BATCH:
                data, address = link.recvfrom(MAX_DATAGRAM_BYTES + 1)
                datagrams.append((data, address[:2]))
    return datagrams


def send(link: socket.socket, data: bytes, address: Address) -> bool:
    """Whether the datagram left. A full queue or a lost route drops it, as the network might."""
    try:
        link.sendto(data, address)
    except OSError:
        return False
    return True
