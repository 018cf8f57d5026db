"""Keeps trouble that goes on from filling the log."""

import math
from collections.abc import Callable, Hashable

from transports.recent import Recent

_REMEMBERED_KINDS = 4096
_AT_ONCE = 20  # notices of different kinds; after those, one a second


class Notices:
    """Passes on a notice of each kind once, and again after `repeat_s`."""

    def __init__(self, notify: Callable[[str], None], repeat_s: float = math.inf) -> None:
        self._notify, self._repeat_s = notify, repeat_s
        self._due_s = Recent[Hashable, float](_REMEMBERED_KINDS)
        self._allowed_from_s = -math.inf

    def tell(self, kind: Hashable, message: str, now_s: float = 0.0) -> None:
        if now_s >= max(self._due_s.get(kind, now_s), self._allowed_from_s):
            self._allowed_from_s = max(self._allowed_from_s, now_s - _AT_ONCE) + 1
            self._due_s.put(kind, now_s + self._repeat_s)
            self._notify(message)
