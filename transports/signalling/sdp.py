"""Session descriptions (RFC 8866): read, written, and rewritten to pass through a proxy."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from transports.errors import TransportError, quoted
from transports.files.text import read_text
from transports.rtp.payloads import DEFAULT_PAYLOADS, EVENT, PayloadMap, parse_mapping, refusal

NO_ADDRESS = ("0.0.0.0", "::")  # the old way to put a call on hold
_DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")
_KEYS = ("crypto", "fingerprint", "zrtp-hash", "key-mgmt")
_MEDIA = re.compile(r"(\S+)\s+([0-9]{1,5})(?:/[0-9]+)?\s+(\S+)(.*)")
_CONNECTION = re.compile(r"IN\s+IP[46]\s+\[?([^\s/\]]+)", re.IGNORECASE)
# These name other ways to the phone than the one through the proxy.
_BYPASSES = re.compile(
    r"a=(ice-|(candidate|remote-candidates|end-of-candidates|altc|source-filter|bundle-only)\b"
    r"|rtcp:|group:BUNDLE)",
    re.IGNORECASE,
)


@dataclass
class MediaSection:
    """One m= line and what follows it. The session's address and attributes are its defaults.

    `port` is None where the m= line cannot be read, and 0 where the stream is declined.
    `problems` says why each rtpmap that is not in `payload_types` was left out.
    """

    kind: str = ""
    port: int | None = None
    protocol: str = ""
    address: str | None = None
    payload_types: PayloadMap = field(default_factory=dict)
    rtcp_port: int | None = None
    rtcp_address: str | None = None
    direction: str = "sendrecv"
    attributes: set[str] = field(default_factory=set)
    values: dict[str, str] = field(default_factory=dict)  # the first of each attribute
    problems: list[str] = field(default_factory=list)

    @property
    def is_srtp(self) -> bool:
        return "SAVP" in self.protocol

    @property
    def has_keys(self) -> bool:
        """Under plain RTP/AVP, keys offer encryption, which the answer may take up."""
        return not self.attributes.isdisjoint(_KEYS)

    @property
    def is_two_way(self) -> bool:
        return self.direction == "sendrecv" and self.address not in NO_ADDRESS

    @property
    def is_udp(self) -> bool:
        return bool(self.port) and self.protocol.startswith(("RTP/", "UDP"))


class Protection(Protocol):
    """What one end has said of encryption, as a `MediaSection` does."""

    @property
    def is_srtp(self) -> bool: ...
    @property
    def has_keys(self) -> bool: ...


def is_encrypted(ends: Sequence[Protection]) -> bool:
    """Whether a stream is SRTP: an end's protocol says so, or both ends have given keys."""
    agreed_keys = len(ends) == 2 and all(each.has_keys for each in ends)
    return agreed_keys or any(each.is_srtp for each in ends)


def media_sections(text: str) -> list[MediaSection]:
    """The sections of any text, in order. A line that cannot be read spoils only itself."""
    sections: list[MediaSection] = []
    section = session = MediaSection()
    for number, kind, value in _fields(text):
        if kind == "v":
            section = session = MediaSection()
        elif kind == "m":
            section = MediaSection(address=session.address, direction=session.direction)
            section.attributes = session.attributes.intersection(_KEYS)
            _read_media_line(section, value, number)
            sections.append(section)
        elif kind == "c" and (match := _CONNECTION.match(value)):
            section.address = match[1]
        elif kind == "a":
            _read_attribute(section, value, number)
    return sections


def _fields(text: str) -> Iterator[tuple[int, str, str]]:
    for number, line in enumerate(re.split("\r\n|[\r\n]", text), 1):
        kind, equals, value = line.partition("=")
        if equals:
            yield number, kind.strip().lower(), value.strip()


def _read_media_line(section: MediaSection, value: str, line: int) -> None:
    match = _MEDIA.fullmatch(value)
    if not match or int(match[2]) > 65535:
        section.problems.append(
            f"line {line}: cannot read {quoted(value)}; write it like m=audio 5004 RTP/AVP 0"
        )
        return
    section.kind, section.port, section.protocol = match[1].lower(), int(match[2]), match[3].upper()
    for word in match[4].split() if "RTP" in section.protocol else ():
        # Above 95, only an rtpmap says what a number means.
        if re.fullmatch("[0-9]{1,2}", word) and int(word) in DEFAULT_PAYLOADS:
            section.payload_types[int(word)] = DEFAULT_PAYLOADS[int(word)]


def _read_attribute(section: MediaSection, text: str, line: int) -> None:
    name, _, value = (part.strip() for part in text.partition(":"))
    section.attributes.add(name := name.lower())
    section.values.setdefault(name, value)
    if name in _DIRECTIONS:
        section.direction = name
    elif name == "rtcp" and (match := re.match(r"([0-9]{1,5})\b\s*(.*)", value)):
        section.rtcp_port = int(match[1]) if int(match[1]) <= 65535 else None
        section.rtcp_address = (found := _CONNECTION.match(match[2])) and found[1]
    elif name == "rtpmap":
        try:
            section.payload_types.update([parse_mapping(value)])
        except TransportError as error:
            section.problems.append(f"line {line}: {error}")
            if match := re.match(r"[0-9]{1,3}\b", value):
                section.payload_types.pop(int(match[0]), None)


def named_payloads(
    mappings: Iterable[str], sdp_path: str | None = None, port: int | None = None
) -> PayloadMap:
    """What the user has named: the SDP file's types, overridden by `mappings`."""
    named = dict(map(parse_mapping, mappings))
    return parse_sdp(read_text(sdp_path), sdp_path, port, named) if sdp_path else named


def parse_sdp(
    text: str, name: str, port: int | None = None, named: PayloadMap | None = None
) -> PayloadMap:
    """The audio types of the section that has `port`, or else of all sections, and `named`.

    A number to which two sections give different meanings is left out: either could be wrong.
    """
    sections = [each for each in media_sections(text) if each.kind in ("audio", "")]
    sections = [each for each in sections if port and each.port == port] or sections
    found: PayloadMap = {}
    unclear = set()
    for section in (each for each in sections if not each.is_srtp):
        for number, meaning in section.payload_types.items():
            first = found.setdefault(number, meaning)
            if first != meaning and not first.name == meaning.name == EVENT:
                unclear.add(number)
    found = {number: found[number] for number in found if number not in unclear} | (named or {})
    if sections and all(each.is_srtp for each in sections):
        raise TransportError(f"{name}: the audio is SRTP, which cannot be decrypted; use RTP/AVP")
    if sections and any(meaning.format for meaning in found.values()):
        return found
    if unclear:
        raise TransportError(
            f"{name} gives payload type {min(unclear)} two meanings; use the port of one m= line, "
            f"or add --payload-type {min(unclear)}=CODEC"
        )
    if problems := [problem for each in sections for problem in each.problems]:
        raise TransportError(f"{name}, {problems[0]}")
    if not sections or not found:
        raise TransportError(f"{name} describes no audio; give an SDP with m=audio and a=rtpmap")
    raise TransportError(f"{name}: {refusal(*next(iter(found.items())))}")


def write_sdp(host: str, port: int, payloads: PayloadMap) -> str:
    """A description of the stream that goes to `host` and `port`. Its audio type comes first."""
    lines = ["v=0", f"o=- 0 0 {_network(host)}", "s=nmf-plc", f"c={_network(host)}", "t=0 0"]
    lines.append(f"m=audio {port} RTP/AVP {' '.join(map(str, payloads))}")
    # ffmpeg takes the rate and the channels from the last rtpmap, whichever type that maps.
    lines += [f"a=rtpmap:{number} {meaning}" for number, meaning in reversed(payloads.items())]
    return "".join(f"{line}\r\n" for line in lines)


def redirect(
    text: str,
    targets: Sequence[tuple[str, int] | None],
    *,
    origin: bool = False,
    without: Collection[str] = (),
    protocols: Mapping[int, str] | None = None,
) -> str:
    """`text` with each section sent to its target, and RTCP to the port above that.

    A section whose target is None keeps its own address. `origin` puts the new address in the o=
    line too. `without` names attributes to remove from the redirected sections, and `protocols`
    gives some of them, by position, another protocol.
    """
    host = next((target[0] for target in targets if target), None)
    if host is None:
        return text
    parts: list[list[str]] = [[]]
    for _, kind, value in _fields(text):
        if kind == "m":
            parts.append([])
        # RFC 8866 asks for one space as the name of a session that has none.
        parts[-1].append(f"{kind}={value or ' ' * (kind == 's')}")

    lines, shared = [], None
    for line in parts[0]:
        if line.startswith("c="):
            match = _CONNECTION.match(line[2:])
            shared = match[1] if match and match[1] in NO_ADDRESS else host
            line = f"c={_network(shared)}"
        elif origin and line.startswith("o=") and len(words := line.split()) >= 6:
            line = " ".join([*words[:-3], _network(host)])
        if not _BYPASSES.match(line):
            lines.append(line)
    sections = zip(parts[1:], media_sections(text), targets, strict=True)
    for index, (part, section, target) in enumerate(sections):
        address = section.address
        if target:
            address = address if address in NO_ADDRESS else target[0]
            kind, _, protocol, *rest = part[0].split()
            protocol = (protocols or {}).get(index, protocol)
            part = [" ".join([kind, str(target[1]), protocol, *rest]), *_kept(part[1:], without)]
        lines += _with_address(part, address, shared)
    return "".join(f"{line}\r\n" for line in lines)


def _kept(lines: list[str], without: Collection[str]) -> Iterator[str]:
    for line in lines:
        if not _BYPASSES.match(line) and line.lower().removeprefix("a=") not in without:
            yield line


def _with_address(section: list[str], address: str | None, shared: str | None) -> list[str]:
    rest = [line for line in section if not line.startswith("c=")]
    if address and (address != shared or len(rest) < len(section)):
        after_title = 2 if rest[1:2] and rest[1].startswith("i=") else 1
        rest.insert(after_title, f"c={_network(address)}")
    return rest


def _network(host: str) -> str:
    return f"IN {'IP6' if ':' in host else 'IP4'} {host}"
