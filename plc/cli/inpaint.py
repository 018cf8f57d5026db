"""`plc inpaint`: repair the dropouts of a recording, or of a folder of them."""

import argparse
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from plc.cli import batch
from plc.cli.inpaint_gaps import choose_gaps, clock, count
from plc.errors import InputError
from plc.offline.detect.clipping import Clipping
from plc.offline.gaps import Gap, ranges
from plc.offline.methods import MAX_GAP_S, MAX_RATE_HZ
from plc.offline.recording import Tape, repaired
from transports.files.atomic import check_writable
from transports.files.formats import LOSSY, PLAIN_BITS
from transports.files.gaps import label, write_labels
from transports.files.paths import refuse_to_overwrite
from transports.files.reader import AudioReader
from transports.files.writer import AudioWriter

_MAX_PAD_MS = 100.0
_SEARCH_SHARE = 0.2  # of the progress bar


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    jobs = batch.plan(args.input, args.output, args.gaps)
    if args.input.is_dir():
        jobs = [job._replace(target=_lossless(job.target)) for job in jobs]
        _check_folder(args, jobs)
    return batch.run(partial(_inpaint, args), jobs, args, writes=not args.dry_run)


def _check_flags(args: argparse.Namespace) -> None:
    if args.gaps is None and not (args.zeros or args.detect):
        raise InputError("no gaps are given; add --gaps FILE, or --zeros or --detect to find them")
    if args.output is None and not args.dry_run:
        raise InputError("no output is given; name one after the input, or add --dry-run")
    mode = "--zeros" if args.zeros else "--detect" if args.detect else "--gaps"
    for flag, value, modes in (
        ("--packet-ms", args.packet_ms, ["--gaps"]),
        ("--packet-size", args.packet_size, ["--gaps"]),
        ("--exact", args.exact or None, ["--gaps"]),
        ("--min-zeros-ms", args.min_zeros_ms, ["--zeros"]),
        ("--max-gap-ms", args.max_gap_ms, ["--detect", "--zeros"]),
    ):
        if value is not None and mode not in modes:
            raise InputError(f"{flag} belongs to {' and '.join(modes)}; leave it out with {mode}")
    for flag, value in (("--min-zeros-ms", args.min_zeros_ms), ("--max-gap-ms", args.max_gap_ms)):
        if value is not None and not 0 < value <= 1000 * MAX_GAP_S:
            raise InputError(f"{flag} is {value:g}; give more than 0, up to {1000 * MAX_GAP_S:g}")
    if not 0 <= (args.pad_ms or 0) <= _MAX_PAD_MS:
        raise InputError(f"--pad-ms is {args.pad_ms:g}; give 0 to {_MAX_PAD_MS:g}")


def _lossless(target: Path) -> Path:
    """Coding a file anew would change every sample, so a folder's MP3 becomes NAME.mp3.wav."""
    return target.with_name(f"{target.name}.wav") if target.suffix.lower() in LOSSY else target


def _check_folder(args: argparse.Namespace, jobs: list[batch.Job]) -> None:
    if args.labels and args.labels.exists() and not args.labels.is_dir():
        raise InputError(f"{args.input} is a folder, but {args.labels} is a file; give a folder")
    labels = [_labels_path(args, job) for job in jobs if args.labels]
    for what, paths in (("output", [job.target for job in jobs]), ("labels", labels)):
        for path, sharers in Counter(paths).items():
            if sharers > 1:
                raise InputError(f"{sharers} recordings would share the {what} {path}; rename them")


def _labels_path(args: argparse.Namespace, job: batch.Job) -> Path:
    if args.input.is_dir():
        return args.labels / job.source.relative_to(args.input).with_suffix(".txt")
    return args.labels / f"{job.source.stem}.txt" if args.labels.is_dir() else args.labels


def _inpaint(
    args: argparse.Namespace, job: batch.Job, advance: Callable[[float], None]
) -> batch.Outcome:
    labels = args.labels and _labels_path(args, job)
    _check_outputs(args, job, labels)
    with AudioReader(job.source) as reader, ExitStack() as stack:
        reader.check_limits(MAX_RATE_HZ)
        notes = reader.notes()
        if not args.dry_run:
            writer = stack.enter_context(AudioWriter.like(job.target, reader))
            _check_exact(reader, writer)
            notes += writer.notes
        rate, share, clipping = reader.sample_rate, 1 if args.dry_run else _SEARCH_SHARE, Clipping()

        def search(samples: int) -> np.ndarray:
            block = reader.read(samples)
            if not args.gaps:
                clipping.examine(block)
            advance(share * len(block) / reader.samples)
            return block

        remarks: list[str] = []
        gaps = choose_gaps(args, job, Tape(search, reader.samples, rate), remarks.append)
        if clipping.places:
            remarks.append(
                f"it is clipped in {clipping.places} places, which plc does not mend; "
                "use a declipper, such as Audacity's Clip Fix"
            )
        if not args.dry_run:
            reader.rewind()
            for block in repaired(Tape(reader.read, reader.samples, rate), gaps, args.method):
                writer.write(block)
                advance((1 - share) * len(block) / reader.samples)
        if labels:
            write_labels(labels, gaps, rate)
    notes += [f"{job.source}: {remark}" for remark in remarks]
    verb = f"{job.source}: would fill" if args.dry_run else f"{job.target}: filled"
    return batch.Outcome(_report(verb, gaps, rate), notes)


def _check_outputs(args: argparse.Namespace, job: batch.Job, labels: Path | None) -> None:
    inputs = [job.source, job.trace.path if args.gaps and job.trace else None]
    refuse_to_overwrite(inputs, [labels, None if args.dry_run else job.target])
    if labels is None:
        return
    if labels.resolve() == job.target.resolve():
        raise InputError(f"{labels} is both the output and the labels; choose another name")
    if args.input.is_dir():
        labels.parent.mkdir(parents=True, exist_ok=True)
    check_writable(labels)


def _check_exact(reader: AudioReader, writer: AudioWriter) -> None:
    """Refuse an output that would change the samples outside the gaps."""
    both = {reader.subtype, writer.subtype}
    kept = len(both) == 1 or both == {"PCM_U8", "PCM_S8"} or reader.subtype not in PLAIN_BITS
    if not (kept and writer.subtype in PLAIN_BITS):
        raise InputError(
            f"{writer.path} cannot hold the samples of {reader.path} ({reader.subtype}) "
            "unchanged; write a .wav file"
        )


def _report(verb: str, gaps: list[Gap], rate: int) -> str:
    lost_s = sum(stop - start for start, stop in ranges(gaps)) / rate
    lines = [f"{verb} {count(len(gaps), 'gap')}, {lost_s:.3f} s in all"]
    for start, stop, channel, kind in gaps:
        length_ms = 1000 * (stop - start) / rate
        lines.append(f"{clock(start / rate):>13} {length_ms:7.1f} ms  {label(kind, channel)}")
    return "\n".join(lines)
