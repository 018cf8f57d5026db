"""IP fragments, put together again in bounded memory."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from transports.recent import Recent

_MAX_DATAGRAMS, _MAX_PIECES, _MAX_BYTES = 1024, 128, 65_535
_KEPT_S = 30.0  # as long as Linux waits


@dataclass(slots=True)
class _Pieces:
    first_s: float
    by_offset: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None  # known from the last fragment
    joined: bool = False


class Fragments:
    """`unfinished` counts the datagrams that have not become whole."""

    def __init__(self) -> None:
        self.unfinished = 0
        # Joined datagrams stay, so that a mirror's copy of a fragment starts no new one.
        self._datagrams = Recent[Hashable, _Pieces](_MAX_DATAGRAMS)

    def add(
        self, key: Hashable, offset: int, data: bytes, is_last: bool, time_s: float
    ) -> bytes | None:
        """The datagram's payload, if this fragment completes it."""
        pieces = self._datagrams.get(key)
        if pieces and time_s - pieces.first_s >= _KEPT_S:
            pieces = None
        if pieces and pieces.by_offset.get(offset) == data:
            return None
        if not pieces or pieces.joined or offset in pieces.by_offset:  # a new use of the id
            self._datagrams.put(key, pieces := _Pieces(time_s))
            self.unfinished += 1
        held = sum(map(len, pieces.by_offset.values()))
        if len(pieces.by_offset) >= _MAX_PIECES or held + len(data) > _MAX_BYTES:
            return None
        pieces.by_offset[offset] = data
        if is_last:
            pieces.size = offset + len(data)
        if pieces.size is None or held + len(data) < pieces.size:
            return None
        whole = b""
        for start, piece in sorted(pieces.by_offset.items()):
            if start > len(whole):
                return None
            whole += piece[len(whole) - start :]
        pieces.joined = True
        self.unfinished -= 1
        return whole[: pieces.size]
