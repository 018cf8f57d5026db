"""RTCP reception reports (RFC 3550, 6.4), read and corrected in place. No sockets."""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from transports.packet import wrapped_difference
from transports.recent import Recent

_HEADER = struct.Struct(">BBH")
_BLOCK = struct.Struct(">IB3sI")  # the first half of a report block
_BLOCK_BYTES = 24
_FIRST_BLOCK = {200: 28, 201: 8}  # in a sender report and in a receiver report
_NACK = 205, 1  # its type and subtype (RFC 4585, 6.2.1)
_MOST_LOST = 2**23 - 1
_REMEMBERED_SOURCES = 32


class ReportBlock(NamedTuple):
    """What a receiver says of one sender. `fraction_lost` is in 256ths, since its last report."""

    offset: int
    ssrc: int
    fraction_lost: int
    packets_lost: int
    highest_sequence: int


def is_rtcp(data: bytes) -> bool:
    """Tells RTCP from RTP on a port that carries both (RFC 5761, 4)."""
    return len(data) >= 8 and 192 <= data[1] <= 223 and data[0] >> 6 == 2


def _parts(data: bytes) -> list[tuple[int, int, int, int]]:
    """Each part of a compound packet: its type, its count or subtype, its start and its stop.

    There are none unless the lengths add up exactly. SRTCP's never do, because of its trailer, and
    so its cipher text is never taken for a report.
    """
    parts, start = [], 0
    while start + _HEADER.size <= len(data):
        first, kind, words = _HEADER.unpack_from(data, start)
        count, stop = first & 0x1F, start + 4 * (words + 1)
        if first >> 6 != 2 or not 192 <= kind <= 223 or stop > len(data):
            return []
        if kind in _FIRST_BLOCK and start + _FIRST_BLOCK[kind] + count * _BLOCK_BYTES > stop:
            return []
        parts.append((kind, count, start, stop))
        start = stop
    return parts if start == len(data) else []


def report_blocks(data: bytes) -> list[ReportBlock]:
    return [
        block
        for kind, count, start, _ in _parts(data)
        if kind in _FIRST_BLOCK
        for block in _blocks(data, start + _FIRST_BLOCK[kind], count)
    ]


def renumbered(data: bytes, raised_by: Callable[[int, int], int]) -> bytes:
    """`data` with each sequence number lowered by `raised_by(its SSRC, that number)`."""
    out = bytearray(data)
    places = [(block.ssrc, block.offset + 8, 4) for block in report_blocks(data)]
    for kind, subtype, start, stop in _parts(data):
        if (kind, subtype) == _NACK:
            ssrc = int.from_bytes(data[start + 8 : start + 12])
            places += [(ssrc, at, 2) for at in range(start + 12, stop, 4)]
    for ssrc, at, size in places:
        number = int.from_bytes(data[at : at + size])
        out[at : at + size] = ((number - raised_by(ssrc, number)) % 256**size).to_bytes(size)
    return bytes(out)


def _blocks(data: bytes, start: int, count: int) -> Iterator[ReportBlock]:
    for offset in range(start, start + count * _BLOCK_BYTES, _BLOCK_BYTES):
        ssrc, fraction, lost, highest = _BLOCK.unpack_from(data, offset)
        yield ReportBlock(offset, ssrc, fraction, int.from_bytes(lost, signed=True), highest)


class LossRestorer:
    """Adds repaired packets back to one receiver's reports, which count them as received."""

    def __init__(self) -> None:
        # By SSRC, at its last report: the highest sequence number, and the repairs until then.
        self._last = Recent[int, tuple[int, int]](_REMEMBERED_SOURCES)

    def correct(self, data: bytes, repaired: Mapping[int, int], expected: int) -> bytes:
        """`repaired` counts the repairs so far, by SSRC.

        `expected` is the number of packets sent so far, which a first report does not state.
        """
        out = bytearray(data)
        for block in report_blocks(data):
            total = repaired.get(block.ssrc, 0)
            share = self._share_since_last(block, total, expected)
            fraction = min(block.fraction_lost + int(256 * share), 255)
            lost = min(block.packets_lost + total, _MOST_LOST).to_bytes(3, signed=True)
            _BLOCK.pack_into(out, block.offset, block.ssrc, fraction, lost, block.highest_sequence)
        return bytes(out)

    def _share_since_last(self, block: ReportBlock, total: int, expected: int) -> float:
        repairs = total
        if last := self._last.get(block.ssrc):
            expected = wrapped_difference(block.highest_sequence, last[0], 32)
            repairs = max(total - last[1], 0)
        self._last.put(block.ssrc, (block.highest_sequence, total))
        return repairs / expected if expected > 0 else 0.0
