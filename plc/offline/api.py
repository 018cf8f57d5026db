"""`inpaint` and `fit`: check the arguments, run a method on each channel, keep the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Unpack

import numpy as np

from plc.errors import InputError
from plc.model.frames import flags, runs
from plc.model.samples import (
    MIN_RATE_HZ,
    check_audio,
    check_flags,
    from_float,
    to_float,
    whole_number,
)
from plc.offline import auto
from plc.offline.autoregressive import BASELINES, Fills
from plc.offline.estimators import Estimator, check_size
from plc.offline.methods import ESTIMATORS, MAX_RATE_HZ, check_gaps
from plc.offline.options import Keywords, Options
from plc.offline.passages import passages
from plc.offline.rims import with_damaged_rims

_MAX_MAGNITUDE = 1e30  # so that powers stay finite


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` found. For (samples, channels) audio, W and H gain a leading channel axis."""

    audio: np.ndarray  # as `inpaint` returns it
    W: np.ndarray  # (bins // 2 + 1, components)
    H: np.ndarray  # (components, frames)
    objectives: np.ndarray  # one an iteration, summed over channels
    deviation: np.ndarray  # float64 in the audio's shape and units; zero where it was received


def inpaint(
    audio: np.ndarray,
    sample_rate: int,
    missing: np.ndarray,
    *,
    method: str = "auto",
    **options: Unpack[Keywords],
) -> np.ndarray:
    """A copy of `audio` in which the samples flagged in `missing` are filled, and never read.

    "auto" takes no options. "am", "em-tf", "em-t" and "am-em-tf" take those of `fit`. The
    autoregressive baselines "janssen", "janssen-gapwise" and "extrapolation" take `order` (512),
    and `frame_length` and `hop`, or `context` (4096).
    """
    settings = Options(method, options)
    audio, sample_rate, missing = _check(audio, sample_rate, missing)
    if not missing.any():
        return audio.copy()
    if method == "auto":
        return _inpaint_by_passages(audio, sample_rate, missing)
    kind = BASELINES.get(method, Estimator)
    methods = [kind(x, missing, settings) for x in _channels(audio, missing, settings)]
    return _iterate(methods, audio, missing, settings)[0]


def fit(
    audio: np.ndarray,
    sample_rate: int,
    missing: np.ndarray,
    *,
    method: str = "em-tf",
    **options: Unpack[Keywords],
) -> Fit:
    """Inpaint by "am", "em-tf", "em-t" or "am-em-tf", and return the model with the audio.

    Options, with the paper's defaults: `frame_length` (M, 4096), `hop` (M / 2), `bins` (F, M),
    `components` (20), `iterations` (100), `nmf_iterations` (10) and `seed` (0).
    `solution_tolerance` and `objective_tolerance` stop it once that relative change falls below
    them. `callback(iteration, estimate)` is called after each iteration, counting from 1.
    """
    if method not in ESTIMATORS:
        raise InputError(f"method is {method!r}; fit takes {', '.join(ESTIMATORS)}")
    settings = Options(method, options)
    audio, sample_rate, missing = _check(audio, sample_rate, missing)
    if len(audio) == 0:
        raise InputError("audio is empty; give at least one sample")
    models = [Estimator(x, missing, settings, True) for x in _channels(audio, missing, settings)]
    repaired, objectives = _iterate(models, audio, missing, settings)
    W = np.array([model.W.T for model in models])
    H = np.array([model.H.T * model.scale**2 for model in models])
    deviation = np.column_stack([model.deviation() for model in models])
    deviation /= to_float(np.ones(1, audio.dtype))  # the size of the caller's unit
    if audio.ndim == 1:
        W, H, deviation = W[0], H[0], deviation[:, 0]
    return Fit(repaired, W, H, np.array(objectives), deviation)


def _check(
    audio: np.ndarray, sample_rate: int, missing: np.ndarray
) -> tuple[np.ndarray, int, np.ndarray]:
    audio = check_audio(audio)
    sample_rate = whole_number("sample_rate", sample_rate, MIN_RATE_HZ, MAX_RATE_HZ)
    missing = check_flags(missing, len(audio), "missing", "sample")
    check_gaps(runs(missing), len(audio), sample_rate)
    return audio, sample_rate, missing


def _received(audio: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Float64 (samples, channels), zero at the missing samples."""
    signal = to_float(np.where(missing if audio.ndim == 1 else missing[:, None], 0, audio))
    if not np.abs(signal).max() <= _MAX_MAGNITUDE:
        raise InputError(
            f"audio holds NaN, infinity or a value past {_MAX_MAGNITUDE:g} outside its gaps; "
            "mark those samples as missing"
        )
    return signal


def _channels(audio: np.ndarray, missing: np.ndarray, options: Options) -> np.ndarray:
    check_size(len(audio), audio.size // len(audio), options)
    return np.ascontiguousarray(_received(audio, missing).T)


def _iterate(
    methods: Sequence[Fills], audio: np.ndarray, missing: np.ndarray, options: Options
) -> tuple[np.ndarray, list[float]]:
    """Step all channels together until a rule stops them. Returns the audio and the objectives."""

    def repaired(fill: np.ndarray) -> np.ndarray:
        result = audio.copy()
        result[missing] = from_float(fill, audio.dtype, audio.ndim)
        return result

    received_energy = np.sum(to_float(audio[~missing]) ** 2)
    objectives: list[float] = []
    previous = None
    for iteration, fills in enumerate(islice(zip(*methods, strict=True), options.iterations), 1):
        fill = np.column_stack(fills)
        objectives.append(sum(getattr(method, "objective", 0.0) for method in methods))
        if options.callback is not None:
            options.callback(iteration, repaired(fill))
        if previous is not None:
            norm = np.sqrt(received_energy + np.sum(previous**2))
            if _settled(np.linalg.norm(fill - previous), norm, options.solution_tolerance):
                break
            before, now = objectives[-2:]
            if _settled(abs(now - before), abs(before), options.objective_tolerance):
                break
        previous = fill
    return repaired(fill), objectives


def _settled(change: float | np.floating, size: float, tolerance: float) -> bool:
    return tolerance > 0 and bool(change <= tolerance * size)


def _inpaint_by_passages(audio: np.ndarray, sample_rate: int, missing: np.ndarray) -> np.ndarray:
    result = audio.copy()
    for passage in passages(runs(missing), len(audio), sample_rate):
        around, core = slice(passage.start, passage.stop), passage.core
        result[around][core] = inpaint_core(audio[around], sample_rate, missing[around], core)
    return result


def inpaint_core(
    audio: np.ndarray, sample_rate: int, missing: np.ndarray, core: slice
) -> np.ndarray:
    """`audio[core]` with its gaps filled by "auto". The rest of the passage is context."""
    wanted = np.zeros_like(missing)
    wanted[core] = missing[core]
    fills = []
    for channel in audio.reshape(len(audio), -1).T:
        x = _received(channel, missing)[:, 0]
        # Damage that the marks left out is estimated with its gap, though it is not replaced.
        unknown = with_damaged_rims(x, missing, sample_rate)
        gaps = runs(unknown)
        counts = np.append(0, np.cumsum(wanted))
        solved = flags(gaps[counts[gaps[:, 1]] > counts[gaps[:, 0]]], len(x))
        fills.append(auto.repair(np.where(unknown, 0.0, x), unknown, solved, sample_rate)[wanted])
    result = audio[core].copy()
    result[missing[core]] = from_float(np.column_stack(fills), audio.dtype, audio.ndim)
    return result
