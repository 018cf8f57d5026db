"""One HTML file that holds the audio, the model and the code that shows them."""

import base64
import html
import json
import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from plc.demo.versions import Snapshot, Version
from plc.evaluate.case import Case
from plc.evaluate.metrics import TITLES
from plc.model.frames import runs
from plc.model.samples import from_float

_SCRIPTS = ("audio.js", "plots.js", "main.js")
_LOWEST_HZ = 60
_BANDS = 160
_W_RANGE_DB, _H_RANGE_DB = 60, 30


def render(
    name: str,
    facts: Sequence[str],
    notes: Sequence[str],
    case: Case,
    versions: Sequence[Version],
    snapshots: Sequence[Snapshot],
) -> str:
    clean = _pcm(case.clean)
    keys = [key for key in TITLES if any(key in version.scores for version in versions)]
    data = {
        "rate": case.sample_rate,
        "channels": case.channels,
        "packetSize": case.packet_size,
        "lowestHz": _LOWEST_HZ,
        "gaps": runs(case.missing()).tolist(),
        "clean": _base64(clean),
        "scoreTitles": {key: TITLES[key] for key in keys},
        "versions": [_version(version, clean) for version in versions],
        "models": [_model(snapshot, case.sample_rate) for snapshot in snapshots],
    }
    parts = {
        "name": html.escape(name),
        "facts": "".join(f"<li>{html.escape(fact)}</li>" for fact in facts),
        "notes": html.escape(" ".join(notes)),
        "style": _asset("page.css"),
        "script": "\n".join(map(_asset, _SCRIPTS)),
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    }
    # In one pass, so that a file's name is never taken for a placeholder.
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], _asset("page.html"))


def _asset(name: str) -> str:
    return files("plc.demo").joinpath(name).read_text(encoding="utf-8")


def _pcm(audio: np.ndarray) -> np.ndarray:
    return from_float(audio, np.dtype(np.int16), 2).astype("<i2")


def _base64(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _version(version: Version, clean: np.ndarray) -> dict[str, Any]:
    """A version as the spans where it differs from the clean clip, to keep the page small."""
    audio = _pcm(version.audio)
    differs = (audio != clean).any(axis=1)
    return {
        "key": version.key,
        "title": version.title,
        "detail": version.detail,
        "scores": version.scores,
        "cpuShare": version.cpu_share,
        "spans": runs(differs).tolist(),
        "patch": _base64(audio[differs]),
    }


def _model(snapshot: Snapshot, sample_rate: int) -> dict[str, Any]:
    """W on a log-frequency axis, each column scaled to its peak, and H with that scale put in."""
    W, H = (np.asarray(factor, np.float64) + 1e-300 for factor in (snapshot.W, snapshot.H))
    if not H.size:  # no frame has been heard yet, so W holds only its starting values
        blank = _shades(np.zeros((1, 1)), _W_RANGE_DB)
        return {"sample": snapshot.sample, "W": blank, "H": blank}
    edges = np.geomspace(_LOWEST_HZ / (sample_rate / 2), 1, _BANDS + 1)[:-1] * (len(W) - 1)
    bands = np.maximum.reduceat(W, np.rint(edges).astype(int), axis=0)
    weights = H * W.sum(axis=0)[:, None]
    order = np.argsort(np.arange(_BANDS) @ bands / bands.sum(axis=0), kind="stable")
    return {
        "sample": snapshot.sample,
        "W": _shades((bands / bands.max(axis=0))[:, order], _W_RANGE_DB),
        "H": _shades(weights[order] / max(weights.max(), 1e-300), _H_RANGE_DB),
    }


def _shades(power: np.ndarray, range_db: float) -> dict[str, Any]:
    level = 1 + 10 * np.log10(np.maximum(power, 1e-30)) / range_db
    shades = np.rint(255 * np.clip(level, 0, 1)).astype(np.uint8)
    return {"rows": len(power), "columns": power.shape[1], "shades": _base64(shades)}
