"""Quality scores. The perceptual ones come from the packages of the `bench` extra."""

import importlib.util
import logging
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from plc.evaluate.case import Case, resample
from plc.model.frames import runs

Scores = dict[str, float | None]  # None where a clip gives a metric nothing to judge

INSTALL_HINT = 'in the project\'s folder, run: pip install ".[bench]"'
METRICS = ("snr", "pesq", "stoi", "plcmos", "visqol", "image")
TITLES = {
    "gap_snr_db": "gap SNR dB",
    "pesq_wb": "PESQ-WB",
    "pesq_nb": "PESQ-NB",
    "stoi": "STOI",
    "plcmos": "PLCMOS",
    "visqol": "ViSQOL",
    "balance_error_db": "balance dB",
    "correlation_error": "correlation",
}
_PACKAGES = {
    "pesq": ("pesq",),
    "stoi": ("pystoi",),
    "plcmos": ("speechmos", "onnxruntime"),
    "visqol": ("visqol",),
}
# The perceptual models were made for clips of seconds, and PESQ overruns its tables on long ones.
_LONGEST_PIECE_S = 30
_SHORTEST_PIECE_S = 0.5
_BEST_SNR_DB = 150.0
_WIDEST_BALANCE_DB = 40.0


def installed(metric: str) -> bool:
    return all(importlib.util.find_spec(name) for name in _PACKAGES.get(metric, ()))


def is_perceptual(metric: str) -> bool:
    return metric in _PACKAGES


def usual_metrics(case: Case) -> list[str]:
    perceptual = ["pesq", "stoi", "plcmos"] if case.speech else ["visqol"]
    return ["snr", *perceptual, *(["image"] if case.channels == 2 else [])]


def score(case: Case, output: np.ndarray, metrics: Sequence[str]) -> Scores:
    """Judge `output` (samples, channels) as it would be played: clipped to full scale."""
    output = np.clip(output, -1, 1).astype(np.float32)
    scores: Scores = {}
    for metric in metrics:
        if metric == "snr":
            missing = case.missing()
            scores["gap_snr_db"] = snr_db(case.clean[missing], output[missing])
        elif metric == "image":
            scores |= _image_errors(case, output)
        else:
            band = "nb" if case.sample_rate < 16_000 else "wb"
            key = f"pesq_{band}" if metric == "pesq" else metric
            scores[key] = _mean_over_pieces(_JUDGES[metric], case, output)
    return scores


def snr_db(clean: np.ndarray, output: np.ndarray) -> float | None:
    signal = np.sum(np.square(clean, dtype=np.float64))
    noise = np.sum(np.square(clean - output, dtype=np.float64))
    if not signal > 0:
        return None
    return float(10 * np.log10(signal / max(noise, signal * 10 ** (-_BEST_SNR_DB / 10))))


def _image_errors(case: Case, output: np.ndarray) -> Scores:
    """How far a gap's left-right balance and correlation move, weighted by its true energy."""
    errors, weights = [], []
    for start, stop in runs(case.missing()) if case.channels == 2 else []:
        true, filled = (audio[start:stop].astype(np.float64) for audio in (case.clean, output))
        if true.any() and filled.any():
            errors.append(np.abs(_image(true) - _image(filled)))
            weights.append(np.sum(true**2))
    means = np.average(errors, axis=0, weights=weights).tolist() if errors else [None, None]
    return {"balance_error_db": means[0], "correlation_error": means[1]}


def _image(stereo: np.ndarray) -> np.ndarray:
    power = stereo.T @ stereo
    left, right = np.diag(power) + np.trace(power) * 10 ** (-_WIDEST_BALANCE_DB / 10)
    return np.array([10 * np.log10(left / right), power[0, 1] / np.sqrt(left * right)])


Judge = Callable[[Case, np.ndarray, np.ndarray], float | None]


def _mean_over_pieces(judge: Judge, case: Case, output: np.ndarray) -> float | None:
    if case.duration_s < _SHORTEST_PIECE_S:
        return None
    count = int(np.ceil(case.duration_s / _LONGEST_PIECE_S))
    pieces = (np.array_split(audio.mean(axis=1), count) for audio in (case.clean, output))
    values = [
        judge(case, clean, heard) for clean, heard in zip(*pieces, strict=True) if clean.any()
    ]
    finite = [value for value in values if value is not None and np.isfinite(value)]
    return float(np.mean(finite)) if finite else None


def _pesq(case: Case, clean: np.ndarray, output: np.ndarray) -> float | None:
    from pesq import PesqError, pesq

    rate, band = (8_000, "nb") if case.sample_rate < 16_000 else (16_000, "wb")
    clean, output = (resample(audio, case.sample_rate, rate) for audio in (clean, output))
    try:
        return pesq(rate, clean, output, band)
    except (PesqError, ValueError):  # no utterance in the clip, or a silent output
        return None


def _stoi(case: Case, clean: np.ndarray, output: np.ndarray) -> float | None:
    from pystoi import stoi

    # With too little speech it warns, and returns a number that means nothing.
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")
        try:
            return stoi(clean, output, case.sample_rate)
        except RuntimeWarning:
            return None


def _plcmos(case: Case, clean: np.ndarray, output: np.ndarray) -> float:
    model = _plcmos_model()
    # The model averages over raters that it draws from numpy's global generator.
    callers_state = np.random.get_state()
    np.random.seed(0)
    try:
        return model.get_mos(resample(output, case.sample_rate, 16_000))
    finally:
        np.random.set_state(callers_state)


@cache
def _plcmos_model() -> Any:
    import onnxruntime
    from speechmos.plcmos import PLCMOS

    model = PLCMOS()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # each worker has one core
    model.session = onnxruntime.InferenceSession(model.model_path, options)
    return model


def _visqol(case: Case, clean: np.ndarray, output: np.ndarray) -> float | None:
    rate = 16_000 if case.speech else 48_000
    pair = [resample(audio.astype(np.float64), case.sample_rate, rate) for audio in (clean, output)]
    try:
        with np.errstate(all="ignore"):
            return _visqol_model(case.speech).measure_from_arrays(*pair, rate).moslqo
    except ValueError:  # shorter than one of its patches
        return None


@cache
def _visqol_model(speech: bool) -> Any:
    from visqol import VisqolApi

    logging.getLogger("visqol").setLevel(logging.ERROR)
    model = VisqolApi()
    model.create(mode="speech" if speech else "audio", use_lattice_model=False)
    return model


_JUDGES: dict[str, Judge] = {"pesq": _pesq, "stoi": _stoi, "plcmos": _plcmos, "visqol": _visqol}
