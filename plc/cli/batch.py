"""What `conceal` and `inpaint` share: one file, or a folder whose files each fail alone."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from plc.cli import workers
from plc.cli.progress import Progress
from plc.errors import InputError
from plc.service import signals, terminal
from transports.errors import TransportError
from transports.files.layouts import TraceFile, find_audio, find_trace
from transports.files.paths import check_readable, refuse_to_overwrite


class Job(NamedTuple):
    source: Path
    target: Path
    trace: TraceFile | None  # the list of its losses


class Outcome(NamedTuple):
    message: str
    notes: Sequence[str] = ()
    failed: bool = False


# Does one job, and tells the second argument each share of it that is done.
Work = Callable[[Job, Callable[[float], None]], Outcome]


def plan(source: Path, output: Path | None, traces: Path | None) -> list[Job]:
    """A job for `source`, or for each audio file below it. With no `output`, none is written."""
    if traces and not traces.is_dir():
        check_readable(traces)
    if not source.is_dir():
        target = output / source.name if output and output.is_dir() else output or source
        return [Job(source, target, find_trace(source, source.parent, traces))]
    paths = find_audio(source)
    if output is not None:
        refuse_to_overwrite([source], [output])
        if output.exists() and not output.is_dir():
            raise InputError(f"{source} is a folder, but {output} is a file; give a folder")
        # An output folder inside the input holds the results of an earlier run.
        if (place := output.resolve()).is_relative_to(source.resolve()):
            paths = [path for path in paths if not path.parent.resolve().is_relative_to(place)]
    if not paths:
        raise InputError(f"{source} holds no audio files; give a folder with WAV, FLAC, Ogg or MP3")
    jobs = [
        Job(path, (output or source) / path.relative_to(source), find_trace(path, source, traces))
        for path in paths
    ]
    sources = {os.path.realpath(path) for path in paths}
    for job in jobs if output else []:
        if os.path.realpath(job.target) in sources:
            raise InputError(f"{job.target} would overwrite an input; choose another folder")
    return jobs


def run(work: Work, jobs: list[Job], args: argparse.Namespace, *, writes: bool = True) -> int:
    """Do the `jobs` that were planned for `args.input`, and return the exit status."""
    processes = min(workers.job_count(args), len(jobs))
    with signals.terminate_as_interrupt():
        if not args.input.is_dir():
            with Progress(1, args.input.name) as progress:
                outcome = work(jobs[0], progress.advance)
            _tell(outcome, args.command, progress)
            return 0
        failures = 0
        with (
            workers.worker_pool(processes) as mapper,
            Progress(len(jobs), f"{len(jobs)} files") as progress,
        ):
            for outcome in mapper(_attempt, [(work, job, writes) for job in jobs]):
                failures += outcome.failed
                _tell(outcome, args.command, progress)
                progress.advance(1)
    done = f"{len(jobs) - failures} of {len(jobs)} files"
    summary = f"wrote {done} to {args.output}" if writes else f"read {done}"
    terminal.show(summary + (f"; {failures} failed" if failures else ""))
    return 1 if failures else 0


def _attempt(work: Work, job: Job, writes: bool) -> Outcome:
    try:
        if writes:
            job.target.parent.mkdir(parents=True, exist_ok=True)
        return work(job, lambda _: None)
    except (InputError, TransportError, OSError) as error:
        named = str(job.source) in str(error)
        return Outcome(str(error) if named else f"{job.source}: {error}", failed=True)


def _tell(outcome: Outcome, command: str, progress: Progress) -> None:
    for note in (*outcome.notes, *([outcome.message] if outcome.failed else [])):
        progress.say(f"plc {command}: {note}")
    if not outcome.failed:
        progress.say(outcome.message, result=True)
