"""`plc relay`: packets in, the lost ones concealed, audio out."""

import argparse
import os
from typing import TYPE_CHECKING

from plc.cli import network, options
from plc.errors import InputError

if TYPE_CHECKING:
    from plc.relay.config import RelayConfig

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

    add = parser.add_argument_group("playout").add_argument
    add(
        "--delay-ms", type=float, metavar="N", help="a fixed delay (default: it follows the jitter)"
    )
    add("--min-delay-ms", type=float, metavar="N", help="the least that it adapts to (default: 20)")
    add("--max-delay-ms", type=float, metavar="N", help="the most (default: 500)")
    add("--no-pace", action="store_true", help="pass audio on once it is settled; drop nothing")
    add("--quality", choices=("low", "medium", "high"), default="medium", help="higher costs CPU")

    add = parser.add_argument_group("streams").add_argument
    add("--multi", action="store_true", help="serve each stream as a call of its own")
    add(
        "--stream",
        type=network.stream_id,
        action="append",
        default=[],
        metavar="ID",
        help="take this stream alone; may be repeated",
    )
    add("--share", type=_share, metavar="K/N", help="subscribe to the Kth of N shares of the ids")
    add("--max-streams", type=int, default=100, metavar="N", help="refuse more (default: 100)")
    add("--workers", type=int, default=1, metavar="N", help="processes for the calls (default: 1)")
    add("--expire", type=float, metavar="SECONDS", help="end an idle stream (15)")

    add = parser.add_argument_group("running").add_argument
    add("--idle-exit", type=float, metavar="SECONDS", help="exit this long after the last packet")
    add("--once", action="store_true", help="exit when the first stream has ended")
    network.add_report_options(parser)
    network.add_format_options(parser)
    network.add_key_options(parser)


def run(args: argparse.Namespace) -> int:
    from plc.relay.relay import Relay

    config = _config(args)
    return network.run_service(lambda status: Relay(config, status.notice), args)


def _config(args: argparse.Namespace) -> "RelayConfig":
    from plc.playout.delay import DelayLimits
    from plc.relay.config import RelayConfig
    from plc.stream.settings import Settings
    from transports.endpoint import parse_endpoint
    from transports.signalling.sdp import named_payloads

    source, sinks = parse_endpoint(args.source), tuple(map(parse_endpoint, args.to))
    if args.packet_ms is not None:
        options.packet_size(argparse.Namespace(packet_size=None, packet_ms=args.packet_ms), 8000)
    outputs = [*(sink.text for sink in sinks if sink.kind == "file"), args.stats, args.sdp_out]
    network.refuse_to_overwrite([args.source, args.sdp, args.key], outputs)
    paths = [os.path.realpath(name) for name in outputs if name]
    if len(set(paths)) < len(paths):
        raise InputError("--to, --stats and --sdp-out must name different files")
    ends = ((source, not args.from_connect), *((sink, args.to_listen) for sink in sinks))
    return RelayConfig(
        source=source,
        sinks=sinks,
        source_listens=not args.from_connect,
        sink_listens=args.to_listen,
        raw_in=network.raw_format(args, source.kind == "mic"),
        raw_out=args.to_raw,
        codec=args.codec,
        rate_out=args.to_rate,
        channels_out=args.to_channels,
        unpaced=args.no_pace,
        packet_ms=args.packet_ms,
        payloads=named_payloads(args.payload_type, args.sdp, source.port or None),
        sdp_out=args.sdp_out,
        device=args.device,
        keys=network.keys(args, [listens for end, listens in ends if end.kind == "zeromq"]),
        limits=DelayLimits(args.delay_ms, args.min_delay_ms, args.max_delay_ms),
        settings=Settings(quality=args.quality),
        multi=args.multi,
        streams=tuple(args.stream),
        share=args.share,
        max_streams=args.max_streams,
        workers=args.workers,
        expire_s=args.expire,
        idle_exit_s=args.idle_exit,
        once=args.once,
    )
