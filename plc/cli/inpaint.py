"""`plc inpaint`: repair a recording whose gaps are known."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from plc.cli.options import add_packet_options, packet_size
from plc.cli.progress import Progress
from plc.errors import InputError
from plc.offline.methods import MAX_GAP_S, OPTIONS, check_gaps

if TYPE_CHECKING:
    import numpy as np

    from transports.files.audio import AudioReader, AudioWriter

EXAMPLE = "plc inpaint damaged.wav mended.wav --gaps gaps.csv"
_DEFAULT_ZEROS_MS = 2.0  # quiet 16-bit audio has shorter runs of its own
_PLAIN_SUBTYPES = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", type=Path, help="the damaged recording")
    parser.add_argument("output", metavar="OUT", type=Path, help="where to write the repaired one")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--gaps",
        metavar="FILE",
        type=Path,
        help="a loss trace, Audacity labels, or a CSV of start and end times in seconds; "
        f"a gap may last up to {MAX_GAP_S:g} s",
    )
    source.add_argument("--zeros", action="store_true", help="take runs of digital zero as gaps")
    parser.add_argument(
        "--min-zeros-ms",
        metavar="N",
        type=float,
        help=f"the shortest run that --zeros takes (default: {_DEFAULT_ZEROS_MS:g})",
    )
    parser.add_argument(
        "--method",
        choices=OPTIONS,
        default="auto",
        metavar="NAME",
        help=f"{', '.join(OPTIONS)} (default: auto)",
    )
    add_packet_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    from transports.files.audio import AudioReader, AudioWriter, refuse_overwrite

    for source in filter(None, (args.input, args.gaps)):
        refuse_overwrite(source, args.output)
    with AudioReader(args.input) as reader:
        reader.check_limits()
        rate = reader.sample_rate
        if reader.truncated:
            _warn(f"{args.input} ends before its header says; repairing the part that is there")
        same_type = args.input.suffix.lower() == args.output.suffix.lower()
        container = reader.format if same_type else None
        with AudioWriter(
            args.output, rate, reader.channels, reader.subtype, format=container
        ) as writer:
            _check_exact(reader, writer)
            gaps = _find_zeros(reader, args) if args.zeros else _read_gaps(reader, args)
            check_gaps(gaps, reader.samples, rate)
            _repair(reader, writer, gaps, args.method)
    lost_s = (gaps[:, 1] - gaps[:, 0]).sum() / rate
    print(f"{args.output}: filled {_count(len(gaps), 'gap')}, {lost_s:.3f} s in all")
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    if args.gaps is None and not args.zeros:
        raise InputError("no gaps are given; add --gaps FILE, or --zeros to find runs of zero")
    if args.zeros and (args.packet_ms, args.packet_size) != (None, None):
        raise InputError("a packet's size describes a loss trace; leave it out with --zeros")
    if args.min_zeros_ms is not None:
        if not args.zeros:
            raise InputError("--min-zeros-ms belongs to --zeros; leave it out with --gaps")
        if not 0 < args.min_zeros_ms <= 1000 * MAX_GAP_S:
            raise InputError(
                f"--min-zeros-ms is {args.min_zeros_ms:g}; give more than 0, "
                f"up to {1000 * MAX_GAP_S:g}"
            )


def _check_exact(reader: "AudioReader", writer: "AudioWriter") -> None:
    """Refuse an output that would change the samples outside the gaps."""
    kept = len({reader.subtype, writer.subtype} - {"PCM_U8", "PCM_S8"}) == 0
    kept |= reader.subtype == writer.subtype or not reader.subtype.startswith(_PLAIN_SUBTYPES)
    if not (kept and writer.subtype.startswith(_PLAIN_SUBTYPES)):
        raise InputError(
            f"{writer.path} cannot hold the samples of {reader.path} ({reader.subtype}) "
            "unchanged; write a .wav file"
        )


def _read_gaps(reader: "AudioReader", args: argparse.Namespace) -> "np.ndarray":
    import numpy as np

    from transports.files.gaps import read_gaps

    size = packet_size(args, reader.sample_rate)
    gaps = read_gaps(args.gaps, reader.sample_rate, reader.samples, packet_size=size)
    return np.array(gaps, int).reshape(-1, 2)


def _find_zeros(reader: "AudioReader", args: argparse.Namespace) -> "np.ndarray":
    from plc.offline.recording import zero_runs

    rate = reader.sample_rate
    shortest = max(1, round((args.min_zeros_ms or _DEFAULT_ZEROS_MS) * rate / 1000))
    with Progress(reader.samples, "finding gaps") as progress:

        def read(samples: int) -> "np.ndarray":
            progress.advance(samples)
            return reader.read(samples)

        found = zero_runs(read, shortest)
    reader.seek(0)
    starts, stops = found.T
    silence = (starts == 0) | (stops == reader.samples) | (stops - starts > MAX_GAP_S * rate)
    if silence.any():
        _warn(
            f"kept {_count(silence.sum(), 'run')} of zeros as silence, being at an end of the "
            f"file or longer than the limit of {MAX_GAP_S:g} s"
        )
    return found[~silence]


def _repair(reader: "AudioReader", writer: "AudioWriter", gaps: "np.ndarray", method: str) -> None:
    from plc.offline.recording import repaired

    with Progress(reader.samples, reader.path.name) as progress:
        for block in repaired(reader.read, reader.samples, reader.sample_rate, gaps, method):
            writer.write(block)
            progress.advance(len(block))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _warn(message: str) -> None:
    print(f"plc inpaint: {message}", file=sys.stderr)
