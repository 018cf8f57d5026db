"""The versions of one lossy clip that the page compares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from plc.evaluate import cost, metrics
from plc.evaluate.baselines import Burg, Repetition
from plc.evaluate.case import Case, Trial
from plc.evaluate.contenders import Concealed
from plc.model.frames import runs

MAX_SNAPSHOTS = 300


@dataclass
class Version:
    key: str
    title: str
    detail: str
    audio: np.ndarray
    cpu_share: float | None = None
    scores: metrics.Scores = field(default_factory=dict)


@dataclass(frozen=True)
class Snapshot:
    """The sliding model just after it filled the packet that starts at `sample`."""

    sample: int
    W: np.ndarray
    H: np.ndarray


def compare(
    case: Case, streamed: Version, chosen: Sequence[str], advance: Callable[[], None]
) -> list[Version]:
    """The clean clip, then each treatment of its losses with its scores; `streamed` comes last."""
    versions = [
        Version("silence", "Silence", "lost packets left empty", case.lossy()),
        _run("repeat", "Repetition", "the last packet again", Repetition(case)),
        _run("burg", "Burg", "classic linear prediction", Burg(case)),
        _run("causal", "nmf-plc", "no look-ahead", Concealed(case)),
        streamed,
    ]
    for version in versions:
        version.scores = metrics.score(case, version.audio, chosen)
        advance()
    return [Version("clean", "Clean", "as it was sent", case.clean), *versions]


def model_snapshots(case: Case) -> list[Snapshot]:
    """The model at the start of each gap, or of evenly spread gaps where there are many."""
    firsts = runs(case.lost)[:, 0]
    wanted = set(firsts[:: 1 + len(firsts) // MAX_SNAPSHOTS].tolist()) or {len(case.lost) // 2}
    stream = Concealed(case)
    stream.start()
    snapshots = []
    for index, (packet, lost) in enumerate(zip(stream.packets, case.lost.tolist(), strict=True)):
        stream.step(packet, lost)
        if index in wanted:
            snapshots.append(Snapshot(index * case.packet_size, *stream.concealer.factors()))
    return snapshots


def _run(key: str, title: str, detail: str, stream: Trial) -> Version:
    audio, seconds = cost.timed_run(stream)
    return Version(key, title, detail, audio, float(seconds.sum()) / stream.case.duration_s)
