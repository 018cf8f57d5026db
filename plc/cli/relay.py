"""`plc relay`: packets in, the lost ones concealed, audio out."""

import argparse
import os
from dataclasses import fields
from typing import Any

from plc.cli import network, options
from plc.errors import InputError
from plc.playout.delay import DelayLimits
from plc.relay.config import RelayConfig
from plc.relay.relay import Relay
from plc.stream.settings import Settings
from transports.endpoint import parse_endpoint
from transports.files.paths import refuse_to_overwrite
from transports.signalling.sdp import named_payloads


def run(args: argparse.Namespace) -> int:
    config = _config(args)
    return network.run_service(lambda status: Relay(config, status.notice), args)


def _config(args: argparse.Namespace) -> RelayConfig:
    source, sinks = parse_endpoint(args.source), tuple(map(parse_endpoint, args.to))
    if args.packet_ms is not None:
        options.packet_size(argparse.Namespace(packet_size=None, packet_ms=args.packet_ms), 8000)
    outputs = [*(sink.text for sink in sinks if sink.kind == "file"), args.stats, args.sdp_out]
    refuse_to_overwrite([args.source, args.sdp, args.key], outputs)
    paths = [os.path.realpath(name) for name in outputs if name]
    if len(set(paths)) < len(paths):
        raise InputError("--to, --stats and --sdp-out must name different files")
    ends = ((source, not args.from_connect), *((sink, args.to_listen) for sink in sinks))
    values: dict[str, Any] = vars(args) | {
        "source": source,
        "sinks": sinks,
        "raw_in": network.raw_format(args, source.kind == "mic"),
        "payloads": named_payloads(args.payload_type, args.sdp, source.port or None),
        "keys": network.keys(args, [listens for end, listens in ends if end.kind == "zeromq"]),
        "limits": DelayLimits(args.delay_ms, args.min_delay_ms, args.max_delay_ms),
        "settings": Settings(quality=args.quality),
    }
    return RelayConfig(**{field.name: values[field.name] for field in fields(RelayConfig)})
