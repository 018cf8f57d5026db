"""Options that the commands with sockets share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from plc.errors import InputError
from plc.service.status import Status

if TYPE_CHECKING:
    from plc.service.running import Service
    from transports.packet import AudioFormat
    from transports.zeromq.curve import Keys

ENCODINGS = ("s16le", "s24le", "s32le", "f32le", "f64le", "s16be", "s24be", "pcmu", "pcma")
_RTP_CODECS = ("g722", "opus")
_RTP_NAMES = {"l16": "s16be", "l24": "s24be"}


def encoding(text: str) -> str:
    name = _RTP_NAMES.get(text.lower(), text.lower())
    if name not in ENCODINGS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not PCM that we know; choose from {', '.join((*ENCODINGS, *_RTP_NAMES))}"
        )
    return name


def codec(text: str) -> str:
    return text.lower() if text.lower() in _RTP_CODECS else encoding(text)


def stream_id(text: str) -> int:
    try:
        number = int(text, 16 if text.lower().startswith("0x") else 10)
    except ValueError:
        number = -1
    if not 0 <= number < 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a 32-bit number, such as 7 or 0xdd5028")
    return number


def add_format_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "formats", f"FORMAT is one of {', '.join((*ENCODINGS, *_RTP_NAMES))}"
    )
    add = group.add_argument
    add(
        "--codec",
        type=codec,
        metavar="FORMAT",
        help="what to send, also g722 or opus (default: what came in)",
    )
    add("--from-raw", type=encoding, metavar="FORMAT", help="headerless input (default: s16le)")
    add("--rate", type=int, metavar="HZ", help="of headerless input, or of mic (default: 48000)")
    add("--channels", type=int, metavar="N", help="of headerless input or mic (default: 1)")
    add("--device", metavar="NAME", help="the sound device, by name or number")
    add_payload_options(group)
    add("--sdp-out", metavar="FILE", help="write an SDP for the outgoing RTP")


def add_key_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("CURVE for ZeroMQ (see plc keygen)").add_argument
    add("--key", metavar="FILE", help="our own .key_secret file")
    add(
        "--allow",
        action="append",
        default=[],
        metavar="PATH",
        help="where we listen: a client's .key file, or a folder of them; may be repeated",
    )
    add("--server-key", metavar="FILE", help="where we connect: the listener's .key file")


def raw_format(args: argparse.Namespace, is_microphone: bool) -> "AudioFormat | None":
    from plc.relay.io.audio_input import MICROPHONE_FORMAT
    from transports.packet import AudioFormat

    if (args.from_raw, args.rate, args.channels) == (None, None, None):
        return None
    if args.rate is None and not is_microphone:
        raise InputError("headerless input does not state its rate; give --rate HZ")
    rate = MICROPHONE_FORMAT.sample_rate if args.rate is None else args.rate
    channels = 1 if args.channels is None else args.channels
    return AudioFormat(rate, channels, args.from_raw or "s16le").checked()


def keys(args: argparse.Namespace, listening: list[bool]) -> "Keys | None":
    """`listening` has a flag for each ZeroMQ socket. Keys that would guard nothing are refused."""
    from transports.zeromq.curve import load_keys

    if not (args.key or args.allow or args.server_key):
        return None
    if not args.key:
        raise InputError("CURVE needs our own key too; give --key NAME.key_secret")
    if not (args.allow or args.server_key):
        raise InputError(
            "with --key, give --allow where we listen or --server-key where we connect"
        )
    if args.allow and True not in listening:
        raise InputError("--allow guards a listening ZeroMQ socket, and there is none")
    if args.server_key and False not in listening:
        raise InputError("--server-key is for a connecting ZeroMQ socket, and there is none")
    return load_keys(args.key, args.allow, args.server_key)


def run_service(open_service: "Callable[[Status], Service]", args: argparse.Namespace) -> int:
    """`args` has the options of `add_report_options`."""
    from plc.service.running import serve

    status = Status(args.quiet, args.status_every)
    serve(open_service, status, stats_path=args.stats, metrics_at=args.metrics)
    return 0


def seconds(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if not 0 < number < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")
    return number


def add_report_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reports").add_argument
    add("--stats", metavar="FILE", help="write the counters as JSON on exit")
    add("--metrics", metavar="[HOST:]PORT", help="serve /metrics for Prometheus")
    add("--quiet", action="store_true", help="print only notices and errors")
    add(
        "--status-every",
        type=seconds,
        metavar="SECONDS",
        help="between status lines in a log (default: up to 60, and none while nothing changes)",
    )


def add_payload_options(group: "argparse._ArgumentGroup") -> None:
    group.add_argument(
        "--payload-type",
        action="append",
        default=[],
        metavar="N=CODEC",
        help="map an RTP payload type, as in 96=L16/48000/2; may be repeated",
    )
    group.add_argument("--sdp", metavar="FILE", help="take RTP payload types from an SDP file")
