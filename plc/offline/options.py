"""The named methods' options: their defaults, which are the paper's, and their checks."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from plc.errors import InputError
from plc.model.samples import whole_number
from plc.offline.methods import ESTIMATORS, MAX_FRAME_LENGTH, OPTIONS

Callback = Callable[[int, np.ndarray], object]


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
    callback: Callback | None


@dataclass(frozen=True)
class Options:
    method: str
    frame_length: int
    hop: int
    bins: int
    components: int
    iterations: int
    nmf_iterations: int
    seed: int
    order: int
    context: int
    solution_tolerance: float
    objective_tolerance: float
    callback: Callback | None


def check_options(method: str, keywords: Keywords) -> Options:
    if not isinstance(method, str) or method not in OPTIONS:
        raise InputError(f"method is {method!r}; choose from {', '.join(OPTIONS)}")
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in sorted(given.keys() - OPTIONS[method]):
        takers = [other for other, names in OPTIONS.items() if name in names]
        fix = f"choose a method that does: {', '.join(takers)}" if takers else "check its spelling"
        raise InputError(f"method {method!r} takes no option {name}; leave it out, or {fix}")

    def whole(name: str, default: int, low: int, high: int) -> int:
        return whole_number(name, given.get(name, min(default, high)), low, high)

    def tolerance(name: str) -> float:
        value = given.get(name, 0.0)
        if isinstance(value, numbers.Real) and 0 <= float(value) < math.inf:
            return float(value)
        raise InputError(f"{name} is {value!r}; give a small positive number, such as 1e-4")

    callback = keywords.get("callback")
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r}; give a function of (iteration, estimate)")
    length = whole("frame_length", 4096, 4, MAX_FRAME_LENGTH)
    context = whole("context", 4096, 4, MAX_FRAME_LENGTH)
    rounds = 100 if method in ESTIMATORS else 1 if method == "extrapolation" else 20
    return Options(
        method=method,
        frame_length=length,
        hop=whole("hop", length // 2, max(1, length // 16), length),
        bins=whole("bins", length, length, 4 * length),
        components=whole("components", 20, 1, 256),
        iterations=whole("iterations", rounds, 1, 100_000),
        nmf_iterations=whole("nmf_iterations", 10, 1, 10_000),
        seed=whole("seed", 0, 0, 2**53),
        order=whole("order", 512, 1, min(length, context) // 2),
        context=context,
        solution_tolerance=tolerance("solution_tolerance"),
        objective_tolerance=tolerance("objective_tolerance"),
        callback=callback,
    )
