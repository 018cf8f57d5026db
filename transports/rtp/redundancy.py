"""Redundant audio (RFC 2198): a packet that carries earlier payloads beside its own."""

from collections.abc import Callable

from transports.packet import BadPacket, wrapped_difference
from transports.rtp.header import RtpPacket

_MORE, _BLOCK_HEADER_BYTES = 0x80, 4
_REMEMBERED_PACKETS = 32


def wrapped(payload_type: int, payload: bytes) -> bytes:
    """The payload of a redundant packet that repeats nothing."""
    return bytes([payload_type]) + payload


def split(packet: RtpPacket) -> list[RtpPacket]:
    """The packets within, oldest first and the primary last. They all keep its sequence number."""
    data, at, blocks = packet.payload, 0, []
    while at < len(data) and data[at] & _MORE:
        word = int.from_bytes(data[at : at + _BLOCK_HEADER_BYTES])
        blocks.append((word >> 24 & 0x7F, word >> 10 & 0x3FFF, word & 0x3FF))
        at += _BLOCK_HEADER_BYTES
    size = len(data) - at - 1 - sum(length for _, _, length in blocks)
    if size < 0:
        raise BadPacket("redundant blocks that do not fit")
    packets, start = [], at + 1
    for number, age, length in (*blocks, (data[at], 0, size)):
        timestamp, payload = (packet.timestamp - age) % 2**32, data[start : start + length]
        packets.append(packet._replace(payload_type=number, timestamp=timestamp, payload=payload))
        start += length
    return packets


class Recovery:
    """Finds, among one sender's repeats, those of packets that never came.

    `reach` is how many packets back its latest packet repeats.
    """

    def __init__(self) -> None:
        self.reach = 0
        self._seen: list[int] = []  # sequence numbers

    def lost_among(
        self, inner: list[RtpPacket], ticks: Callable[[RtpPacket], int]
    ) -> list[RtpPacket]:
        """The lost packets, under their own numbers. `ticks` gives a length, or 0 for no audio."""
        *repeats, primary = inner
        lost, self.reach = [], 0
        for repeat in repeats[-_REMEMBERED_PACKETS:]:
            length = ticks(repeat)
            # A repeat has no number of its own, so its age in packets has to give it.
            age, rest = divmod((primary.timestamp - repeat.timestamp) % 2**32, length or 1)
            if not length or rest or not 0 < age < _REMEMBERED_PACKETS:
                continue
            self.reach, sequence = max(self.reach, age), (primary.sequence - age) % 2**16
            is_known = bool(self._seen) and wrapped_difference(sequence, self._seen[0], 16) > 0
            if is_known and sequence not in self._seen:
                self.note(sequence)
                lost.append(repeat._replace(sequence=sequence, marker=False))
        return lost

    def note(self, sequence: int) -> None:
        if sequence not in self._seen:
            self._seen = [*self._seen[1 - _REMEMBERED_PACKETS :], sequence]
