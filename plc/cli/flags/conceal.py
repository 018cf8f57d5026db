"""The flags of `plc conceal`."""

import argparse
from pathlib import Path

from plc.cli import options, workers

EXAMPLE = "plc conceal lossy.wav mended.wav --trace lost.txt --lookahead-ms 20"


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
    options.add_quality_option(parser)
    workers.add_jobs_option(parser, "work on a folder")
