"""An ng request, read for what it means to us, and refused where it asks for what we do not do."""

import re
from collections.abc import Collection, Iterator
from ipaddress import ip_address
from typing import Any

from transports.signalling.sdp import MediaSection

# Keys and flags, by the start of their names, that ask for a service which we do not give.
RECORDING = r"record-call|.*-recording$"
CHANGING_MEDIA = r"media-echo|drop-traffic-start|inject-dtmf|dtmf-|delay-buffer"
_NOT_OFFERED = {
    "transcoding or choosing codecs": r"codec|transcode|always-transcode|single-codec",
    "recording": RECORDING,
    "ICE termination": r"ice-(force|optional|lite)",
    "DTLS termination": r"dtls-(passive|active|reverse|fingerprint)",
    "SRTP termination": r"osrtp-offer",
    "a T.38 gateway": r"t\.?38",
    "changing or blocking media": CHANGING_MEDIA,
}
# These are understood, or ask for what we do anyway.
_UNDERSTOOD = re.compile(
    r"(command|call-id|from-tag|to-tag|via-branch|sdp|received-from|supports|sip-(message|code)"
    r"|replace-(origin|session-connection)|ice-(remove|default)|rtcp-mux|address-family"
    r"|transport-protocol|media-address|(a)?symmetric|trust-address|sip-source-address"
    r"|strict-source|media-handover|port-latching|no-rtcp-attribute|original-sendrecv"
    r"|loop-protect|label|ptime|delete-delay|rtp|srtp|avpf?|udp/tls/rtp)\b"
)
_OFF = ("no", "none", "off", "disable", "0")
_DATA = ("sdp", "call-id", "from-tag", "to-tag", "via-branch", "received-from")
_INTERFACES = ("direction", "from-interface", "to-interface")
# A key with an opening bracket, a closing bracket, or a word. An IPv6 address may be in brackets.
_TOKEN = re.compile(r"[^\s\[\]]+=\[[0-9a-fA-F.]*:[0-9a-fA-F:.]*\]|[^\s\[\]]*\[|\]|[^\s\[\]]+")


class Refusal(Exception):
    """A request cannot be met. The message goes back to the SIP proxy."""


class Unsupported(Refusal):
    """A request for what only rtpengine itself does."""

    def __init__(self, service: str, flag: str) -> None:
        advice = f"remove {flag[:60]}, or run beside rtpengine with --upstream"
        super().__init__(f"{service} is not supported; {advice}")


class Request:
    """The protocol lets one option be spelt in several ways. `flags` has each in one spelling.

    `ICE: remove`, `flags: [ICE-remove]` and `rtpp_flags: "ICE=remove"` all give `ice-remove`.
    Options that are turned off are left out.
    """

    def __init__(self, message: dict[str, Any]) -> None:
        self._message = {spelt(key): value for key, value in message.items()}
        self._interfaces: set[str] = set()
        flags = set()
        for key, value in list(self._options()):
            if key in _INTERFACES or (value is None and key in ("internal", "external")):
                self._interfaces.add(str(value or key))
            if value is not None and key != "via-branch":  # whose value here only picks a Via
                self._message[key] = value if key in _DATA else self._message.get(key, value)
            if value is None or key not in _DATA:
                flags.add(key if value is None else spelt(f"{key[:64]}-{value}"))
        self.flags = {flag for flag in flags if flag.rpartition("-")[2] not in _OFF}

    def _options(self) -> Iterator[tuple[str, Any]]:
        """Each key with each of its values. A bare flag has None."""
        for key, value in self._message.items():
            if key in ("flags", "rtpp-flags"):
                words = _words(value) if isinstance(value, str) else value
                for word in words if isinstance(words, list) else ():
                    name, equals, rest = str(word).partition("=")
                    yield spelt(name), rest if equals else None
            elif key not in _DATA:
                values = value if isinstance(value, list | dict) else [value]
                yield from ((key, each) for each in values)

    def text(self, key: str) -> str:
        """The value of `key`, or "" without one."""
        value = self._message.get(key, "")
        if not isinstance(value, str):
            raise Refusal(f"{key} must be a string")
        return value

    def required(self, key: str) -> str:
        if not self.text(key):
            raise Refusal(f"the message has no {key}")
        return self.text(key)

    def number(self, key: str) -> int | None:
        """The value of `key`, if it is a count."""
        value = str(self._message.get(key))
        return int(value) if re.fullmatch("[0-9]{1,9}", value) else None

    @property
    def deleted_tag(self) -> str:
        """With `rtpp-flags` every delete has a to-tag, which counts only if a flag says so."""
        words = self._message.get("rtpp-flags")
        return self.text("to-tag") if words is None or "to-tag" in spelt(words) else ""

    @property
    def sip_host(self) -> str | None:
        """Where the SIP message came from."""
        value = self._message.get("received-from")
        return numeric_host(value[-1] if isinstance(value, list) and value else value)

    @property
    def media_address(self) -> str | None:
        """The address to put in the SDP in place of ours."""
        return numeric_host(self.text("media-address"))

    def protocol_for(self, section: MediaSection) -> str:
        """Its protocol, with or without feedback (RFC 4585) as the flags ask."""
        asked = (_protocol_in(flag, section) for flag in sorted(self.flags))
        same = (each for each in asked if each and is_same_transport(each, section.protocol))
        return next(same, section.protocol)

    def check(self, sections: list[MediaSection], passed: Collection[str]) -> list[str]:
        """Refuse what we do not do, unless it has `passed` before. Returns the ignored flags."""
        if self.text("media-address") and not self.media_address:
            raise Refusal("media-address must be an IP address")
        if len(self._interfaces) > 1 and not self.flags.issubset(passed):
            raise Unsupported("a choice between interfaces", "direction")
        for flag in sorted(self.flags.difference(passed)):
            for service, pattern in _NOT_OFFERED.items():
                if re.match(pattern, flag):
                    raise Unsupported(service, flag)
            for section in sections:
                if section.is_udp and "RTP" in section.protocol:
                    _check_for_line(flag, section)
        return [flag[:60] for flag in sorted(self.flags) if not _UNDERSTOOD.match(flag)]


def _check_for_line(flag: str, section: MediaSection) -> None:
    asked = _protocol_in(flag, section)
    if asked and not is_same_transport(asked, section.protocol):
        change = f"turning {section.protocol[:30]} into {asked[:30]} (SRTP or DTLS termination)"
        raise Unsupported(change, "the transport protocol")
    if flag == "rtcp-mux-require" and "rtcp-mux" not in section.attributes:
        raise Unsupported("rtcp-mux on one side alone", flag)
    is_ptime = flag.startswith("ptime") and section.kind == "audio"
    if is_ptime and flag.rpartition("-")[2] != section.values.get("ptime", "20"):
        raise Unsupported("transcoding to another packet length", flag)


def _protocol_in(flag: str, section: MediaSection) -> str | None:
    asked = flag.removeprefix("transport-protocol-").upper()
    if re.match("(UDP/TLS/)?RTP/", asked):
        return asked
    if asked in ("AVP", "AVPF") and "RTP" in section.protocol:
        return section.protocol.removesuffix("F") + asked.removeprefix("AVP")
    if section.is_srtp:
        return "RTP/AVP" if asked == "RTP" else None
    return "RTP/SAVP" if asked == "SRTP" else None


def is_same_transport(one: str, other: str) -> bool:
    """Whether two protocols differ by feedback at most, which changes no packet of audio."""
    return one.removesuffix("F") == other.removesuffix("F")


def _words(text: str) -> list[str]:
    """`a b=[c d=e]` as a, b=c and b-d=e."""
    words, keys = [], list[str]()
    for token in _TOKEN.findall(text):
        if token.endswith("["):
            keys.append(token.rstrip("=["))
        elif token == "]":
            del keys[-1:]
        elif prefix := "-".join(key[:64] for key in keys[:4] if key != "flags"):
            words.append(f"{prefix}{'-' if '=' in token else '='}{token}")
        else:
            words.append(token)
    return words


def numeric_host(text: object) -> str | None:
    """`text` as the socket layer spells it, or None if it is no IP address."""
    try:
        address = ip_address(text.strip("[]") if isinstance(text, str) else "")
    except ValueError:
        return None
    return None if "%" in str(address) else str(getattr(address, "ipv4_mapped", None) or address)


def spelt(name: object) -> str:
    return re.sub("[ _=]", "-", str(name).lower())
