"""The live demo: audio through a simulated network to the speaker, steered by keys."""

import heapq
import itertools
import random
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from plc.playout.receiver import Receiver
from transports.device import CUSHION_S, Speaker
from transports.files.audio import AudioReader
from transports.impair import Network, endless_loss
from transports.packet import Packet

KEYS = "keys: + and - change the loss, b bursts, c concealment on and off, q quits"
_LOSS_STEP = 0.05
_USUAL_BURST = 4.0
_KEY_WAIT_S = 0.005
_STATUS_EVERY_S = 0.25


class Simulation:
    """A sender, a network and a `Receiver`, which advance together by one packet a `step`."""

    def __init__(
        self,
        sample_rate: int,
        channels: int,
        *,
        loss: float,
        burst: float,
        network: Network,
        delay_ms: float,
        trace: np.ndarray | None = None,
    ) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self.loss = loss if trace is None else float(trace.mean())
        self.bursty, self.concealing, self.over = burst > 1, True, False
        self.packets = self.packets_lost = self.samples = 0
        self._burst = burst if self.bursty else _USUAL_BURST
        self._jitter_s, self._delay_s = network.jitter_ms / 1000, delay_ms / 1000
        self._random = random.Random(network.seed)
        self._flags = self._new_flags() if trace is None else itertools.cycle(trace.tolist())
        self._flying: list[tuple[float, int, Packet]] = []
        self._receiver = Receiver(sample_rate, channels, delay_ms=delay_ms)
        self._receiver.push(Packet(0, 0, np.zeros((0, channels))), 0.0)

    @property
    def status(self) -> str:
        pattern = f"in bursts of {self._burst:g}" if self.bursty else "at random"
        return (
            f"loss {self.loss:.0%} {pattern} | concealment {'ON' if self.concealing else 'OFF'} | "
            f"{self.packets_lost} of {self.packets} packets lost"
        )

    def press(self, key: str) -> None:
        if key in "c ":
            self.concealing = not self.concealing
        elif key == "q":
            self.over = True
        elif key == "b":
            self.bursty = not self.bursty
            self._flags = self._new_flags()
        elif key in "+=-_":
            steps = round(self.loss / _LOSS_STEP) + (1 if key in "+=" else -1)
            self.loss = min(max(steps * _LOSS_STEP, 0.0), 1.0)
            self._flags = self._new_flags()

    def step(self, block: np.ndarray) -> np.ndarray:
        """Send `block`, and return as much of what the listener hears."""
        now_s, transit_s = self.samples / self.sample_rate, self._random.uniform(0, self._jitter_s)
        dropped = next(self._flags)
        missed = dropped or transit_s > self._delay_s
        self.packets += 1
        self.packets_lost += missed
        if missed and not self.concealing:  # a receiver with no concealer plays zeros
            block, dropped, transit_s = np.zeros_like(block), False, 0.0
        if not dropped:
            packet = Packet(self.packets, self.samples, block)
            heapq.heappush(self._flying, (now_s + transit_s, self.packets, packet))
        while self._flying and self._flying[0][0] <= now_s + len(block) / self.sample_rate:
            arrival_s, _, packet = heapq.heappop(self._flying)
            self._receiver.push(packet, arrival_s)
        self.samples += len(block)
        return self._receiver.pull(len(block), now_s)

    def _new_flags(self) -> Iterator[bool]:
        # Heavy loss cannot come in short bursts.
        shortest = 1.001 * self.loss / (1 - self.loss) if self.loss < 1 else 1
        burst = max(self._burst, shortest) if self.bursty else 1
        return endless_loss(self.loss, burst, self._random.getrandbits(32))


def play(
    simulation: Simulation,
    blocks: Iterable[np.ndarray],
    speaker: Speaker,
    keys: Callable[[float], str],
    show: Callable[[str, bool], None],
) -> None:
    """Run until the blocks end or `q` is pressed. `show` gets the status, and if it is news."""
    next_status_s = 0.0
    for block in blocks:
        speaker.write(simulation.step(block))
        pressed = keys(0)
        # The sound card sets the pace. One that has stopped is noticed by the next write.
        for _ in range(round(1 / _KEY_WAIT_S)):
            if speaker.queued_s <= CUSHION_S + 0.02:
                break
            pressed += keys(_KEY_WAIT_S)
        for key in pressed:
            simulation.press(key)
        if simulation.over:
            return
        if pressed or simulation.samples / simulation.sample_rate >= next_status_s:
            next_status_s = simulation.samples / simulation.sample_rate + _STATUS_EVERY_S
            show(simulation.status, bool(pressed))


def looped_clip(audio: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for start in itertools.count(0, size):
        yield audio[np.arange(start, start + size) % len(audio)]


def looped_file(reader: AudioReader, size: int) -> Iterator[np.ndarray]:
    while True:
        block = reader.read(size)
        while len(block) < size:
            reader.seek(0)
            block = np.concatenate([block, reader.read(size - len(block))])
        yield block
