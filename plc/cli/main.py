"""The `plc` command: picks a subcommand, and turns the user's errors into one line.

A subcommand has `EXAMPLE`, `add_arguments(parser)` and `run(args) -> int`. `--help` must not wait
for numpy, so the first two are in `flags/NAME.py`, or else `NAME.py` imports numpy inside `run`.
"""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import NoReturn

from plc import __version__
from plc.errors import InputError
from plc.service import terminal
from transports.errors import TransportError

COMMANDS = {
    "demo": "hear and see simulated loss being concealed",
    "proxy": "repair two-way RTP calls in their path, for unchanged phones",
    "send": "send audio as paced packets, with simulated loss",
    "relay": "receive packets, conceal the lost ones, and play or forward the audio",
    "calls": "list the calls in a capture, and write their audio with the losses repaired",
    "conceal": "conceal the lost packets of a file or folder, as a live stream would",
    "inpaint": "find and repair the dropouts of a recording",
    "bench": "compare quality and CPU with other concealers",
    "gst-env": "print the shell variables with which GStreamer finds the element nmfplc",
    "keygen": "make a CURVE key pair for ZeroMQ",
}
EXAMPLES = """examples:
  plc demo
  plc proxy --listen rtp://:5004 --to rtp://192.0.2.7:5004
  plc send talk.wav --to tcp://127.0.0.1:5555 --loss 0.1
  plc relay --from tcp://127.0.0.1:5555 --to speaker
  plc calls customer.pcap --out calls/
  plc conceal lossy.wav mended.wav --trace lost.txt
  plc inpaint damaged.wav mended.wav --gaps gaps.csv
  plc bench clips/
  eval "$(plc gst-env)"
  plc keygen server"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(terminal.printable(message))


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the options of the `chosen` command alone."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="plc",
        description="Packet-loss concealment for calls, streams and recordings.",
        epilog=EXAMPLES,
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"nmf-plc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # Abbreviated flags would become promises that any new flag could break.
        command = commands.add_parser(
            name, help=summary, description=summary, formatter_class=layout, allow_abbrev=False
        )
        if name == chosen:
            module = name.replace("-", "_")
            home = "plc.cli.flags" if find_spec(f"plc.cli.flags.{module}") else "plc.cli"
            flags = import_module(f"{home}.{module}")
            command.epilog = f"example:\n  {flags.EXAMPLE}"
            flags.add_arguments(command)
            command.set_defaults(module=f"plc.cli.{module}")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # Our matrices are small: more BLAS threads only spin, and take a core from the audio.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if argv is None:  # at exit, the collector would search all imported objects several times
        atexit.register(gc.freeze)
    if sys.stderr is None:  # it is closed, and the next file to open must not get its lines
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stderr = os.fdopen(2, "w")
    args = build_parser(words[0] if words else None).parse_args(words or ["--help"])
    if sys.stderr.isatty():
        notices = logging.getLogger("plc")
        notices.setLevel(logging.INFO)
        notices.addHandler(logging.StreamHandler())
    try:
        return import_module(args.module).run(args)
    except (InputError, TransportError, OSError) as error:
        terminal.complain(f"plc {args.command}: {error}")
        return 1
    except KeyboardInterrupt:
        terminal.complain(f"plc {args.command}: interrupted")
        return 130
