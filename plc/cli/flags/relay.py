"""The flags of `plc relay`."""

import argparse

from plc.cli import network, options

EXAMPLE = """plc relay --from tcp://127.0.0.1:5555 --to speaker
  plc relay --from rtp://:5004 --to rtp://127.0.0.1:5006 --multi
  plc relay --from rtp://:5004 --to - --no-pace --to-rate 16000 --to call.wav
  plc relay --from call.pcap --to call.wav --stats call.json"""


def _share(text: str) -> tuple[int, int]:
    try:
        part, parts = map(int, text.split("/"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form K/N, such as 1/2") from None
    return part, parts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--from",
        dest="source",
        required=True,
        metavar="SOURCE",
        help="tcp://, ipc:// or rtp://[HOST]:PORT to listen at, a capture, an audio file, - or mic",
    )
    add(
        "--to",
        required=True,
        action="append",
        metavar="SINK",
        help="tcp://, ipc:// or rtp://HOST:PORT to connect to, reply, an audio file, - or speaker; "
        "may be repeated",
    )
    add("--from-connect", action="store_true", help="connect to a ZeroMQ --from that listens")
    add("--to-listen", action="store_true", help="listen at a ZeroMQ --to, and do not connect")
    add("--to-raw", type=network.encoding, metavar="FORMAT", help="headerless output")
    add("--to-rate", type=int, metavar="HZ", help="resample the output")
    add("--to-channels", type=int, metavar="N", help="mix the output to 1 or 2 channels")
    add("--packet-ms", type=float, metavar="N", help="outgoing (default: as they come, up to 20)")

    playout = parser.add_argument_group("playout")
    add = playout.add_argument
    add(
        "--delay-ms", type=float, metavar="N", help="a fixed delay (default: it follows the jitter)"
    )
    add("--min-delay-ms", type=float, metavar="N", help="the least that it adapts to (default: 20)")
    add("--max-delay-ms", type=float, metavar="N", help="the most (default: 500)")
    add("--no-pace", action="store_true", help="pass audio on once it is settled; drop nothing")
    options.add_quality_option(playout)

    add = parser.add_argument_group("streams").add_argument
    add("--multi", action="store_true", help="serve each stream as a call of its own")
    add(
        "--stream",
        dest="streams",
        type=network.stream_id,
        action="append",
        default=[],
        metavar="ID",
        help="take this stream alone; may be repeated",
    )
    add("--share", type=_share, metavar="K/N", help="subscribe to the Kth of N shares of the ids")
    add("--max-streams", type=int, default=100, metavar="N", help="refuse more (default: 100)")
    add("--workers", type=int, default=1, metavar="N", help="processes for the calls (default: 1)")
    add("--expire", dest="expire_s", type=float, metavar="SECONDS", help="end an idle stream (15)")

    add = parser.add_argument_group("running").add_argument
    add(
        "--idle-exit",
        dest="idle_exit_s",
        type=float,
        metavar="SECONDS",
        help="exit this long after the last packet",
    )
    add("--once", action="store_true", help="exit when the first stream has ended")
    network.add_report_options(parser)
    network.add_format_options(parser)
    network.add_key_options(parser)
