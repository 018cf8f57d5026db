"""Concealers that need no library: silence, repetition and Burg extrapolation."""

import numpy as np

from plc.evaluate.case import Trial
from plc.model.ar import extrapolate
from transports.kernels import kernel
from transports.kernels.types import Doubles

BURG_ORDER, BURG_HISTORY, BURG_FADE = 1024, 4096, 64


class Silence(Trial):
    def start(self) -> None:
        """Lost packets are zero already, so there is no state."""

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        return packet


class Repetition(Trial):
    """Plays the last received packet again."""

    def start(self) -> None:
        self._last = np.zeros_like(self.packets[0])

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        if not lost:
            self._last = packet
        return self._last


class Burg(Trial):
    """Extrapolates each channel by a predictor fitted once a burst, and fades back in."""

    def start(self) -> None:
        self._history = np.zeros((self.case.channels, BURG_HISTORY))
        self._filled = 0
        self._predictors: list[np.ndarray] = []

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        if lost:
            if not self._predictors:
                pasts = self._history[:, BURG_HISTORY - self._filled :]
                order = min(BURG_ORDER, self._filled // 2)
                self._predictors = [classic_burg(past.copy(), order) for past in pasts]
            packet = self._predict(len(packet))
        elif self._predictors:
            fade = min(BURG_FADE, len(packet))
            rise = np.arange(1, fade + 1)[:, None] / (fade + 1)
            packet = packet.copy()
            packet[:fade] = rise * packet[:fade] + (1 - rise) * self._predict(fade)
            self._predictors = []
        self._history = np.concatenate([self._history, packet.T], axis=1)[:, -BURG_HISTORY:]
        self._filled = min(BURG_HISTORY, self._filled + len(packet))
        return packet

    def _predict(self, samples: int) -> np.ndarray:
        channels = zip(self._predictors, self._history, strict=True)
        return np.stack([extrapolate(a, past, samples) for a, past in channels], axis=1)


@kernel
def classic_burg(x: Doubles, order: int) -> Doubles:
    """Burg's predictor a (order + 1,) by the lattice recursion, in O(order * samples).

    This is the recursion that others run. It gets the engine's own compiler options, so its sums
    are vectorised, and it is quicker than a build that keeps their order.
    """
    a = np.zeros(order + 1)
    a[0] = 1.0
    forward, backward = x.copy(), x.copy()
    for m in range(1, order + 1):
        ahead, behind = forward[m:], backward[: len(x) - m]
        cross = energy = 0.0
        for i in range(len(ahead)):
            cross += ahead[i] * behind[i]
            energy += ahead[i] * ahead[i] + behind[i] * behind[i]
        if not 2 * abs(cross) <= energy or energy < 1e-30:
            break
        reflection = -2 * cross / energy
        for i in range(len(ahead)):
            f, b = ahead[i], behind[i]
            ahead[i] = f + reflection * b
            behind[i] = b + reflection * f
        for i in range(m // 2 + 1):
            low, high = a[i], a[m - i]
            a[i] = low + reflection * high
            a[m - i] = high + reflection * low
    return a
