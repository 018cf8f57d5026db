"""A seeded, simulated network: loss, bursts, jitter, reordering and duplicates."""

import heapq
import itertools
import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from transports.errors import TransportError

MAX_JITTER_MS = 2000.0
T = TypeVar("T")


def _check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise TransportError(f"{name} is {value:g}; give a share from 0 to 1, such as 0.1 for 10%")


def endless_loss(loss: float, burst: float | None = None, seed: int = 0) -> Iterator[bool]:
    """One flag a packet, true for lost, of which the share `loss` is true in the long run.

    `burst` is the mean length of a run of losses (Gilbert's model). None or 1 means that each
    packet is lost independently.
    """
    _check_share("loss", loss)
    if burst is not None and not 1 <= burst < math.inf:
        raise TransportError(f"burst is {burst:g}; give a mean length of 1 packet or more")
    after_received = after_lost = loss
    if burst is not None and burst > 1 and loss < 1:
        after_received, after_lost = loss / (burst * (1 - loss)), 1 - 1 / burst
        if after_received > 1:
            raise TransportError(
                f"a loss of {loss:g} cannot come in bursts of {burst:g} packets; "
                f"give a burst of at least {loss / (1 - loss):.3g}"
            )

    def flags() -> Iterator[bool]:
        # The standard generator keeps its sequence for a seed across versions; numpy's may not.
        draw = random.Random(int(seed)).random
        lost = draw() < loss
        while True:
            yield lost
            lost = draw() < (after_lost if lost else after_received)

    return flags()


def loss_flags(count: int, loss: float, burst: float | None = None, seed: int = 0) -> np.ndarray:
    """The first `count` flags of `endless_loss`."""
    return np.fromiter(endless_loss(loss, burst, seed), bool, count)


@dataclass(frozen=True, kw_only=True)
class Network:
    """What happens to the packets that are not lost.

    jitter_ms: each packet is delayed by a uniform time up to this, and may be overtaken.
    reorder:   the share of packets that are held back behind the next one.
    duplicate: the share of packets that arrive twice.
    """

    jitter_ms: float = 0.0
    reorder: float = 0.0
    duplicate: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.jitter_ms <= MAX_JITTER_MS:
            raise TransportError(f"jitter is {self.jitter_ms:g} ms; give 0 to {MAX_JITTER_MS:g}")
        _check_share("reorder", self.reorder)
        _check_share("duplicate", self.duplicate)

    def carry(self, sent: Iterable[tuple[float, T]], packet_s: float) -> Iterator[tuple[float, T]]:
        """Turn (sending time, item), in order, into (arrival time, item), in order."""
        draw = random.Random(f"network {self.seed}").random
        order = itertools.count()
        flying: list[tuple[float, int, T]] = []
        for sent_s, item in sent:
            for _ in range(1 + (draw() < self.duplicate)):
                delay_s = draw() * self.jitter_ms / 1000 + (draw() < self.reorder) * 1.5 * packet_s
                heapq.heappush(flying, (sent_s + delay_s, next(order), item))
            while flying and flying[0][0] <= sent_s:
                yield heapq.heappop(flying)[::2]
        for arrival_s, _, item in sorted(flying):
            yield arrival_s, item
