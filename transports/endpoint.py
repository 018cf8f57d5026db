"""What the user's SOURCE or SINK names."""

import errno
import socket
from dataclasses import dataclass
from pathlib import PurePath

from transports.errors import TransportError

LOOPBACK = "127.0.0.1"
_KINDS = {"tcp": "zeromq", "ipc": "zeromq", "rtp": "rtp"}
_CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap")
_WORDS = {"-": "pipe", "mic": "mic", "speaker": "speaker", "reply": "reply"}


@dataclass(frozen=True)
class Endpoint:
    """`kind` is zeromq, rtp, capture, file, pipe, mic, speaker or reply."""

    kind: str
    text: str
    host: str = ""
    port: int = 0

    def __str__(self) -> str:
        return self.text


def parse_endpoint(text: str) -> Endpoint:
    if text in _WORDS:
        return Endpoint(_WORDS[text], text)
    scheme, separator, rest = text.partition("://")
    if not separator:
        captured = PurePath(text.lower().removesuffix(".gz")).suffix in _CAPTURE_SUFFIXES
        return Endpoint("capture" if captured else "file", text)
    if scheme not in _KINDS or not rest:
        raise TransportError(
            f"cannot use {text}; give tcp://HOST:PORT or ipc://PATH for ZeroMQ, "
            "or rtp://HOST:PORT for RTP over UDP"
        )
    if scheme == "ipc":
        return Endpoint("zeromq", text)
    return Endpoint(_KINDS[scheme], text, *split_host_port(rest.rstrip("/"), text))


def split_host_port(text: str, whole: str | None = None) -> tuple[str, int]:
    """From HOST:PORT, [IPV6]:PORT, :PORT or PORT. No host means loopback, and * means all."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
        raise TransportError(f"{whole or text} has no valid port; end it with :PORT, up to 65535")
    return {"": LOOPBACK, "*": "0.0.0.0"}.get(host, host.strip("[]")), int(port)


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def resolve(host: str, port: int) -> tuple[socket.AddressFamily, tuple[str, int]]:
    """The numeric address of `host`; its IPv4 one, if it has both."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise TransportError(f"cannot find the host {host!r}; check its name") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, (str(address[0]), port)


def resolve_peer(endpoint: Endpoint) -> tuple[socket.AddressFamily, tuple[str, int]]:
    if endpoint.port == 0 or endpoint.host in ("0.0.0.0", "::"):
        raise TransportError(f"cannot connect to {endpoint}; name one host and a port above 0")
    return resolve(endpoint.host, endpoint.port)


def cannot_listen(where: object, code: int | None, cause: str | None) -> TransportError:
    if code == errno.EADDRINUSE:
        return TransportError(
            f"{where} is already in use; stop what listens there, or choose another address"
        )
    return TransportError(f"cannot listen on {where} ({cause}); choose an address of this machine")
