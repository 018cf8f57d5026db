"""The frames of a pcap or pcapng file, which may be gzipped.

A frame stays bytes. Libraries that make an object of each layer take minutes over a large file.
"""

import gzip
import heapq
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from transports.errors import TransportError
from transports.files.paths import check_readable

# Seconds after the file's first frame, libpcap's link type, the bytes, and the length on the wire.
Frame = tuple[float, int, bytes, int]
_Read = Callable[[int], bytes]

# By magic number: ticks a second, and the spare bytes in the header of each frame.
_PCAP_KINDS = {0xA1B2C3D4: (10**6, 0), 0xA1B23C4D: (10**9, 0), 0xA1B2CD34: (10**6, 8)}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION_OPTION, _OFFSET_OPTION = 9, 14
_MAX_RECORD_BYTES, _MAX_INTERFACES = 2**24, 2**16
# Each interface's frames are written in batches. So much is held back to put them in time order.
_SORTED_S, _SORTED_BYTES = 2.0, 2**24
_PROGRESS_FRAMES = 4096
_DAMAGE = (EOFError, IndexError, struct.error, zlib.error, gzip.BadGzipFile)


class _Interface(NamedTuple):
    link_type: int
    ticks_hz: int
    offset_s: int


class FrameReader:
    """`start_s` is the first frame's Unix time. `damaged` says that reading stopped early."""

    def __init__(self, path: str) -> None:
        check_readable(Path(path))
        if not Path(path).is_file():
            raise TransportError(f"{path} can be read only once; save the capture to a file")
        self.path, self.start_s, self.damaged = path, 0.0, False

    def frames(self, advance: Callable[[int], None]) -> Iterator[Frame]:
        """`advance` hears how many more of the file's bytes have been read."""
        with open(self.path, "rb") as file:
            read = (
                gzip.GzipFile(fileobj=file).read if file.peek(2)[:2] == b"\x1f\x8b" else file.read
            )
            frames, done = self._open(read), 0
            try:
                for count, frame in enumerate(frames):
                    yield frame
                    if not count % _PROGRESS_FRAMES:
                        advance(file.tell() - done)
                        done = file.tell()
            except _DAMAGE:
                self.damaged = True
            advance(file.tell() - done)

    def _open(self, read: _Read) -> Iterator[Frame]:
        try:
            magic = read(4)
            if magic == _SECTION:
                return self._in_time_order(self._pcapng(read, _read_section(read, read(4))))
            for order in "<>":
                if kind := _PCAP_KINDS.get(struct.unpack(order + "I", magic)[0]):
                    [link] = struct.unpack(order + "16xI", read(20))
                    return self._pcap(read, order, link & 0xFFFF, *kind)
        except _DAMAGE:
            pass
        raise TransportError(
            f"{self.path} is not a capture; save it from Wireshark or tcpdump as pcap or pcapng"
        )

    def _pcap(
        self, read: _Read, order: str, link_type: int, ticks_hz: int, spare: int
    ) -> Iterator[Frame]:
        header, first = struct.Struct(f"{order}IIII{spare}x"), None
        while head := read(header.size):
            seconds, ticks, size, wire_size = header.unpack(head)
            if size > _MAX_RECORD_BYTES or len(frame := read(size)) < size:
                raise EOFError
            ticks += seconds * ticks_hz
            if first is None:
                first, self.start_s = ticks, ticks / ticks_hz
            yield (ticks - first) / ticks_hz, link_type, frame, wire_size

    def _pcapng(self, read: _Read, order: str) -> Iterator[Frame]:
        interfaces: list[_Interface] = []
        first_ns, time_s = None, 0.0
        self._has_several_interfaces = False
        while head := read(8):
            if head[:4] == _SECTION:
                order, interfaces = _read_section(read, head[4:]), []
                continue
            kind, length = struct.unpack(order + "II", head)
            body = _read_block(read, length, 8)
            if kind in (_PACKET, _OLD_PACKET):
                layout = "IIIII" if kind == _PACKET else "H2xIIII"
                number, high, low, size, wire_size = struct.unpack_from(order + layout, body)
                link_type, ticks_hz, offset_s = interfaces[number]
                time_ns = ((high << 32 | low) + offset_s * ticks_hz) * 10**9 // ticks_hz
                if first_ns is None:
                    first_ns, self.start_s = time_ns, time_ns / 1e9
                time_s = (time_ns - first_ns) / 1e9
                yield time_s, link_type, body[20 : min(20 + size, len(body) - 4)], wire_size
            elif kind == _SIMPLE_PACKET:  # it has no time of its own
                [wire_size] = struct.unpack_from(order + "I", body)
                yield time_s, interfaces[0].link_type, body[4:-4][:wire_size], wire_size
            elif kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
                interfaces.append(_read_interface(body[:-4], order))
                self._has_several_interfaces |= len(interfaces) > 1

    def _in_time_order(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        held: list[tuple[float, int, Frame]] = []
        held_bytes = 0
        try:
            for count, frame in enumerate(frames):
                if not self._has_several_interfaces:
                    yield frame
                    continue
                heapq.heappush(held, (frame[0], count, frame))
                held_bytes += len(frame[2]) + 200  # with what Python needs to keep it
                while held and (held[0][0] < frame[0] - _SORTED_S or held_bytes > _SORTED_BYTES):
                    oldest = heapq.heappop(held)[2]
                    held_bytes -= len(oldest[2]) + 200
                    yield oldest
        except _DAMAGE:
            self.damaged = True
        yield from (frame for _, _, frame in sorted(held))


def _read_block(read: _Read, length: int, done: int) -> bytes:
    """What is left of a block after `done` bytes. It ends with a repeat of the block's length."""
    if length % 4 or not done + 4 <= length <= _MAX_RECORD_BYTES:
        raise EOFError
    if len(body := read(length - done)) < length - done:
        raise EOFError
    return body


def _read_section(read: _Read, length: bytes) -> str:
    """Pass over a section's header, and return the byte order of its blocks."""
    order = _BYTE_ORDERS.get(read(4))
    if order is None:
        raise EOFError
    _read_block(read, struct.unpack(order + "I", length)[0], 12)
    return order


def _read_interface(body: bytes, order: str) -> _Interface:
    [link_type] = struct.unpack_from(order + "H", body)
    ticks_hz, offset_s, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == _RESOLUTION_OPTION:
            ticks_hz = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == _OFFSET_OPTION:
            [offset_s] = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(link_type, ticks_hz, offset_s)
