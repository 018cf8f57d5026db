"""The named methods' options: their defaults, which are the paper's, and their checks."""

import math
import numbers
from collections.abc import Callable
from typing import TypedDict

import numpy as np

from plc.errors import InputError
from plc.model.samples import whole_number
from plc.offline.methods import ESTIMATORS, MAX_FRAME_LENGTH, OPTIONS


class Keywords(TypedDict, total=False):
    """What a caller may pass. None stands for the default."""

    frame_length: int | None
    hop: int | None
    bins: int | None
    components: int | None
    iterations: int | None
    nmf_iterations: int | None
    seed: int | None
    order: int | None
    context: int | None
    solution_tolerance: float | None
    objective_tolerance: float | None
    callback: Callable[[int, np.ndarray], object] | None


class Options:
    """A method's `Keywords`, checked and complete."""

    def __init__(self, method: str, keywords: Keywords) -> None:
        if not isinstance(method, str) or method not in OPTIONS:
            raise InputError(f"method is {method!r}; choose from {', '.join(OPTIONS)}")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in sorted(given.keys() - OPTIONS[method]):
            takers = ", ".join(other for other, names in OPTIONS.items() if name in names)
            fix = f"choose a method that does: {takers}" if takers else "check its spelling"
            raise InputError(f"method {method!r} takes no option {name}; leave it out, or {fix}")
        self.method, self._given = method, given
        self.callback = callback = keywords.get("callback")
        if callback is not None and not callable(callback):
            raise InputError(f"callback is {callback!r}; give a function of (iteration, estimate)")
        self.frame_length = length = self._whole("frame_length", 4096, 4, MAX_FRAME_LENGTH)
        self.context = self._whole("context", 4096, 4, MAX_FRAME_LENGTH)
        self.hop = self._whole("hop", length // 2, max(1, length // 16), length)
        self.bins = self._whole("bins", length, length, 4 * length)
        self.components = self._whole("components", 20, 1, 256)
        self.iterations = self._whole("iterations", 100 if method in ESTIMATORS else 20, 1, 100_000)
        self.nmf_iterations = self._whole("nmf_iterations", 10, 1, 10_000)
        self.seed = self._whole("seed", 0, 0, 2**53)
        self.order = self._whole("order", 512, 1, min(length, self.context) // 2)
        self.solution_tolerance = self._tolerance("solution_tolerance")
        self.objective_tolerance = self._tolerance("objective_tolerance")

    def _whole(self, name: str, default: int, low: int, high: int) -> int:
        return whole_number(name, self._given.get(name, min(default, high)), low, high)

    def _tolerance(self, name: str) -> float:
        value = self._given.get(name, 0.0)
        if isinstance(value, numbers.Real) and 0 <= float(value) < math.inf:
            return float(value)
        raise InputError(f"{name} is {value!r}; give a small positive number, such as 1e-4")
