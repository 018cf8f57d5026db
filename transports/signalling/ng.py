"""Messages of rtpengine's ng control protocol: a cookie, a space, and a bencoded dictionary.

Strings are str. Bytes that are not UTF-8 come back out as they went in.
"""

import re
from typing import Any

from transports.packet import BadPacket

MAX_COOKIE_BYTES = 256
_MAX_DEPTH = 16
_INTEGER = re.compile(rb"i(-?[0-9]{1,19})e")
_LENGTH = re.compile(rb"([0-9]{1,9}):")
# What follows the first space of an ng command in bencode or in JSON, or of a SIP request.
_COMMAND = re.compile(
    rb"[^ ]*+ (?:d.*?7:command|(?P<json>\{\s*+[\"'/][^\0]*+)|[^ ]++ ++SIP/2\.0)", re.I | re.S
)


def could_command(datagram: bytes) -> bool:
    """Whether a media proxy or a SIP proxy might obey this. A cookie may look like any header."""
    match = _COMMAND.match(datagram)
    if match is None or match["json"] is None:
        return match is not None
    try:  # audio may begin as JSON does, but does not go on as text
        return "}" in match["json"].decode().partition(":")[2]
    except UnicodeDecodeError:
        return False


def split_cookie(datagram: bytes) -> tuple[bytes, bytes]:
    """The cookie and the body. Without a cookie there can be no reply."""
    cookie, space, body = datagram.partition(b" ")
    if not space or not 0 < len(cookie) <= MAX_COOKIE_BYTES:
        raise BadPacket("an ng message starts with a cookie and a space")
    return cookie, body


def parse(body: bytes) -> dict[str, Any]:
    """The dictionary in `body`. Its keys may come in any order."""
    if not body.startswith(b"d"):
        raise BadPacket("the message is not a bencoded dictionary")
    message, end = _decode(body, 0, 0)
    if body[end:].strip(b"\0\r\n "):
        raise BadPacket("the message goes on after its dictionary")
    return message


def serialise(cookie: bytes, message: dict[str, Any]) -> bytes:
    """Entries whose value is None are left out."""
    return cookie + b" " + _encode(message)


def _decode(data: bytes, at: int, depth: int) -> tuple[Any, int]:
    if match := _LENGTH.match(data, at):
        end = match.end() + int(match[1])
        if end <= len(data):
            return data[match.end() : end].decode(errors="surrogateescape"), end
    elif match := _INTEGER.match(data, at):
        return int(match[1]), match.end()
    elif (kind := data[at : at + 1]) in (b"l", b"d") and depth < _MAX_DEPTH:
        items, at = [], at + 1
        while data[at : at + 1] != b"e":
            item, at = _decode(data, at, depth + 1)
            items.append(item)
        if kind == b"l":
            return items, at + 1
        if len(items) % 2 == 0 and all(isinstance(key, str) for key in items[::2]):
            return dict(zip(items[::2], items[1::2], strict=True)), at + 1
    raise BadPacket(f"the bencoding is broken at byte {at}")


def _encode(value: Any) -> bytes:
    if isinstance(value, str):
        text = value.encode(errors="surrogateescape")
        return b"%d:%b" % (len(text), text)
    if isinstance(value, int | float):
        return b"i%de" % value
    if isinstance(value, dict):
        pairs = (_encode(key) + _encode(item) for key, item in value.items() if item is not None)
        return b"d%be" % b"".join(pairs)
    return b"l%be" % b"".join(map(_encode, value))
