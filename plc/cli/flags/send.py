"""The flags of `plc send`."""

import argparse

from plc.cli import network, options

EXAMPLE = "plc send talk.wav --to tcp://127.0.0.1:5555 --loss 0.1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="an audio file, - for raw PCM on a pipe, or mic")
    add("--to", required=True, metavar="ENDPOINT", help="tcp://, ipc:// or rtp://HOST:PORT")
    add("--to-listen", action="store_true", help="listen at a ZeroMQ --to, and do not connect")
    options.add_packet_options(parser)
    add("--stream", type=network.stream_id, metavar="ID", help="id or SSRC (default: random)")
    add(
        "--wait",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="how long to wait for a ZeroMQ receiver; 0 sends at once (default: 60)",
    )
    add("--quiet", action="store_true", help="print only notices and errors")
    add = parser.add_argument_group("simulated network").add_argument
    add("--loss", type=float, metavar="P", help="the share of packets to lose (default: 0)")
    add("--burst", type=float, metavar="N", help="the mean run of losses (default: independent)")
    add("--trace", metavar="FILE", help="one 0 or 1 a packet, 1 for lost; a short one repeats")
    add("--flag-loss", action="store_true", help="send a header for each lost packet (ZeroMQ)")
    add("--jitter-ms", type=float, default=0.0, metavar="N", help="delay each by up to this")
    add("--reorder", type=float, default=0.0, metavar="P", help="the share to be overtaken")
    add("--duplicate", type=float, default=0.0, metavar="P", help="the share to come twice")
    add("--seed", type=int, default=0, metavar="N", help="for all of these (default: 0)")
    network.add_format_options(parser)
    network.add_key_options(parser)
