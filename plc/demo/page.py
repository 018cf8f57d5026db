"""What both pages are made of: their HTML, and audio and models as their scripts read them."""

import base64
import json
import re
from importlib.resources import files
from typing import Any

import numpy as np

from plc.demo.versions import CAPTIONS, Ours
from plc.model.samples import from_float

Json = dict[str, Any]
_LOWEST_HZ = 60
_BANDS = 160
_SPECTRUM_RANGE_DB, _H_RANGE_DB = 60, 30
_TINY = 1e-300


def render(template: str, data: Json, **parts: str) -> str:
    """The template, with each {{file.ext}} and {{part}} put in. The parts must be HTML."""
    data = data | {"lowestHz": _LOWEST_HZ, "captions": CAPTIONS}
    parts["data"] = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    # In one pass, so that a file's name is never taken for a placeholder.
    return re.sub(
        r"\{\{([\w.]+)\}\}",
        lambda match: parts[match[1]] if match[1] in parts else _asset(match[1]),
        _asset(template),
    )


def pcm(audio: np.ndarray) -> np.ndarray:
    return from_float(audio, np.dtype(np.int16), 2).astype("<i2")


def encoded(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def explained(ours: Ours, spacing_s: float) -> Json | None:
    """The gap that has just been filled, if there is one to explain."""
    if not (found := ours.explain(spacing_s)):
        return None
    V = _on_bands(found.variances, ours.sample_rate)
    return {
        "position": found.position,
        "hadFuture": ours.had_future,
        "estimates": [encoded(pcm(each)) for each in (found.guess, *found.iterations)],
        "std": encoded(pcm(found.std)),
        "variancesDb": np.rint(10 * np.log10(V + _TINY)).astype(int).tolist(),
    }


def model(ours: Ours) -> Json | None:
    """W with each column scaled to its peak, H with that scale put in, and V = WH."""
    W, H = (np.asarray(factor, np.float64) + _TINY for factor in ours.concealer.factors())
    if not H.size:  # no frame has been heard yet
        return None
    bands = _on_bands(W, ours.sample_rate)
    return {
        "W": _shades(bands / bands.max(axis=0), _SPECTRUM_RANGE_DB),
        "H": _shades((H * bands.max(axis=0)[:, None])[::-1], _H_RANGE_DB),  # first row on top
        "V": _shades(_on_bands(W @ H, ours.sample_rate), _SPECTRUM_RANGE_DB),
    }


def _asset(name: str) -> str:
    return files("plc.demo").joinpath(f"web/{name}").read_text(encoding="utf-8")


def _on_bands(power: np.ndarray, sample_rate: int) -> np.ndarray:
    """Evenly spaced bins on a logarithmic axis, with each band's highest."""
    edges = np.geomspace(_LOWEST_HZ / (sample_rate / 2), 1, _BANDS + 1)[:-1] * (len(power) - 1)
    return np.maximum.reduceat(power, np.rint(edges).astype(int), axis=0)


def _shades(power: np.ndarray, range_db: float) -> Json:
    level = 1 + 10 * np.log10(power / (power.max() + _TINY) + _TINY) / range_db
    shades = np.rint(255 * np.clip(level, 0, 1)).astype(np.uint8)
    return {"rows": len(power), "columns": power.shape[1], "shades": encoded(shades)}
