"""`plc keygen`: a CURVE key pair."""

import argparse

from plc.service import terminal

EXAMPLE = "plc keygen server    # writes server.key and server.key_secret"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the path of the two files, without a suffix")


def run(args: argparse.Namespace) -> int:
    from transports.zeromq.curve import write_key_pair

    public, secret = write_key_pair(args.name)
    terminal.show(f"{public}: the public key; give it to the other end")
    terminal.show(f"{secret}: the secret key; keep it here, and pass it as --key")
    return 0
