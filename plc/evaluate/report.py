"""A benchmark's results as one JSON document."""

import os
import platform
import re
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from plc import __version__
from plc.evaluate import cost
from plc.evaluate.contenders import ONE_PACKET, Contender
from plc.evaluate.metrics import TITLES
from plc.evaluate.runner import Result

VERSION = 1
YARDSTICKS = ("burg", "spandsp", "opus", "opus-deep")


def build_report(
    results: Sequence[Result], held_out: Collection[str], notes: Sequence[str]
) -> dict[str, Any]:
    rows = []
    for condition in dict.fromkeys(result.entry.condition for result in results):
        every = [result for result in results if result.entry.condition == condition]
        subsets = {
            "all": every,
            "tuning": [result for result in every if result.entry.name not in held_out],
            "held-out": [result for result in every if result.entry.name in held_out],
        }
        for subset, members in subsets.items():
            rows += [
                {"condition": condition, "subset": subset, **_summary(contender, members)}
                for contender in dict.fromkeys(result.contender for result in members)
            ]
    return {
        "version": VERSION,
        "plc_version": __version__,
        "machine": _machine(),
        "results": rows,
        "clips": [_clip(result, result.entry.name in held_out) for result in results],
        "notes": [*dict.fromkeys(notes), *_unscored(results)],
    }


def _identity(contender: Contender) -> dict[str, Any]:
    one_packet = contender.lookahead == ONE_PACKET
    return {
        "concealer": contender.name,
        "lookahead_ms": None if one_packet else contender.lookahead,
        "lookahead_packets": 1 if one_packet else None,
    }


def _summary(contender: Contender, members: list[Result]) -> dict[str, Any]:
    own = [result for result in members if result.contender is contender]
    keys = [key for key in TITLES if any(key in result.scores for result in own)]
    return {
        **_identity(contender),
        "library": contender.library,
        "clips": len(own),
        "loss_rate": _mean([result.loss_rate for result in own]),
        "scores": {key: _mean([result.scores.get(key) for result in own]) for key in keys},
        **_costs(own, members),
    }


def _costs(own: list[Result], members: list[Result]) -> dict[str, Any]:
    if own[0].peak_bytes is None:
        unknown = ("cpu_share", "packet_time_ms", "p99_packet_share", "peak_memory_bytes")
        return {"cpu_ratio": {}, **dict.fromkeys(unknown)}
    seconds = np.concatenate([result.seconds for result in own])
    shares = np.concatenate([result.seconds / result.packet_s for result in own])
    median, p99, longest = 1000 * np.percentile(seconds, (50, 99, 100))
    return {
        "cpu_share": _mean([result.cpu_share for result in own]),
        "cpu_ratio": _cpu_ratios(own, members),
        "packet_time_ms": {"median": float(median), "p99": float(p99), "max": float(longest)},
        "p99_packet_share": float(np.percentile(shares, 99)),
        "peak_memory_bytes": max(result.peak_bytes or 0 for result in own),
    }


def _cpu_ratios(own: list[Result], members: list[Result]) -> dict[str, float]:
    """CPU as a multiple of each peer's, on the clips that both ran."""
    ratios = {}
    for name in YARDSTICKS:
        theirs = {r.entry: r.cpu_share for r in members if r.contender.name == name}
        common = [result for result in own if result.entry in theirs]
        if total := sum(theirs[result.entry] for result in common):
            ratios[name] = sum(result.cpu_share for result in common) / total
    return ratios


def _clip(result: Result, held_out: bool) -> dict[str, Any]:
    return {
        "clip": result.entry.name,
        "condition": result.entry.condition,
        "held_out": held_out,
        **_identity(result.contender),
        "loss_rate": result.loss_rate,
        "scores": result.scores,
        "cpu_share": None if result.peak_bytes is None else result.cpu_share,
    }


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _unscored(results: Sequence[Result]) -> list[str]:
    notes = []
    for key, title in TITLES.items():
        failed = [result for result in results if result.scores.get(key, 0) is None]
        if failed:
            names = ", ".join(dict.fromkeys(result.contender.name for result in failed))
            notes.append(
                f"{title} could not judge {len(failed)} of the runs ({names}); means omit them"
            )
    return notes


def _machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "system": platform.system(),
        "python": platform.python_version(),
        "clock": "cpu" if cost.packet_clock() is time.thread_time else "wall",
        "peak_process_bytes": cost.peak_process_bytes(),
    }
