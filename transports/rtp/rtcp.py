"""RTCP reception reports (RFC 3550, 6.4), read and corrected in place. No sockets."""

import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from transports.packet import wrapped_difference
from transports.recent import Recent

_HEADER = struct.Struct(">BBH")
_BLOCK = struct.Struct(">IB3sI")  # the first half of a report block
_BLOCK_BYTES = 24
_FIRST_BLOCK = {200: 28, 201: 8}  # in a sender report and in a receiver report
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


def report_blocks(data: bytes) -> list[ReportBlock]:
    """The blocks of a compound packet. There are none unless its lengths add up exactly.

    SRTCP's never do, because of its trailer, and so its cipher text is never taken for a report.
    """
    blocks: list[ReportBlock] = []
    start = 0
    while start + _HEADER.size <= len(data):
        first, kind, words = _HEADER.unpack_from(data, start)
        stop = start + 4 * (words + 1)
        if first >> 6 != 2 or not 192 <= kind <= 223 or stop > len(data):
            return []
        if kind in _FIRST_BLOCK:
            offset, count = start + _FIRST_BLOCK[kind], first & 0x1F
            if offset + count * _BLOCK_BYTES > stop:
                return []
            blocks += _blocks(data, offset, count)
        start = stop
    return blocks if start == len(data) else []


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
