"""`plc proxy`: two-way calls pass through, and leave with their lost packets made good."""

import argparse
import os
import re
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plc.cli import network
from plc.errors import InputError
from plc.service.status import Status
from transports.files.paths import refuse_to_overwrite

if TYPE_CHECKING:
    from plc.proxy.config import Interface, ProxyConfig
    from transports.endpoint import Endpoint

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

    add = parser.add_argument_group("calls").add_argument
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
    add("--quality", choices=("low", "medium", "high"), default="medium", help="higher costs CPU")
    network.add_report_options(parser)


def run(args: argparse.Namespace) -> int:
    from plc.proxy.proxy import Proxy, describe_call

    def open_proxy(status: Status) -> Proxy:
        return Proxy(
            config, status.notice, lambda call: status.say("call", describe_call(call), **call)
        )

    config = make_config(args)
    refuse_to_overwrite([args.sdp], [args.stats])
    return network.run_service(open_proxy, args)


def make_config(args: argparse.Namespace) -> "ProxyConfig":
    from plc.proxy.config import ProxyConfig
    from plc.stream.settings import Settings
    from transports.signalling.sdp import named_payloads

    if args.control and (args.listen or args.to or args.sdp or args.payload_type):
        raise InputError(
            "with --control, each call's SDP gives its addresses and codecs; "
            "leave out --listen, --to, --sdp and --payload-type"
        )
    if not (args.control or (args.listen and args.to)):
        raise InputError("give --listen and --to, or else --control and --interface")
    if not args.control and (args.interface or args.advertise):
        raise InputError("--interface and --advertise go with --control; leave them out")
    if args.upstream and not args.control:
        raise InputError("--upstream goes with --control and --interface; give those too")
    if not args.upstream and (args.repair_above is not None or args.state):
        raise InputError("--repair-above and --state go with --upstream; leave them out")
    if args.upstream and args.deadline_ms is not None:
        raise InputError(
            "--deadline-ms may renumber a stream, which rtpengine could then not take back; "
            "leave out either it or --upstream"
        )
    percent = 1.0 if args.repair_above is None else args.repair_above
    if not 0 <= percent <= 100:
        raise InputError(f"--repair-above is {percent:g}; give a percentage from 0 to 100")
    if args.max_calls < 1:
        raise InputError(f"--max-calls is {args.max_calls}; give 1 or more")
    if not 0 <= args.delete_delay <= 3600:
        raise InputError(f"--delete-delay is {args.delete_delay:g}; give 0 to 3600 seconds")
    listen = _endpoint(args.listen, "--listen", "rtp")
    return ProxyConfig(
        control=_endpoint(args.control, "--control", "udp"),
        interfaces=_interfaces(args.interface or [], args.advertise or []) if args.control else (),
        upstream=_endpoint(args.upstream, "--upstream", "udp"),
        repair_above=percent / 100,
        state=Path(args.state or os.path.expanduser(_state_home())),
        listen=listen,
        to=_endpoint(args.to, "--to", "rtp"),
        payloads=named_payloads(args.payload_type, args.sdp, listen.port if listen else None),
        ports=args.ports,
        max_calls=args.max_calls,
        expire_s=args.expire,
        delete_delay_s=args.delete_delay,
        longest_gap_ms=args.longest_gap_ms,
        deadline_ms=args.deadline_ms,
        settings=Settings(quality=args.quality),
    )


def _state_home() -> str:
    return os.path.join(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "nmf-plc")


def _endpoint(text: str | None, flag: str, scheme: str) -> "Endpoint | None":
    from transports.endpoint import Endpoint, split_host_port

    if text is None:
        return None
    # Kamailio's own spelling, udp:HOST:PORT, is taken too.
    place = re.sub(f"^{scheme}6?:(//)?", "", text).rstrip("/")
    if "/" in place:
        raise InputError(f"cannot use {text}; give {flag} {scheme}://HOST:PORT")
    return Endpoint(scheme, text, *split_host_port(place, text))


def _interfaces(bound: list[str], advertised: list[str]) -> "tuple[Interface, ...]":
    from plc.proxy.config import Interface

    ours, shown = ({":" in host: host for host in hosts} for hosts in (bound, advertised))
    if not bound:
        raise InputError("--control needs --interface ADDRESS, where phones can reach this machine")
    if len(ours) < len(bound) or len(shown) < len(advertised):
        raise InputError("--interface and --advertise each take one IPv4 and one IPv6 address")
    if not shown.keys() <= ours.keys():
        raise InputError("--advertise needs an --interface of the same family, IPv4 or IPv6")
    interfaces = tuple(Interface(host, shown.get(family, host)) for family, host in ours.items())
    if any(ip_address(each.advertised).is_unspecified for each in interfaces):
        raise InputError("phones cannot send to every address; name one, or add --advertise")
    return interfaces
