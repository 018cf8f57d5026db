"""The flags of `plc bench`."""

import argparse
from pathlib import Path

from plc.cli import options, workers

EXAMPLE = "plc bench clips/ --loss 0.1 --burst 4 --json results.json"
CONCEALERS = "silence,repeat,burg,spandsp,opus,opus-deep,plc"
CALL_PATHS = "plain,plain-deep,repair,relay"
_CODECS = ("pcmu", "pcma", "l16", "g722", "opus-silk", "opus-fec", "opus-hybrid", "opus-celt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, metavar="SOURCE", help="clean audio: a folder, a clip or a suite file")
    options.add_loss_options(parser)
    add("--trace", type=Path, metavar="PATH", help="recorded loss: a trace or a folder of them")
    options.add_packet_options(parser)
    add(
        "--concealers",
        metavar="LIST",
        help=f"from {CONCEALERS} (default: all); plc takes settings, as in plc:quality=low; "
        f"MODULE:NAME is your own; with --codec, from {CALL_PATHS}",
    )
    add(
        "--outputs",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="also score the finished files in this folder; may be repeated",
    )
    add(
        "--lookahead-ms",
        default="0,packet",
        metavar="LIST",
        help="look-aheads for plc; 'packet' is one packet (default: 0,packet)",
    )
    options.add_metrics_option(parser)
    add("--libopus", type=Path, metavar="PATH", help="a libopus with deep PLC, for opus-deep")
    add("--content", choices=("speech", "music"), help="(default: speech up to 16 kHz)")
    rate = parser.add_mutually_exclusive_group()
    rate.add_argument("--rate", type=int, metavar="HZ", help="resample the clips first")
    rate.add_argument("--g711", action="store_true", help="make the clips 8 kHz mu-law first")
    rate.add_argument("--codec", choices=_CODECS, help="send the clips as calls in this codec")
    add("--keep-channels", action="store_true", help="do not mix the clips to mono")
    add("--conditions", metavar="LIST", help="run only these conditions of a suite")
    add(
        "--subset",
        choices=("all", "tuning", "held-out"),
        default="all",
        help="every third clip by name is held out (default: all)",
    )
    add("--every", type=int, default=1, metavar="N", help="run every Nth clip, for a quick look")
    workers.add_jobs_option(parser, "compute quality scores")
    add("--json", metavar="FILE", help="write the results as JSON; - prints that and no table")
