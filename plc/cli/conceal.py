"""`plc conceal`: a file or a folder through the streaming engine, in constant memory."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from plc.cli import batch, options
from plc.errors import InputError
from plc.service import terminal
from plc.stream.concealer import MAX_LOOKAHEAD_MS, Concealer
from plc.stream.settings import Settings
from transports.files.layouts import lossy_folder
from transports.files.paths import refuse_to_overwrite
from transports.files.reader import AudioReader
from transports.files.traces import fit_trace, read_trace
from transports.files.writer import AudioWriter

_NO_TRACE = "plc conceal: found no trace, so packets of digital zero count as lost; see --trace"
_BLOCK_SAMPLES = 32_768


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.lookahead_ms <= MAX_LOOKAHEAD_MS:
        raise InputError(f"--lookahead-ms is {args.lookahead_ms:g}; give 0 to {MAX_LOOKAHEAD_MS:g}")
    jobs = batch.plan(lossy_folder(args.input), args.output, args.trace)
    # Among files with traces, a file without one is a slip, and not a request to look for zeros.
    traced = args.trace is not None or any(job.trace for job in jobs)
    status = batch.run(partial(_conceal, args, traced), jobs, args)
    if not traced:
        terminal.complain(_NO_TRACE)
    return status


def _conceal(
    args: argparse.Namespace, traced: bool, job: batch.Job, advance: Callable[[float], None]
) -> batch.Outcome:
    refuse_to_overwrite([job.source, job.trace and job.trace.path], [job.target])
    with AudioReader(job.source) as reader:
        reader.check_limits()
        rate, channels = reader.sample_rate, reader.channels
        size = options.packet_size(args, rate, default=job.trace.packet_size if job.trace else None)
        flags = None
        if job.trace:
            flags = fit_trace(
                read_trace(job.trace.path), job.trace.path, reader.samples, rate, size
            )
        elif traced:
            name = f"{job.source.stem}_is_lost.txt"
            raise InputError(f"found no trace for {job.source}; add one, such as {name}")
        settings = Settings(quality=args.quality)
        concealer = Concealer(rate, channels, lookahead_ms=args.lookahead_ms, settings=settings)
        with AudioWriter.like(job.target, reader) as writer:
            delay, lost = concealer.latency_samples, 0
            for block in _blocks(reader, size, flags):
                out = np.concatenate([concealer.process(packet, flag) for packet, flag in block])
                writer.write(out[delay:])
                delay = max(0, delay - len(out))
                lost += sum(flag for _, flag in block)
                advance(len(out) / reader.samples)
            writer.write(concealer.flush()[delay:])
    notes = [*writer.notes, *reader.notes()]
    if writer.subtype != reader.subtype:
        notes.append(f"{job.target} holds {writer.subtype} in place of {reader.subtype}")
    packets = -(-reader.samples // size)
    message = f"concealed {lost} of {packets} packets of {1000 * size / rate:.4g} ms"
    return batch.Outcome(f"{job.target}: {message}", notes)


def _blocks(
    reader: AudioReader, size: int, flags: np.ndarray | None
) -> Iterator[list[tuple[np.ndarray, bool]]]:
    """The file's packets with their loss flags, many at a time."""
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
