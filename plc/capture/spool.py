"""Every stream's packets, kept on disk until their call is written."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from transports.rtp.header import RtpPacket

_RECORD = struct.Struct("<qdqIfHB?")
RECORD = np.dtype(
    [
        ("index", "<i8"),
        ("arrival_s", "<f8"),
        ("offset", "<i8"),
        ("timestamp", "<u4"),
        ("jitter_s", "<f4"),
        ("size", "<u2"),
        ("payload_type", "u1"),
        ("marker", "?"),
    ]
)
NOT_KEPT = -1  # the offset of a payload that cannot be played
_BATCH_BYTES = 128 * _RECORD.size  # of records, which one stream holds in memory
_PACKETS_AT_ONCE = 1024


class Spool:
    """One file for all streams, since a capture may have more than a process can open.

    All the appending must come before any reading.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, 0

    def append(self, data: bytes) -> int:
        offset = self._size
        self._size += self._file.write(data)
        return offset

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)


class PacketLog:
    """One stream's part of a spool."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._batch = spool, bytearray()
        self._batch_offsets: list[int] = []

    def add(
        self, index: int, packet: RtpPacket, arrival_s: float, jitter_s: float, playable: bool
    ) -> None:
        number, _, timestamp, _, payload, marker = packet
        offset = self._spool.append(payload) if playable else NOT_KEPT
        self._batch += _RECORD.pack(
            index, arrival_s, offset, timestamp, jitter_s, len(payload), number, marker
        )
        if len(self._batch) == _BATCH_BYTES:
            self._batch_offsets.append(self._spool.append(bytes(self._batch)))
            self._batch.clear()

    def records(self) -> np.ndarray:
        """A `RECORD` for each packet, in the order of sending.

        A packet that was overtaken gets the arrival time of the one that overtook it.
        """
        batches = (self._spool.read(offset, _BATCH_BYTES) for offset in self._batch_offsets)
        records = np.frombuffer(b"".join([*batches, self._batch]), RECORD)
        records = records[np.argsort(records["index"])]
        records["arrival_s"] = np.minimum.accumulate(records["arrival_s"][::-1])[::-1]
        return records

    def packets(self, records: np.ndarray) -> Iterator[RtpPacket]:
        """The packets of `records`, numbered by their indices."""
        for start in range(0, len(records), _PACKETS_AT_ONCE):
            rows = records[start : start + _PACKETS_AT_ONCE].tolist()
            for index, _, offset, timestamp, _, size, number, marker in rows:
                payload = self._spool.read(offset, size)
                yield RtpPacket(number, index % 2**16, timestamp, 0, payload, marker)
