"""The flags of `plc inpaint`."""

import argparse
from pathlib import Path

from plc.cli import options, workers
from plc.offline.methods import DEFAULT_ZEROS_MS, LIKELY_MEANT_MS, MAX_GAP_S, OPTIONS

EXAMPLE = "plc inpaint damaged.wav mended.wav --detect --labels found.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", type=Path, help="the damaged recording, or a folder of them")
    output = add("output", metavar="OUT", type=Path, help="the file or folder to write")
    output.required = False  # with nargs="?", argparse would refuse an OUT that follows an option
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--detect",
        action="store_true",
        help="find the dropouts: silent, held or repeated, also after dither or a codec",
    )
    source.add_argument(
        "--gaps",
        metavar="FILE",
        type=Path,
        help="a loss trace, Audacity labels, or a CSV of start and end times in seconds, or a "
        f"folder of such files; a gap may last up to {MAX_GAP_S:g} s",
    )
    source.add_argument("--zeros", action="store_true", help="take runs of digital zero as gaps")
    for flag, meaning in {
        "--min-zeros-ms": f"the shortest run that --zeros takes (default: {DEFAULT_ZEROS_MS:g})",
        "--max-gap-ms": f"the longest gap that is taken (default: {LIKELY_MEANT_MS:g} for "
        f"--detect, {1000 * MAX_GAP_S:g} for --zeros)",
        "--pad-ms": "also fill this much on each side of every gap (default: 0)",
    }.items():
        add(flag, metavar="N", type=float, help=meaning)
    add("--exact", action="store_true", help="fill --gaps as listed, whatever lies beside them")
    add("--labels", metavar="FILE", type=Path, help="write the gaps as Audacity labels")
    add("--dry-run", action="store_true", help="list the gaps, and write no audio")
    add(
        "--method",
        choices=OPTIONS,
        default="auto",
        metavar="NAME",
        help=f"{', '.join(OPTIONS)} (default: auto)",
    )
    options.add_packet_options(parser)
    workers.add_jobs_option(parser, "work on a folder")
