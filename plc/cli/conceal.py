"""`plc conceal`: a file or a folder through the streaming engine, in constant memory."""

import argparse
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from plc.cli import options, workers
from plc.cli.progress import Progress
from plc.errors import InputError
from transports.errors import TransportError
from transports.files.layouts import TraceFile, find_trace, lossy_folder

if TYPE_CHECKING:
    import numpy as np

    from transports.files.audio import AudioReader

EXAMPLE = "plc conceal lossy.wav mended.wav --trace lost.txt --lookahead-ms 20"
_NO_TRACE = "plc conceal: found no trace, so packets of digital zero count as lost; see --trace"
_BLOCK_SAMPLES = 32_768
_WAVE_FORMATS = ("WAVEX", "RF64", "W64")


@dataclass(frozen=True)
class _Job:
    source: Path
    target: Path
    trace: TraceFile | None


class _Outcome(NamedTuple):
    message: str
    notes: tuple[str, ...] = ()
    failed: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="an audio file, or a folder of them")
    add("output", type=Path, metavar="OUT", help="the file or folder to write")
    add(
        "--trace",
        type=Path,
        metavar="PATH",
        help="one 0 or 1 a packet, 1 for lost, or a folder of such files (default: "
        "NAME_is_lost.txt or a challenge's traces/; without those, all-zero packets are lost)",
    )
    options.add_packet_options(parser)
    add(
        "--lookahead-ms",
        type=float,
        default=0.0,
        metavar="N",
        help="later audio that a fill may use; one packet sounds much better (default: 0)",
    )
    add(
        "--quality",
        choices=("low", "medium", "high"),
        default="medium",
        help="higher costs more CPU (default: medium)",
    )
    workers.add_jobs_option(parser, "work on a folder")


def run(args: argparse.Namespace) -> int:
    from plc.stream.concealer import MAX_LOOKAHEAD_MS
    from transports.files.audio import check_readable

    if not 0 <= args.lookahead_ms <= MAX_LOOKAHEAD_MS:
        raise InputError(f"--lookahead-ms is {args.lookahead_ms:g}; give 0 to {MAX_LOOKAHEAD_MS:g}")
    if args.trace and not args.trace.is_dir():
        check_readable(args.trace)
    processes = workers.job_count(args)
    with workers.terminate_as_interrupt():
        return _run_folder(args, processes) if args.input.is_dir() else _run_file(args)


def _run_file(args: argparse.Namespace) -> int:
    target = args.output / args.input.name if args.output.is_dir() else args.output
    job = _Job(args.input, target, find_trace(args.input, args.input.parent, args.trace))
    with Progress(1, args.input.name) as progress:
        outcome = _conceal(job, args, args.trace is not None, progress.advance)
    if job.trace is None:
        progress.say(_NO_TRACE)
    _tell(outcome, progress)
    return 0


def _run_folder(args: argparse.Namespace, processes: int) -> int:
    jobs = _plan(args)
    # Among files with traces, a file without one is a slip, and not a request to look for zeros.
    traced = args.trace is not None or any(job.trace for job in jobs)
    args.output.mkdir(parents=True, exist_ok=True)
    failures = 0
    with (
        workers.worker_pool(min(processes, len(jobs))) as mapper,
        Progress(len(jobs), f"{len(jobs)} files") as progress,
    ):
        if not traced:
            progress.say(_NO_TRACE)
        for outcome in mapper(_attempt, [(job, args, traced) for job in jobs]):
            failures += outcome.failed
            _tell(outcome, progress)
            progress.advance(1)
    summary = f"wrote {len(jobs) - failures} of {len(jobs)} files to {args.output}"
    print(options.printable(summary + (f"; {failures} failed" if failures else "")))
    return 1 if failures else 0


def _plan(args: argparse.Namespace) -> list[_Job]:
    from transports.files.audio import find_audio, refuse_overwrite

    root = lossy_folder(args.input)
    refuse_overwrite(root, args.output)
    if args.output.exists() and not args.output.is_dir():
        raise InputError(f"{args.input} is a folder, but {args.output} is a file; give a folder")
    # An output folder inside the input holds the results of an earlier run.
    inside = args.output.resolve().is_relative_to(root.resolve())
    jobs = [
        _Job(path, args.output / path.relative_to(root), find_trace(path, root, args.trace))
        for path in find_audio(root)
        if not (inside and path.parent.resolve().is_relative_to(args.output.resolve()))
    ]
    if not jobs:
        raise InputError(f"{root} holds no audio files; give a folder with WAV, FLAC, Ogg or MP3")
    sources = {os.path.realpath(job.source) for job in jobs}
    for job in jobs:
        if os.path.realpath(job.target) in sources:
            raise InputError(f"{job.target} would overwrite an input; choose another folder")
    return jobs


def _tell(outcome: _Outcome, progress: Progress) -> None:
    for note in (*outcome.notes, *([outcome.message] if outcome.failed else [])):
        progress.say(options.printable(f"plc conceal: {note}"))
    if not outcome.failed:
        progress.say(options.printable(outcome.message), result=True)


def _attempt(job: _Job, args: argparse.Namespace, traced: bool) -> _Outcome:
    try:
        job.target.parent.mkdir(parents=True, exist_ok=True)
        return _conceal(job, args, traced, lambda _: None)
    except (InputError, TransportError, OSError) as error:
        named = str(job.source) in str(error)
        return _Outcome(str(error) if named else f"{job.source}: {error}", failed=True)


def _conceal(
    job: _Job, args: argparse.Namespace, traced: bool, advance: Callable[[float], None]
) -> _Outcome:
    import numpy as np

    from plc.stream.concealer import Concealer
    from plc.stream.settings import Settings
    from transports.files.audio import AudioReader, AudioWriter, refuse_overwrite
    from transports.files.traces import fit_trace, read_trace

    refuse_overwrite(job.source, job.target)
    with AudioReader(job.source) as reader:
        reader.check_limits()
        rate, channels = reader.sample_rate, reader.channels
        size = options.packet_size(args, rate, default=job.trace.packet_size if job.trace else None)
        flags = None
        if job.trace:
            refuse_overwrite(job.trace.path, job.target)
            flags = fit_trace(
                read_trace(job.trace.path), job.trace.path, reader.samples, rate, size
            )
        elif traced:
            name = f"{job.source.stem}_is_lost.txt"
            raise InputError(f"found no trace for {job.source}; add one, such as {name}")
        settings = Settings(quality=args.quality)
        concealer = Concealer(rate, channels, lookahead_ms=args.lookahead_ms, settings=settings)
        keep = reader.format in _WAVE_FORMATS and job.target.suffix.lower() == ".wav"
        container = reader.format if keep else None
        with AudioWriter(job.target, rate, channels, reader.subtype, format=container) as writer:
            delay, lost = concealer.latency_samples, 0
            for block in _blocks(reader, size, flags):
                out = np.concatenate([concealer.process(packet, flag) for packet, flag in block])
                writer.write(out[delay:])
                delay = max(0, delay - len(out))
                lost += sum(flag for _, flag in block)
                advance(len(out) / reader.samples)
            writer.write(concealer.flush()[delay:])
    notes = []
    if reader.truncated:
        notes.append(f"{job.source} ends before its header says; the audio that is there was used")
    if writer.subtype != reader.subtype:
        notes.append(f"{job.target} holds {writer.subtype} in place of {reader.subtype}")
    packets = -(-reader.samples // size)
    message = f"concealed {lost} of {packets} packets of {1000 * size / rate:.4g} ms"
    return _Outcome(f"{job.target}: {message}", tuple(notes))


def _blocks(
    reader: "AudioReader", size: int, flags: "np.ndarray | None"
) -> Iterator[list[tuple["np.ndarray", bool]]]:
    """The file's packets with their loss flags, many at a time."""
    import numpy as np

    count = max(1, _BLOCK_SAMPLES // size)
    for first in range(0, -(-reader.samples // size), count):
        audio = reader.read(count * size)
        packets = np.split(audio, range(size, len(audio), size))
        if flags is None:
            lost = [len(packet) == size and not packet.any() for packet in packets]
        else:
            lost = flags[first : first + count].tolist()
        if not np.isfinite(audio).all():
            lost = [flag or not np.isfinite(p).all() for p, flag in zip(packets, lost, strict=True)]
        yield list(zip(packets, lost, strict=True))
