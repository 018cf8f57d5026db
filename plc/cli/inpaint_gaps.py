"""The gaps that `plc inpaint` fills in one file, and what the user should know about them."""

import argparse

import numpy as np

from plc.cli.batch import Job
from plc.cli.options import packet_size
from plc.errors import InputError
from plc.offline.detect.clipping import Clipping
from plc.offline.gaps import Gap, joined, ranges, shared
from plc.offline.methods import DEFAULT_ZEROS_MS, LIKELY_MEANT_MS, MAX_GAP_S, check_gaps
from plc.offline.recording import Read, zero_runs
from transports.files.gaps import read_gaps
from transports.files.reader import AudioReader

_PLACES_NAMED = 5
Chosen = tuple[list[Gap], list[str]]


def choose_gaps(args: argparse.Namespace, job: Job, reader: AudioReader, read: Read) -> Chosen:
    """The gaps, and remarks on them. `read` gives the audio of `reader` from its start."""
    if args.gaps:
        gaps, remarks = _listed(args, job, reader, read)
    else:
        clipping = Clipping(read)
        gaps, remarks = (_zeros if args.zeros else _detected)(args, reader, clipping.read)
        if clipping.places:
            remarks.append(
                f"it is clipped in {clipping.places} places, which plc does not mend; "
                "use a declipper, such as Audacity's Clip Fix"
            )
    pad = round((args.pad_ms or 0) * reader.sample_rate / 1000)
    padded = (
        gap._replace(start=max(0, gap.start - pad), stop=min(reader.samples, gap.stop + pad))
        for gap in gaps
    )
    return joined(padded), remarks


def _listed(args: argparse.Namespace, job: Job, reader: AudioReader, read: Read) -> Chosen:
    if job.trace is None:
        raise InputError(f"{args.gaps} has no gap list for {job.source}; add {job.source.stem}.txt")
    rate, path = reader.sample_rate, job.trace.path
    size = packet_size(args, rate, default=job.trace.packet_size)
    marks = joined(Gap(*gap) for gap in read_gaps(path, rate, reader.samples, packet_size=size))
    if (highest := max((mark.channel or 0 for mark in marks), default=0)) >= reader.channels:
        raise InputError(
            f"{path} names channel {highest + 1}, but {job.source} has {reader.channels}; "
            "check that the labels belong to this recording"
        )
    for channel in range(reader.channels):
        check_gaps(ranges(marks, channel), reader.samples, rate)
    if not marks:
        return [], [f"{path} lists no gaps"]
    if args.exact:
        return marks, []
    from plc.offline.detect.marks import fitted

    gaps, widened, spared = fitted(read, rate, marks)
    remarks = []
    if widened:
        remarks.append(f"widened {_places(widened, 'gap', rate)} over the damage at the edges")
    if spared:
        remarks.append(f"left the channels alone that are whole in {_places(spared, 'gap', rate)}")
    return gaps, [f"{remark}; --exact fills the gaps as listed" for remark in remarks]


def _detected(args: argparse.Namespace, reader: AudioReader, read: Read) -> Chosen:
    from plc.offline.detect.search import dropouts

    rate, longest_ms = reader.sample_rate, args.max_gap_ms or LIKELY_MEANT_MS
    found = shared(dropouts(read, rate), reader.channels, rate)
    gaps, long = _by_length(found, longest_ms, rate)
    if not long:
        return gaps, []
    places = _places(long, "gap", rate)
    return gaps, [f"left {places} of over {longest_ms:g} ms alone; --max-gap-ms sets that limit"]


def _zeros(args: argparse.Namespace, reader: AudioReader, read: Read) -> Chosen:
    rate, longest_ms = reader.sample_rate, args.max_gap_ms or 1000 * MAX_GAP_S
    shortest = max(1, round((args.min_zeros_ms or DEFAULT_ZEROS_MS) * rate / 1000))
    found = zero_runs(read, shortest)
    inner = found[np.all((found > 0) & (found < reader.samples), axis=1)]
    silences = [Gap(start, stop, kind="silence") for start, stop in inner.tolist()]
    gaps, _ = _by_length(silences, longest_ms, rate)
    remarks = []
    if len(gaps) < len(found):
        remarks.append(
            f"kept {count(len(found) - len(gaps), 'run')} of zeros as silence, being at an end of "
            f"the file or longer than the limit of {longest_ms / 1000:g} s"
        )
    if args.max_gap_ms is None and (long := _by_length(gaps, LIKELY_MEANT_MS, rate)[1]):
        remarks.append(
            f"took {_places(long, 'run', rate)} of over {LIKELY_MEANT_MS:g} ms for gaps, though "
            f"such silence is often meant; add --max-gap-ms {LIKELY_MEANT_MS:g}, or use --detect"
        )
    return gaps, remarks


def _by_length(gaps: list[Gap], longest_ms: float, rate: int) -> tuple[list[Gap], list[Gap]]:
    """The gaps of up to `longest_ms`, and the longer ones."""
    longest = longest_ms * rate / 1000
    return (
        [gap for gap in gaps if gap.stop - gap.start <= longest],
        [gap for gap in gaps if gap.stop - gap.start > longest],
    )


def _places(gaps: list[Gap], noun: str, rate: int) -> str:
    times = ", ".join(clock(gap.start / rate) for gap in gaps[:_PLACES_NAMED])
    return f"{count(len(gaps), noun)} (at {times}{', ...' * (len(gaps) > _PLACES_NAMED)})"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def clock(time_s: float) -> str:
    minutes, ms = divmod(round(1000 * time_s), 60_000)
    return f"{minutes}:{ms / 1000:06.3f}"
