"""The flags of `plc demo`."""

import argparse
from pathlib import Path

from plc.cli import options

EXAMPLE = "plc demo song.flac --loss 0.15 --burst 3\n  plc demo --web\n  plc demo mic --live"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", nargs="?", metavar="FILE", help="clean audio, or mic (default: a built-in clip)")
    add("--out", type=Path, metavar="DIR", help="the folder to write (default: plc-demo)")
    options.add_loss_options(parser)
    add("--trace", type=Path, metavar="FILE", help="recorded loss, repeated or cut to fit")
    add("--jitter-ms", type=float, default=0.0, metavar="N", help="delay each packet by up to this")
    add(
        "--delay-ms",
        type=float,
        metavar="N",
        help="the jitter buffer; later packets are lost (default: 40, or a packet if longer)",
    )
    options.add_packet_options(parser)
    add(
        "--seconds",
        type=float,
        metavar="N",
        help="how much to use, up to 120 (default: 20, or 120 with --web); "
        "with --live, when to stop (default: never)",
    )
    options.add_metrics_option(parser)
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--web", action="store_true", help="serve a lab in which to change the loss as it plays")
    mode("--live", action="store_true", help="play to the speaker, with keys that change the loss")
    add("--port", type=int, metavar="N", help="the port for --web (default: any free one)")
    add("--device", metavar="NAME", help="the sound card for --live, by name or number")
