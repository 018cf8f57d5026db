"""RTP packets (RFC 3550), parsed and serialised. No sockets."""

import struct
from typing import NamedTuple

from transports.packet import BadPacket

MAX_DATAGRAM_BYTES = 16_384
_HEADER = struct.Struct(">BBHII")
_VERSION_2, _PADDING, _EXTENSION, _MARKER = 0x80, 0x20, 0x10, 0x80
_RTCP_TYPES = range(192, 224)


class RtpPacket(NamedTuple):
    payload_type: int
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes
    marker: bool = False


def parse(data: bytes) -> RtpPacket:
    """The packet in `data` without CSRCs, extension and padding, or `BadPacket`."""
    if _HEADER.size <= len(data) <= MAX_DATAGRAM_BYTES:
        first, second, sequence, timestamp, ssrc = _HEADER.unpack_from(data)
        if first == _VERSION_2 and second < _MARKER:  # as nearly all are
            return RtpPacket(second, sequence, timestamp, ssrc, data[_HEADER.size :])
    if len(data) > MAX_DATAGRAM_BYTES:
        raise BadPacket(f"a datagram of {len(data)} bytes", "oversized")
    if len(data) < 2 or data[0] & 0xC0 != _VERSION_2:
        raise BadPacket("not RTP version 2", "foreign")
    if data[1] in _RTCP_TYPES:
        raise BadPacket("RTCP on the same port (RFC 5761)", "rtcp")
    if len(data) < _HEADER.size:
        raise BadPacket("a short header")
    first, second, sequence, timestamp, ssrc = _HEADER.unpack_from(data)
    start, stop = _HEADER.size + 4 * (first & 0x0F), len(data)
    if first & _EXTENSION:
        start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
    if first & _PADDING:
        stop -= data[-1]
    if start > stop or (first & _PADDING and not data[-1]):
        raise BadPacket("CSRCs, extension or padding that do not fit")
    marker = bool(second & _MARKER)
    return RtpPacket(second & 0x7F, sequence, timestamp, ssrc, data[start:stop], marker)


def serialise(packet: tuple[int, int, int, int, bytes, bool]) -> bytes:
    """`packet` is an `RtpPacket`, or a plain tuple of its fields."""
    payload_type, sequence, timestamp, ssrc, payload, marker = packet
    second = payload_type | _MARKER * marker
    return _HEADER.pack(_VERSION_2, second, sequence % 2**16, timestamp % 2**32, ssrc) + payload
