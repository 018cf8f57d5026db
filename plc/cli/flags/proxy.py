"""The flags of `plc proxy`."""

import argparse
import re
from ipaddress import ip_address
from typing import Any

from plc.cli import network, options

EXAMPLE = """plc proxy --control :2223 --upstream :2224 --interface 192.0.2.1 --ports 31000-31999
  plc proxy --listen rtp://:5004 --to rtp://192.0.2.7:5004
  plc proxy --control udp://127.0.0.1:2223 --interface 192.0.2.1 --ports 30000-39999"""


def _ports(text: str) -> range:
    match = re.fullmatch("([0-9]{1,5})-([0-9]{1,5})", text)
    low, high = map(int, match.groups()) if match else (0, 0)
    if not 0 < low <= low + low % 2 < high <= 65535:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a range with an even port and the one above it, such as 30000-39999"
        )
    return range(low, high + 1)


def _address(text: str) -> str:
    try:
        return str(ip_address(text.strip("[]")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an IPv4 or IPv6 address") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("in front of one destination")
    add = group.add_argument
    add("--listen", metavar="rtp://[HOST]:PORT", help="where senders reach us; * is every address")
    add("--to", metavar="rtp://HOST:PORT", help="where their streams go")
    network.add_payload_options(group)

    add = parser.add_argument_group("in rtpengine's place, for Kamailio or OpenSIPS").add_argument
    add("--control", metavar="udp://[HOST]:PORT", help="take ng commands here (host: loopback)")
    addresses: dict[str, Any] = {"type": _address, "action": "append", "metavar": "ADDRESS"}
    add("--interface", **addresses, help="for media; give it twice for both IPv4 and IPv6")
    add("--advertise", **addresses, help="what phones are told in its place, behind 1:1 NAT")

    add = parser.add_argument_group("beside rtpengine, with --control and --interface").add_argument
    add("--upstream", metavar="udp://[HOST]:PORT", help="pass every ng command to this rtpengine")
    add(
        "--repair-above",
        type=float,
        metavar="PERCENT",
        help="take the calls that lose more than this; 0 takes all (default: 1)",
    )
    add(
        "--state",
        metavar="DIR",
        help="keep what a restart needs here (default: ~/.local/state/nmf-plc)",
    )

    group = parser.add_argument_group("calls")
    add = group.add_argument
    add(
        "--ports",
        type=_ports,
        default="30000-39999",
        metavar="LOW-HIGH",
        help="UDP ports for the calls (default: 30000-39999)",
    )
    add("--max-calls", type=int, default=500, metavar="N", help="refuse more (default: 500)")
    add(
        "--expire",
        type=network.seconds,
        default=60.0,
        metavar="SECONDS",
        help="end a call that is silent for this long (default: 60)",
    )
    add(
        "--delete-delay",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="forward for this long after a delete, in case the call goes on (default: 30)",
    )
    add(
        "--longest-gap-ms",
        type=float,
        default=80.0,
        metavar="N",
        help="leave longer holes to the phone (default: 80)",
    )
    add(
        "--deadline-ms",
        type=float,
        metavar="N",
        help="make a packet once it is this overdue, such as 25 (default: wait for the next one)",
    )
    options.add_quality_option(group)
    network.add_report_options(parser)
