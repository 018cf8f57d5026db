"""A dictionary that a peer cannot make grow without bound."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(OrderedDict[K, V]):
    """The `most` entries that were last `put` or `use`d, the oldest first."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def put(self, key: K, value: V) -> V | None:
        """Returns the value that had to make room, if one did."""
        self[key] = value
        self.move_to_end(key)
        return self.popitem(last=False)[1] if len(self) > self._most else None

    def use(self, key: K, make: Callable[[], V]) -> V:
        """The value of `key`, which is made if there is none."""
        if key in self:
            self.move_to_end(key)
        else:
            self.put(key, make())
        return self[key]
