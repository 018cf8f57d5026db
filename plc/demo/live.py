"""The live demo in a terminal: the simulation at the speaker, steered by keys."""

import shutil
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plc.demo.simulation import Simulation
from transports.device import CUSHION_S, Speaker

KEYS = "keys: + and - change the loss, b bursts, c concealment on and off, q quits"
VERSIONS = ("silence", "streamed")
_LOSS_STEP = 0.05
_USUAL_BURST = 4.0
_KEY_WAIT_S = 0.005
_STATUS_EVERY_S = 0.25


class Console:
    """A simulation's keys and status line."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, burst = simulation, simulation.conditions.burst
        self._burst = burst if burst > 1 else _USUAL_BURST
        self._concealing = True

    @property
    def status(self) -> str:
        simulation, now = self._simulation, self._simulation.conditions
        pattern = f"in bursts of {now.burst:g}" if now.burst > 1 else "at random"
        return (
            f"loss {now.loss:.0%} {pattern} | concealment {'ON' if self._concealing else 'OFF'} | "
            f"{simulation.packets_lost} of {simulation.packets} packets lost"
        )

    def press(self, key: str) -> None:
        now = self._simulation.conditions
        if key in "c ":
            self._concealing = not self._concealing
        elif key == "b":
            self._simulation.change(replace(now, burst=1 if now.burst > 1 else self._burst))
        elif key in "+=-_":
            steps = round(now.loss / _LOSS_STEP) + (1 if key in "+=" else -1)
            self._simulation.change(replace(now, loss=min(max(steps * _LOSS_STEP, 0.0), 1.0)))

    def step(self) -> np.ndarray:
        return self._simulation.step().audio["streamed" if self._concealing else "silence"]

    def show_status(self, news: bool) -> None:
        if sys.stdout.isatty():
            columns = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be redrawn
            print(f"\r{self.status[:columns]:<{columns}}", end="", flush=True)
        elif news:
            print(self.status, flush=True)

    def play(self, seconds: float, speaker: Speaker, keys: Callable[[float], str]) -> None:
        """Run for so long, or until `q` is pressed."""
        simulation, next_status_s = self._simulation, 0.0
        while (now_s := simulation.samples / simulation.source.sample_rate) < seconds:
            speaker.write(self.step())
            pressed = keys(0)
            # The sound card sets the pace. One that has stopped is noticed by the next write.
            for _ in range(round(1 / _KEY_WAIT_S)):
                if speaker.queued_s <= CUSHION_S + 0.02:
                    break
                pressed += keys(_KEY_WAIT_S)
            for key in pressed:
                self.press(key)
            if "q" in pressed:
                return
            if pressed or now_s >= next_status_s:
                next_status_s = now_s + _STATUS_EVERY_S
                self.show_status(news=bool(pressed))
