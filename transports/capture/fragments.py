"""IP fragments, put together again in bounded memory."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

_MAX_DATAGRAMS, _MAX_PIECES, _MAX_BYTES = 1024, 128, 65_535
_KEPT_S = 30.0  # as long as Linux waits


@dataclass(slots=True)
class _Pieces:
    first_s: float
    by_offset: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None  # known from the last fragment
    joined: bool = False


class Fragments:
    """`skipped` counts a datagram that never became whole as "truncated"."""

    def __init__(self, skipped: Counter[str]) -> None:
        self.unfinished = 0
        self._skipped = skipped
        # Joined datagrams stay, so that a mirror's copy of a fragment starts no new one.
        self._datagrams: dict[Hashable, _Pieces] = {}

    def add(
        self, key: Hashable, offset: int, data: bytes, is_last: bool, time_s: float
    ) -> bytes | None:
        """The datagram's payload, if this fragment completes it."""
        pieces = self._datagrams.get(key)
        if pieces is not None:
            known, is_recent = pieces.by_offset.get(offset), time_s - pieces.first_s < _KEPT_S
            if known == data and is_recent:
                return None
            if known is not None or pieces.joined or not is_recent:  # the id is in use again
                self._forget(key)
        pieces = self._datagrams.setdefault(key, _Pieces(time_s))
        if len(self._datagrams) > _MAX_DATAGRAMS:
            self._forget(next(iter(self._datagrams)))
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
        return whole[: pieces.size]

    def finish(self) -> None:
        for key in list(self._datagrams):
            self._forget(key)

    def _forget(self, key: Hashable) -> None:
        if not self._datagrams.pop(key).joined:
            self.unfinished += 1
            self._skipped["truncated"] += 1
