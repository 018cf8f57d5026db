"""From a frame, through its link layer and any tunnels, to the innermost UDP or TCP payload.

Each step takes a layer's bytes and gives the next layer's kind and offset. A kind is an EtherType.
"""

import re
import struct
from collections.abc import Callable
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from transports.capture.fragments import Fragments
from transports.packet import Address

_Next = tuple[int, int]
_OTHER: _Next = (0, 0)
_IPV4, _IPV6, _ETHERNET, _PPP, _PPPOE, _MPLS = 0x0800, 0x86DD, 0x6558, 0x880B, 0x8864, 0x8847
_ERSPAN_2, _ERSPAN_3 = 0x88BE, 0x22EB
_TCP, _UDP, _GRE, _FRAGMENT, _AUTHENTICATION = 6, 17, 47, 44, 51
_IP_IN_IP = {4: _IPV4, 41: _IPV6}
_IPV6_OPTIONS = (0, 43, 60)
_MAX_LAYERS = 24
_IPV4_HEADER, _IPV6_HEADER = struct.Struct(">BxHHHxB2x8s"), struct.Struct(">4xHBx32s")
_UDP_HEADER, _TCP_HEADER = struct.Struct(">4sH2x"), struct.Struct(">4sI4xBB")


class Payload(NamedTuple):
    time_s: float
    source: Address
    destination: Address
    data: bytes
    is_cut: bool = False
    tcp_sequence: int | None = None  # of the first byte; None in UDP
    opens: bool = False  # a TCP connection


def _word(frame: bytes, at: int) -> int:
    return frame[at] << 8 | frame[at + 1]


def _ip(frame: bytes, at: int) -> _Next:
    return {4: _IPV4, 6: _IPV6}.get(frame[at] >> 4, 0), at


def _ethernet(frame: bytes, at: int) -> _Next:
    return frame[at + 12] << 8 | frame[at + 13], at + 14


def _vlan(frame: bytes, at: int) -> _Next:
    return _word(frame, at + 2), at + 4


def _ppp(frame: bytes, at: int) -> _Next:
    at += 2 * (_word(frame, at) == 0xFF03)
    at += frame[at] == 0  # the protocol's first byte may be left out
    return {0x21: _IPV4, 0x57: _IPV6}.get(frame[at], 0), at + 1


def _mpls(frame: bytes, at: int) -> _Next:
    if not frame[at + 2] & 1:
        return _MPLS, at + 4
    # A control word, which starts with a zero, stands before a pseudowire's Ethernet.
    return _ip(frame, at + 4) if frame[at + 4] >> 4 else (_ETHERNET, at + 8)


def _gre(frame: bytes, at: int) -> _Next:
    flags, kind = _word(frame, at), _word(frame, at + 2)
    at += 4 + 4 * (flags & 0xB080).bit_count()  # checksum, key, sequence and acknowledgement
    is_erspan_1 = kind == _ERSPAN_2 and not flags & 0x1000
    return _ETHERNET if is_erspan_1 else kind, at


def _vxlan(frame: bytes, at: int) -> _Next:
    return (_ETHERNET, at + 8) if frame[at] & 0x7F == 0x08 else _OTHER


def _geneve(frame: bytes, at: int) -> _Next:
    return (_word(frame, at + 2), at + 8 + 4 * frame[at]) if frame[at] < 0x40 else _OTHER


def _gtp(frame: bytes, at: int) -> _Next:
    flags = frame[at]
    if flags >> 4 != 3 or frame[at + 1] != 0xFF:
        return _OTHER
    at += 12 if flags & 7 else 8
    while flags & 4 and frame[at - 1] and frame[at]:  # extension headers
        at += 4 * frame[at]
    return _ip(frame, at)


def _tzsp(frame: bytes, at: int) -> _Next:
    if frame[at] != 1 or _word(frame, at + 2) != 1:
        return _OTHER
    at += 4
    while frame[at] != 1:  # tags, up to the one that ends them
        at += 2 + frame[at + 1] if frame[at] else 1
    return _ETHERNET, at + 1


_Step = Callable[[bytes, int], _Next]
# By libpcap's LINKTYPE.
LINKS: dict[int, _Step] = {
    1: _ethernet,
    113: lambda frame, _: (_word(frame, 14), 16),  # Linux cooked
    276: lambda frame, _: (_word(frame, 0), 20),
    51: lambda frame, _: (_PPPOE, 0),
    **dict.fromkeys((9, 50), _ppp),
    **dict.fromkeys((0, 108), lambda frame, _: _ip(frame, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),
}
_STEPS: dict[int, _Step] = {
    _ETHERNET: _ethernet,
    _PPP: _ppp,
    _PPPOE: lambda frame, at: (_PPP, at + 6),
    _ERSPAN_2: lambda frame, at: (_ETHERNET, at + 8),
    _ERSPAN_3: lambda frame, at: (_ETHERNET, at + 12 + 8 * (frame[at + 11] & 1)),
    **dict.fromkeys((_MPLS, 0x8848), _mpls),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _vlan),
}
# By destination port. Each checks its header, since RTP may use these ports too.
_UDP_TUNNELS: dict[int, _Step] = {
    4789: _vxlan,
    8472: _vxlan,
    6081: _geneve,
    2152: _gtp,
    37008: _tzsp,
}
# Most Ethernet frames are IPv4 with no options or fragments, then UDP, then RTP's first byte.
is_plain_rtp = re.compile(
    rb".{12}\x08\x00\x45.{5}[\x00\x40]\x00.\x11.{18}[\x80\x90]", re.DOTALL
).match
_PLAIN_VXLAN = b"\x08\0\0\0"  # which is known on any port


@lru_cache(maxsize=16_384)
def _addresses(packed: bytes) -> tuple[Address, Address]:
    """From two hosts and then two ports."""
    hosts, ports = packed[:-4], packed[-4:]
    half = len(hosts) // 2
    source, destination = str(ip_address(hosts[:half])), str(ip_address(hosts[half:]))
    return (source, _word(ports, 0)), (destination, _word(ports, 2))


def unwrap_plain(frame: bytes, time_s: float) -> Payload:
    """A short cut for `unwrap`, where `is_plain_rtp` holds."""
    size = frame[38] << 8 | frame[39]
    source, destination = _addresses(frame[26:38])
    data = frame[42 : 34 + size]
    return Payload(time_s, source, destination, data, len(data) != size - 8)


def unwrap(frame: bytes, link: _Step, time_s: float, fragments: Fragments) -> Payload | None:
    """None for other traffic. A header that is cut raises `IndexError` or `struct.error`."""
    kind, at = link(frame, 0)
    for _ in range(_MAX_LAYERS):
        if kind == _IPV4:
            first, size, ident, place, protocol, hosts = _IPV4_HEADER.unpack_from(frame, at)
            # A card that does the segmenting leaves the length at 0.
            stop, at = at + size if size else len(frame), at + 4 * (first & 15)
            offset, more = 8 * (place & 0x1FFF), place & 0x2000
        elif kind == _IPV6:
            size, protocol, hosts = _IPV6_HEADER.unpack_from(frame, at)
            stop, at, offset, more = at + 40 + size if size else len(frame), at + 40, 0, 0
            while protocol in _IPV6_OPTIONS:
                protocol, at = frame[at], at + 8 + 8 * frame[at + 1]
            if protocol == _FRAGMENT:
                protocol, place, ident = struct.unpack_from(">BxHI", frame, at)
                at, offset, more = at + 8, place & 0xFFF8, place & 1
        elif step := _STEPS.get(kind):
            kind, at = step(frame, at)
            continue
        else:
            return None

        if offset or more:
            if stop > len(frame):
                raise IndexError("a fragment is cut")
            whole = fragments.add(
                (hosts, ident, protocol), offset, frame[at:stop], not more, time_s
            )
            if whole is None:
                return None
            frame, at, stop = whole, 0, len(whole)
        if protocol == _AUTHENTICATION:
            protocol, at = frame[at], at + 8 + 4 * frame[at + 1]

        if protocol == _UDP:
            ports, size = _UDP_HEADER.unpack_from(frame, at)
            source, destination = _addresses(hosts + ports)
            data, at = frame[at + 8 : at + size], at + 8
            tunnel = _vxlan if data[:4] == _PLAIN_VXLAN else _UDP_TUNNELS.get(destination[1])
            if tunnel is None or not data or not (inner := tunnel(frame, at))[0]:
                return Payload(time_s, source, destination, data, len(data) != size - 8)
            kind, at = inner
        elif protocol == _TCP:
            ports, sequence, words, flags = _TCP_HEADER.unpack_from(frame, at)
            data, opens = frame[at + 4 * (words >> 4) : stop], bool(flags & 2)
            source, destination = _addresses(hosts + ports)
            is_cut = stop > len(frame)
            return Payload(time_s, source, destination, data, is_cut, sequence + opens, opens)
        elif protocol == _GRE:
            kind, at = _gre(frame, at)
        else:
            kind = _IP_IN_IP.get(protocol, 0)
    return None
