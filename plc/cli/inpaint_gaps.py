"""The gaps that `plc inpaint` fills in one file, and what the user should know about them."""

import argparse
from collections.abc import Callable, Iterable
from itertools import starmap

from plc.cli.batch import Job
from plc.cli.options import packet_size
from plc.errors import InputError
from plc.offline.gaps import Gap, joined, ranges, shared
from plc.offline.methods import DEFAULT_ZEROS_MS, LIKELY_MEANT_MS, MAX_GAP_S, check_gaps
from plc.offline.recording import Tape, zero_runs
from transports.files.gaps import read_gaps

_PLACES_NAMED = 5
Remark = Callable[[str], None]


def choose_gaps(args: argparse.Namespace, job: Job, tape: Tape, remark: Remark) -> list[Gap]:
    if args.gaps:
        gaps = _listed(args, job, tape, remark)
    else:
        gaps = (_zeros if args.zeros else _detected)(args, tape, remark)
    pad = round((args.pad_ms or 0) * tape.rate / 1000)
    padded = (
        gap._replace(start=max(0, gap.start - pad), stop=min(tape.samples, gap.stop + pad))
        for gap in gaps
    )
    return _checked(padded, tape)


def _checked(gaps: Iterable[Gap], tape: Tape) -> list[Gap]:
    gaps = joined(gaps)
    for channel in range(tape.channels):
        check_gaps(ranges(gaps, channel), tape.samples, tape.rate)
    return gaps


def _listed(args: argparse.Namespace, job: Job, tape: Tape, remark: Remark) -> list[Gap]:
    if job.trace is None:
        raise InputError(f"{args.gaps} has no gap list for {job.source}; add {job.source.stem}.txt")
    rate, path = tape.rate, job.trace.path
    size = packet_size(args, rate, default=job.trace.packet_size)
    marks = _checked(starmap(Gap, read_gaps(path, rate, tape.samples, packet_size=size)), tape)
    if (highest := max((mark.channel or 0 for mark in marks), default=0)) >= tape.channels:
        raise InputError(
            f"{path} names channel {highest + 1}, but {job.source} has {tape.channels}; "
            "check that the labels belong to this recording"
        )
    if not marks:
        remark(f"{path} lists no gaps")
    if args.exact or not marks:
        return marks
    from plc.offline.detect.marks import fitted

    gaps, widened, spared = fitted(tape, marks)
    cure = "--exact fills the gaps as listed"
    if widened:
        remark(f"widened {_places(widened, 'gap', rate)} over the damage at the edges; {cure}")
    if spared:
        remark(f"left the channels alone that are whole in {_places(spared, 'gap', rate)}; {cure}")
    return gaps


def _detected(args: argparse.Namespace, tape: Tape, remark: Remark) -> list[Gap]:
    from plc.offline.detect.search import dropouts

    rate, longest_ms = tape.rate, args.max_gap_ms or LIKELY_MEANT_MS
    gaps, long = _by_length(shared(dropouts(tape), tape.channels, rate), longest_ms, rate)
    if long:
        places = _places(long, "gap", rate)
        remark(f"left {places} of over {longest_ms:g} ms alone; --max-gap-ms sets that limit")
    return gaps


def _zeros(args: argparse.Namespace, tape: Tape, remark: Remark) -> list[Gap]:
    rate, longest_ms = tape.rate, args.max_gap_ms or 1000 * MAX_GAP_S
    found = zero_runs(tape, max(1, round((args.min_zeros_ms or DEFAULT_ZEROS_MS) * rate / 1000)))
    inner = [gap for gap in found if gap.start > 0 and gap.stop < tape.samples]
    gaps, _ = _by_length(inner, longest_ms, rate)
    if len(gaps) < len(found):
        remark(
            f"kept {count(len(found) - len(gaps), 'run')} of zeros as silence, being at an end of "
            f"the file or longer than the limit of {longest_ms / 1000:g} s"
        )
    if args.max_gap_ms is None and (long := _by_length(gaps, LIKELY_MEANT_MS, rate)[1]):
        remark(
            f"took {_places(long, 'run', rate)} of over {LIKELY_MEANT_MS:g} ms for gaps, though "
            f"such silence is often meant; add --max-gap-ms {LIKELY_MEANT_MS:g}, or use --detect"
        )
    return gaps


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
