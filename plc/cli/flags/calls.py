"""The flags of `plc calls`."""

import argparse
from pathlib import Path

from plc.cli import network

EXAMPLE = """plc calls customer.pcap
  plc calls customer.pcapng.gz --json calls.json --out calls/"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("capture", metavar="CAPTURE", help="a pcap or pcapng file, which may be gzipped")
    add("--json", metavar="FILE", help="write the calls and their counters as JSON")
    add("--out", type=Path, metavar="DIR", help="write a repaired WAV a call, and index.html")
    network.add_payload_options(parser.add_argument_group("where the capture has no SDP"))
