"""The payloads that a stream has had, kept as they came until a hole needs their audio."""

from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class History(Generic[T]):
    """The latest items that last `most_samples` together, or just over. `samples` is their sum."""

    def __init__(self, most_samples: float) -> None:
        self.samples, self._most_samples = 0, most_samples
        self._items: deque[tuple[T, int]] = deque()

    def add(self, item: T, samples: int) -> None:
        self._items.append((item, samples))
        self.samples += samples
        self.cut_to(self._most_samples)

    def cut_to(self, samples: float) -> None:
        items = self._items
        while items and self.samples - items[0][1] >= samples:
            self.samples -= items.popleft()[1]

    def take(self) -> list[T]:
        """All of them, the oldest first. They are then forgotten."""
        taken, self.samples = [item for item, _ in self._items], 0
        self._items.clear()
        return taken
