"""Makes room in RTP streams for packets that their senders never sent. No sockets."""

from collections import deque
from dataclasses import dataclass, field

from transports.packet import wrapped_difference
from transports.recent import Recent
from transports.rtp import rtcp

_REMEMBERED_SOURCES, _REMEMBERED_INSERTIONS = 32, 16
# A number further behind the latest is no late packet, and too old for a receiver to report on.
_NEAR_PACKETS = 3000


@dataclass
class _Shift:
    """How far one sender's numbers are raised."""

    latest: int  # of the sender's numbers, which here do not wrap
    total: int = 0
    # The sender's first number after each, and its count of packets.
    insertions: deque[tuple[int, int]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED_INSERTIONS)
    )

    def near(self, sequence: int) -> int:
        return self.latest + wrapped_difference(sequence, self.latest, 16)


class Renumbering:
    """The numbers of one direction's streams, as their senders and as the receiver know them."""

    def __init__(self) -> None:
        self._shifts = Recent[int, _Shift](_REMEMBERED_SOURCES)
        self.is_active = False  # from the first insertion on, every packet must pass `forward`

    def insert(self, ssrc: int, sequence: int, count: int) -> None:
        """The receiver has had `count` packets of ours, just before the sender's `sequence`."""
        shift = self._shifts.use(ssrc, lambda: _Shift(sequence))
        shift.insertions.append((shift.near(sequence), count))
        shift.total += count
        self.is_active = True

    def forward(self, datagram: bytes) -> bytes:
        """A sender's packet under the receiver's number. Anything but its RTP stays as it is."""
        shift = self._shifts.get(int.from_bytes(datagram[8:12]))
        if shift is None or len(datagram) < 12 or datagram[0] >> 6 != 2 or rtcp.is_rtcp(datagram):
            return datagram
        sequence = shift.near(int.from_bytes(datagram[2:4]))
        if sequence < shift.latest - _NEAR_PACKETS:  # a restart
            shift.insertions.clear()
        shift.latest = sequence
        if shift.insertions and sequence < shift.insertions[-1][0]:
            sequence -= sum(count for first, count in shift.insertions if sequence < first)
        return datagram[:2] + ((sequence + shift.total) % 2**16).to_bytes(2) + datagram[4:]

    def back(self, report: bytes) -> bytes:
        """The receiver's RTCP, with the senders' own numbers in its reports and its NACKs."""
        return rtcp.renumbered(report, self._raised_by) if self.is_active else report

    def _raised_by(self, ssrc: int, received: int) -> int:
        """A packet of ours counts as the sender's last one before it."""
        if (shift := self._shifts.get(ssrc)) is None:
            return 0
        raised, sequence = shift.total, shift.near(received - shift.total)
        for first, count in reversed(shift.insertions):
            later = min(max(first - 1 - sequence, 0), count)
            raised, sequence = raised - later, sequence + later
        return raised
