"""`plc proxy`: two-way calls pass through, and leave with their lost packets made good."""

import argparse
import os
import re
from ipaddress import ip_address
from pathlib import Path

from plc.cli import network
from plc.errors import InputError
from plc.proxy.config import Interface, ProxyConfig
from plc.proxy.proxy import Proxy, describe_call
from plc.service.status import Status
from plc.stream.settings import Settings
from transports.endpoint import Endpoint, split_host_port
from transports.files.paths import refuse_to_overwrite
from transports.signalling.sdp import named_payloads


def run(args: argparse.Namespace) -> int:
    def open_proxy(status: Status) -> Proxy:
        return Proxy(
            config, status.notice, lambda call: status.say("call", describe_call(call), **call)
        )

    config = make_config(args)
    refuse_to_overwrite([args.sdp], [args.stats])
    return network.run_service(open_proxy, args)


def make_config(args: argparse.Namespace) -> ProxyConfig:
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


def _endpoint(text: str | None, flag: str, scheme: str) -> Endpoint | None:
    if text is None:
        return None
    # Kamailio's own spelling, udp:HOST:PORT, is taken too.
    place = re.sub(f"^{scheme}6?:(//)?", "", text).rstrip("/")
    if "/" in place:
        raise InputError(f"cannot use {text}; give {flag} {scheme}://HOST:PORT")
    return Endpoint(scheme, text, *split_host_port(place, text))


def _interfaces(bound: list[str], advertised: list[str]) -> tuple[Interface, ...]:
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
