"""From a folder, a clip or a suite file to the cases of a benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from plc.errors import InputError
from plc.evaluate.case import Case, is_speech_rate, resample
from plc.evaluate.suite import SuiteRow, read_suite
from transports.codecs import open_codec, pcm
from transports.files.formats import FORMATS
from transports.files.layouts import clean_twin, find_audio, find_trace, lossy_folder
from transports.files.reader import AudioReader
from transports.files.traces import read_trace
from transports.impair import loss_flags
from transports.packet import AudioFormat

MAX_CLIP_S = 600
G711_RATE_HZ = 8_000


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How a clip becomes a case."""

    packet_size: Callable[[int, int | None], int]  # from the rate, and the suite's size if any
    loss: float = 0.1
    burst: float = 1.0
    seed: int = 0
    sample_rate: int | None = None
    g711: bool = False
    encoding: str | None = None  # that the packets must fit
    keep_channels: bool = False
    speech: bool | None = None  # None goes by the rate


def list_entries(source: Path) -> list[SuiteRow]:
    if source.is_dir():
        root = lossy_folder(source)
        if not (clips := find_audio(root)):
            raise InputError(f"{source} holds no audio files; give a folder of clips or a suite")
        return [_entry(clip, root) for clip in clips]
    if source.suffix.lower() in FORMATS:
        return [_entry(source, source.parent)]
    return read_suite(source)


def _entry(clip: Path, root: Path) -> SuiteRow:
    """A clip with a trace in a challenge's layout has already lost those packets."""
    name, trace = clip.relative_to(root).as_posix(), find_trace(clip, root)
    if trace is None:
        return SuiteRow(name, clip)
    clean = clean_twin(clip, root)
    return SuiteRow(name, clean or clip, "recorded", trace.packet_size, trace.path, bool(clean))


def with_simulated_loss(entries: list[SuiteRow], condition: str) -> list[SuiteRow]:
    """Each clip once, with no trace."""
    if lossy := next((entry for entry in entries if not entry.is_clean), None):
        raise InputError(
            f"{lossy.path} has already lost packets, and has no clean twin; "
            "leave out --loss, --burst, --seed and --trace"
        )
    clips = {entry.name: entry for entry in entries}.values()
    return [replace(entry, condition=condition, trace=None) for entry in clips]


def with_recorded_loss(entries: list[SuiteRow], traces: Path) -> list[SuiteRow]:
    """Each clip once, with the trace of its name in a folder, or else with the traces in turn."""
    found = sorted(traces.glob("[!.]*.txt")) if traces.is_dir() else [traces]
    if not found:
        raise InputError(f"{traces} holds no .txt traces; give a trace or a folder of them")
    named = {path.stem.removesuffix("_is_lost"): path for path in found}
    return [
        replace(entry, trace=named.get(entry.path.stem, found[index % len(found)]))
        for index, entry in enumerate(with_simulated_loss(entries, "recorded"))
    ]


def held_out_names(entries: list[SuiteRow]) -> set[str]:
    """Every third clip by name. Tuning must not look at these."""
    return set(sorted({entry.name for entry in entries})[2::3])


def load_case(entry: SuiteRow, recipe: Preparation) -> Case:
    """The clip cut to whole packets, with its trace repeated or cut to the same length."""
    audio, own_rate = read_clip(entry.path, MAX_CLIP_S, keep_channels=recipe.keep_channels)
    rate = G711_RATE_HZ if recipe.g711 else recipe.sample_rate or own_rate
    audio = resample(audio, own_rate, rate).astype(np.float32)
    if recipe.g711:
        audio = pcm.decode(pcm.encode(audio, "pcmu"), "pcmu", audio.shape[1]).astype(np.float32)
    suite_size = entry.packet_size and max(1, round(entry.packet_size * rate / own_rate))
    size = recipe.packet_size(rate, suite_size)
    if recipe.encoding:
        size = open_codec(AudioFormat(rate, audio.shape[1], recipe.encoding)).fit(size)
    packets = len(audio) // size
    if packets == 0:
        raise InputError(f"{entry.path} is shorter than one packet; leave it out")
    if entry.trace:
        lost = np.resize(read_trace(entry.trace), packets)
    else:
        # Seeded by the name, so that a clip's loss does not depend on what else is run.
        name = int.from_bytes(entry.name.encode(errors="replace")) % (2**31 - 1)
        lost = loss_flags(packets, recipe.loss, recipe.burst, recipe.seed + name)
    guess = is_speech_rate(min(rate, own_rate) if recipe.encoding else rate)
    speech = guess if recipe.speech is None else recipe.speech
    return Case(audio[: packets * size], rate, size, lost, speech, entry.name, entry.condition)


def read_clip(path: Path, longest_s: float, *, keep_channels: bool) -> tuple[np.ndarray, int]:
    """A whole file as float32 (samples, channels), and its rate."""
    with AudioReader(path) as reader:
        reader.check_limits()
        if reader.samples > longest_s * reader.sample_rate:
            raise InputError(f"{path} lasts over {longest_s:g} s; cut it into shorter clips")
        audio = reader.read(reader.samples).astype(np.float32)
    if not np.isfinite(audio).all():
        raise InputError(f"{path} holds NaN or infinity; give clean audio")
    return audio if keep_channels else audio.mean(axis=1, keepdims=True), reader.sample_rate
