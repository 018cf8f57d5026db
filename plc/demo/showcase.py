"""`plc demo` from its clip to its folder: the audio files, the page and the summary."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plc.demo import loopback, page
from plc.demo.versions import Version, compare, model_snapshots
from plc.errors import InputError
from plc.evaluate.case import Case
from plc.model.frames import runs
from transports.files.atomic import write_text
from transports.files.audio import AudioReader, AudioWriter
from transports.impair import Network

PAGE = "demo.html"
AUDIO_FILES = {"clean": "clean.wav", "silence": "lossy.wav", "streamed": "concealed.wav"}
STEPS = 7


@dataclass(frozen=True)
class Excerpt:
    name: str
    audio: np.ndarray  # float32 (samples, 1 or 2)
    sample_rate: int
    subtype: str = "PCM_16"
    notes: tuple[str, ...] = ()


def read_excerpt(path: Path, longest_s: float) -> Excerpt:
    with AudioReader(path) as reader:
        reader.check_limits()
        audio = reader.read(round(longest_s * reader.sample_rate)).astype(np.float32)
    if not np.isfinite(audio).all():
        raise InputError(f"{path} holds NaN or infinity; give clean audio")
    notes = []
    if len(audio) < reader.samples:
        notes.append(f"This is the first {longest_s:g} s of the file.")
    elif reader.truncated:
        notes.append("The file ends before its header says.")
    if reader.channels > 2:
        audio = audio.mean(axis=1, keepdims=True)
        notes.append(f"Its {reader.channels} channels were mixed to mono.")
    return Excerpt(path.name, audio, reader.sample_rate, reader.subtype, tuple(notes))


def make_demo(
    excerpt: Excerpt,
    case: Case,
    network: Network,
    delay_ms: float,
    metrics: Sequence[str],
    folder: Path,
    advance: Callable[[], None],
) -> str:
    """Write the demo into `folder` and return its summary, calling `advance` `STEPS` times."""
    streamed = loopback.stream(case, network, delay_ms)
    case = streamed.case
    advance()
    detail = f"look-ahead in a {delay_ms:.4g} ms buffer"
    ours = Version("streamed", "nmf-plc", detail, streamed.audio, streamed.cpu_share)
    versions = compare(case, ours, metrics, advance)
    facts = _facts(streamed, network)
    text = page.render(excerpt.name, facts, excerpt.notes, case, versions, model_snapshots(case))
    # The audio files are put in place only once the page is, so that a full disk mixes no runs.
    with ExitStack() as stack:
        for version in versions:
            if name := AUDIO_FILES.get(version.key):
                writer = AudioWriter(
                    folder / name, case.sample_rate, case.channels, excerpt.subtype
                )
                stack.enter_context(writer).write(version.audio)
        write_text(folder / PAGE, text)
    advance()
    return _summary(excerpt, streamed, facts, versions, delay_ms, folder)


def _facts(streamed: loopback.Streamed, network: Network) -> list[str]:
    case = streamed.case
    gaps = [stop - start for start, stop in runs(case.lost).tolist()]
    lost = f"{sum(gaps)} of {len(case.lost)} packets lost ({case.lost.mean():.1%})"
    facts = [lost + (f", {streamed.late} of them late" if streamed.late else "")]
    if gaps:
        longest = f"{max(gaps) * case.packet_ms:.0f} ms"
        facts.append(f"{len(gaps)} gaps, the longest {longest}" if gaps[1:] else f"a {longest} gap")
    facts.append(f"{case.packet_ms:.4g} ms packets")
    if network.jitter_ms:
        facts.append(f"jitter up to {network.jitter_ms:g} ms")
    layout = "mono" if case.channels == 1 else "stereo"
    return [*facts, f"{case.duration_s:.1f} s of {case.sample_rate / 1000:g} kHz {layout}"]


def _summary(
    excerpt: Excerpt,
    streamed: loopback.Streamed,
    facts: list[str],
    versions: Sequence[Version],
    delay_ms: float,
    folder: Path,
) -> str:
    def snr(version: Version) -> str:
        value = version.scores["gap_snr_db"]
        return "      -" if value is None else f"{value:z4.1f} dB"

    ranked = [f"{snr(version)}  {version.title}, {version.detail}" for version in versions[:0:-1]]
    rows = [
        ("Audio", f"{facts[-1]} in {streamed.case.packet_ms:.4g} ms packets"),
        ("Loss", "; ".join(facts[: 2 if streamed.case.lost.any() else 1])),
        *(("Gap SNR" if index == 0 else "", line) for index, line in enumerate(ranked)),
        ("Delay", f"{delay_ms:.4g} ms in the jitter buffer; concealment adds none"),
        ("CPU", f"{streamed.cpu_share:.1%} of one core"),
    ]
    return "\n".join(
        [
            f"Streamed {excerpt.name} through ZeroMQ at {streamed.url}.",
            "",
            *(f"  {label:<9}{text}" for label, text in rows),
            "",
            *excerpt.notes,
            f"Wrote {', '.join(AUDIO_FILES.values())} and {PAGE} to {folder}.",
            f"To hear and see it, open {(folder / PAGE).resolve().as_uri()}",
        ]
    )
