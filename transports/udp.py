"""UDP sockets that never block."""

import select
import socket
import struct
import sys
import time
from contextlib import suppress

from transports.endpoint import Endpoint, cannot_listen, resolve, resolve_peer
from transports.errors import TransportError
from transports.packet import Address
from transports.rtp.header import MAX_DATAGRAM_BYTES

# Rides out a pause of the process; the kernel may grant less.
_RECEIVE_BUFFER_BYTES = 4 << 20
_BATCH = 512
# Linux notes when each datagram came. Without that, our own lateness in reading would pass for
# the network's jitter, and a busy relay would raise its delay.
_SO_TIMESTAMP, _TIMEVAL, _NOTE_BYTES = 29, struct.Struct("@ll"), 64
_MAX_AGE_S = 1.0  # the note is by the wall clock, which may be stepped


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
        if sys.platform == "linux":
            link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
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


def receive(link: socket.socket, timeout_s: float) -> list[tuple[bytes, Address, float]]:
    """The waiting datagrams, each with its arrival on the monotonic clock.

    One past the size limit is cut to a byte over it.
    """
    datagrams: list[tuple[bytes, Address, float]] = []
    if select.select([link], [], [], max(timeout_s, 0.0))[0]:
        with suppress(BlockingIOError, ConnectionError):
            while len(datagrams) < _BATCH:
                data, address, age_s = _read(link)
                datagrams.append((data, address[:2], time.monotonic() - age_s))
    return datagrams


def _read(link: socket.socket) -> tuple[bytes, Address, float]:
    if sys.platform != "linux":
        return *link.recvfrom(MAX_DATAGRAM_BYTES + 1), 0.0
    data, notes, _, address = link.recvmsg(MAX_DATAGRAM_BYTES + 1, _NOTE_BYTES)
    if not notes or len(notes[0][2]) != _TIMEVAL.size:
        return data, address, 0.0
    seconds, microseconds = _TIMEVAL.unpack(notes[0][2])
    age_s = time.time() - seconds - microseconds / 1e6
    return data, address, age_s if 0 < age_s < _MAX_AGE_S else 0.0


def send(link: socket.socket, data: bytes, address: Address) -> bool:
    """Whether the datagram left. A full queue or a lost route drops it, as the network might."""
    try:
        link.sendto(data, address)
    except OSError:
        return False
    return True


def bound(family: socket.AddressFamily, address: Address) -> socket.socket:
    """A socket to `read` from, at a numeric address, or the system's own `OSError`."""
    link = socket.socket(family, socket.SOCK_DGRAM)
    try:
        link.bind(address)
    except OSError:
        link.close()
        raise
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if sys.platform == "linux":
            link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    link.setblocking(False)
    return link


read = _read  # one datagram, its source, and how long it has waited
