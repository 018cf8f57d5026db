"""SIP messages (RFC 3261), read as far as a bystander needs: whose call, and which SDP."""

import re
from typing import NamedTuple

MAX_MESSAGE_BYTES = 65_536
_MAX_LINE_BYTES, _MAX_TEXT, _MAX_NESTING = 1024, 256, 3
_VERSION = b"SIP/2.0"
_START = re.compile(rb"SIP/2\.0 ([1-6][0-9][0-9])\b|([A-Z]{3,16}) [^\s]{1,1000} SIP/2\.0\r?\n")
_BLANK_LINE = re.compile(rb"\r?\n\r?\n")
_COMPACT = {"i": "call-id", "f": "from", "t": "to", "c": "content-type", "l": "content-length"}
_TAG = re.compile(r";\s*tag\s*=\s*([^\s;]+)", re.IGNORECASE)
_BOUNDARY = re.compile(r'boundary\s*=\s*(?:"([^"]+)"|([^\s;]+))', re.IGNORECASE)


class SipMessage(NamedTuple):
    """A response has the `method`, `sender` and `recipient` of its request."""

    call_id: str
    method: str
    status: int | None  # None in a request
    cseq: str
    sender: str
    sender_tag: str
    recipient: str
    recipient_tag: str
    sdp: tuple[str, ...]


def parse(data: bytes) -> SipMessage | None:
    """The message that `data` holds, if it is SIP."""
    start = _START.match(data)
    if start is None:
        return None
    headers, body = _split(data)
    if not headers.get("call-id"):
        return None
    cseq, _, method = " ".join(headers.get("cseq", "").split()).partition(" ")
    return SipMessage(
        headers["call-id"][:_MAX_TEXT],
        start[2].decode() if start[2] else method.upper(),
        int(start[1]) if start[1] else None,
        cseq[:_MAX_TEXT],
        *_party(headers.get("from", "")),
        *_party(headers.get("to", "")),
        tuple(_descriptions(headers, body[: _length(headers)], _MAX_NESTING)),
    )


def split_stream(data: bytes) -> tuple[list[SipMessage], bytes]:
    """The whole messages in bytes from TCP, and the rest to keep. Other bytes are passed over."""
    messages: list[SipMessage] = []
    at = 0
    while (version := data.find(_VERSION, at)) >= 0:
        start = _START.search(data, max(at, version - _MAX_LINE_BYTES))
        if start is None:
            break
        at = start.start()
        blank = _BLANK_LINE.search(data, at)
        stop = blank.end() + (_length(_split(data[at : blank.end()])[0]) or 0) if blank else None
        if (stop or len(data)) - at > MAX_MESSAGE_BYTES:
            at = start.end()
        elif stop is None or stop > len(data):
            return messages, data[at:]
        else:
            messages += filter(None, [parse(data[at:stop])])
            at = stop
    return messages, data[max(at, len(data) - _MAX_LINE_BYTES) :]


def _split(data: bytes) -> tuple[dict[str, str], bytes]:
    """The first value of each header, under its long name in lower case, and the body."""
    head, *body = _BLANK_LINE.split(data, maxsplit=1)
    headers: dict[str, str] = {}
    for line in re.sub(r"\r?\n[ \t]+", " ", head.decode(errors="replace")).split("\n"):
        name, colon, value = line.partition(":")
        if colon:
            name = name.strip().lower()
            headers.setdefault(_COMPACT.get(name, name), value.strip())
    return headers, b"".join(body)


def _length(headers: dict[str, str]) -> int | None:
    text = headers.get("content-length", "")
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else None


def _party(value: str) -> tuple[str, str]:
    """A From or To header without its parameters, and its tag."""
    stop = value.rfind(">") + 1 or len(value.partition(";")[0])
    tag = _TAG.search(value, stop)
    return value[:stop].strip()[:_MAX_TEXT], tag[1][:_MAX_TEXT] if tag else ""


def _descriptions(headers: dict[str, str], body: bytes, nesting: int) -> list[str]:
    kind = headers.get("content-type", "")
    if kind.lower().startswith("multipart/") and nesting and (match := _BOUNDARY.search(kind)):
        parts = body.split(b"--" + (match[1] or match[2]).encode())[1:]
        return [text for part in parts for text in _descriptions(*_split(part), nesting - 1)]
    is_sdp = kind.lower().startswith("application/sdp") or (not kind and body.startswith(b"v=0"))
    return [body.decode(errors="replace")] if is_sdp and body else []
