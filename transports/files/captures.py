"""The UDP datagrams of a pcap or pcapng file, read with dpkt."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple

from transports.errors import TransportError
from transports.files.audio import check_readable
from transports.packet import Address

# What dpkt raises on damaged input.
_DAMAGE = (ValueError, IndexError, KeyError, AttributeError, struct.error, RecursionError)


class Datagram(NamedTuple):
    time_s: float
    source: Address
    destination: Address
    data: bytes


def read_datagrams(path: str, skipped: Counter[str]) -> Iterator[Datagram]:
    """In file order, with times from 0 that never run backwards.

    `skipped` counts "truncated": datagrams that were cut or fragmented, and a damaged file end.
    """
    dpkt = _dpkt()
    check_readable(Path(path))
    with open(path, "rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
        except (dpkt.Error, *_DAMAGE, MemoryError):
            raise TransportError(
                f"{path} is not a capture; save it from Wireshark or tcpdump as pcap or pcapng"
            ) from None
        unwrap = _link_layer(dpkt, reader.datalink(), path)
        start_s, time_s = None, 0.0
        try:
            for stamp_s, frame in reader:
                start_s = stamp_s if start_s is None else start_s
                time_s = max(time_s, float(stamp_s - start_s))
                if datagram := _datagram(dpkt, unwrap, frame, time_s, skipped):
                    yield datagram
        except (dpkt.Error, *_DAMAGE, MemoryError):
            skipped["truncated"] += 1


def _datagram(
    dpkt: Any, unwrap: Callable[[bytes], Any], frame: bytes, time_s: float, skipped: Counter[str]
) -> Datagram | None:
    try:
        ip = unwrap(frame)
    except (dpkt.Error, *_DAMAGE):
        return None
    udp = getattr(ip, "data", None)
    if not isinstance(ip, dpkt.ip.IP | dpkt.ip6.IP6) or not isinstance(udp, dpkt.udp.UDP):
        return None
    size = udp.ulen - 8
    if not 0 <= size <= len(udp.data):
        skipped["truncated"] += 1
        return None
    source, destination = str(ip_address(ip.src)), str(ip_address(ip.dst))
    return Datagram(time_s, (source, udp.sport), (destination, udp.dport), bytes(udp.data[:size]))


def _link_layer(dpkt: Any, link_type: int, path: str) -> Callable[[bytes], Any]:
    """What takes the IP packet out of a frame. The numbers are libpcap's LINKTYPE values."""

    def bare(frame: bytes) -> Any:
        return (dpkt.ip6.IP6 if frame[0] >> 4 == 6 else dpkt.ip.IP)(frame)

    def tagged(ether_type: bytes, rest: bytes) -> Any:
        # dpkt follows VLAN tags behind an Ethernet header only.
        return dpkt.ethernet.Ethernet(bytes(12) + ether_type + rest).data

    layers: dict[int, Callable[[bytes], Any]] = {
        1: lambda frame: tagged(frame[12:14], frame[14:]),
        113: lambda frame: tagged(frame[14:16], frame[16:]),
        276: lambda frame: tagged(frame[:2], frame[20:]),
        **dict.fromkeys((0, 108), lambda frame: bare(frame[4:])),
        **dict.fromkeys((12, 101, 228, 229), bare),
    }
    if link_type not in layers:
        raise TransportError(
            f"{path} has link type {link_type}; capture on Ethernet, loopback or Linux's `any`"
        )
    return layers[link_type]


def _dpkt() -> Any:
    try:
        import dpkt
    except ImportError:
        raise TransportError(
            "reading a capture needs dpkt; install the `pcap` extra, or `pip install dpkt`"
        ) from None
    return dpkt
