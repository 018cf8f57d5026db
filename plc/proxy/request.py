"""An ng request, read for what it means to us, and refused where it asks for what we do not do."""

import re
from ipaddress import ip_address
from typing import Any

from transports.signalling.sdp import MediaSection

# Keys and flags, by the start of their names, that ask for a service which we do not give.
_NOT_OFFERED = {
    "transcoding or choosing codecs": r"codec|transcode|always-transcode|ptime|single-codec",
    "recording": r"record-call|.*-recording$",
    "ICE termination": r"ice-(force|optional|lite)|trickle-ice",
    "DTLS termination": r"dtls-(passive|active|reverse|fingerprint)",
    "SRTP termination": r"osrtp-offer",
    "a T.38 gateway": r"t\.?38",
    "changing or blocking media": r"media-echo|drop-traffic-start|inject-dtmf|dtmf-|delay-buffer",
    "making RTCP": r"generate-rtcp",
}
# These are understood, or ask for what we do anyway.
_UNDERSTOOD = re.compile(
    r"(command|call-id|from-tag|to-tag|via-branch|sdp|received-from|supports|sip-(message|code)"
    r"|replace-(origin|session-connection)|ice-(remove|default)|rtcp-mux|address-family"
    r"|transport-protocol|media-address|(a)?symmetric|trust-address|sip-source-address"
    r"|strict-source|port-latching|no-rtcp-attribute|original-sendrecv|loop-protect|label"
    r"|rtp|srtp|avpf?|udp/tls/rtp)\b"
)
_OFF = ("no", "off", "disable", "0")
_LISTS_OF_FLAGS = ("flags", "rtpp-flags")
_DATA = ("sdp", "call-id", "from-tag", "to-tag", "via-branch", "received-from")


class Refusal(Exception):
    """A request cannot be met. The message goes back to the SIP proxy."""


class Request:
    """The protocol lets one option be spelt in several ways. `flags` has each in one spelling.

    `ICE: remove`, `flags: [ICE-remove]` and `rtpp_flags: "ICE=remove"` all give `ice-remove`.
    """

    def __init__(self, message: dict[str, Any]) -> None:
        self._message = {_spelt(key): value for key, value in message.items()}
        self.flags: set[str] = set()
        for key, value in self._message.items():
            if key in _LISTS_OF_FLAGS:
                words = value.split() if isinstance(value, str) else value
                self.flags.update(map(_spelt, words if isinstance(words, list) else ()))
            elif key not in _DATA:
                values = value if isinstance(value, list | dict) else [value]
                self.flags.update(_spelt(f"{key[:64]}-{each}") for each in values)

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

    def number(self, key: str, default: int) -> int:
        value = str(self._message.get(key, default))
        if not re.fullmatch("[1-9][0-9]{0,8}", value):
            raise Refusal(f"{key} must be a number above 0")
        return int(value)

    @property
    def sip_host(self) -> str | None:
        """Where the SIP message came from."""
        value = self._message.get("received-from")
        return numeric_host(value[-1]) if isinstance(value, list) and value else None

    @property
    def media_address(self) -> str | None:
        """The address to put in the SDP in place of ours."""
        return numeric_host(self.text("media-address"))

    def check(self, sections: list[MediaSection]) -> str | None:
        """Refuse what we do not do, and return a warning that names the flags that we ignore."""
        if self.text("media-address") and not self.media_address:
            raise Refusal("media-address must be an IP address")
        ignored = []
        for flag in sorted(self.flags):
            if flag.rpartition("-")[2] in _OFF:
                continue
            for service, pattern in _NOT_OFFERED.items():
                if re.match(pattern, flag):
                    raise Refusal(f"{service} is not supported; remove {flag[:60]}")
            if not _UNDERSTOOD.match(flag):
                ignored.append(flag[:60])
        for section in (each for each in sections if each.is_udp and "RTP" in each.protocol):
            self._check_transport(section)
        return f"ignored: {', '.join(ignored[:8])}" if ignored else None

    def _check_transport(self, section: MediaSection) -> None:
        for flag in self.flags:
            asked = flag.removeprefix("transport-protocol-").upper()
            converts = asked == ("RTP" if section.is_srtp else "SRTP")
            if converts or (re.match("(UDP/TLS/)?RTP/", asked) and asked != section.protocol):
                raise Refusal(
                    f"turning {section.protocol[:30]} into {asked[:30]} (SRTP or DTLS termination) "
                    "is not supported; remove the transport protocol"
                )
            if flag in ("rtcp-mux-offer", "rtcp-mux-require") and (
                "rtcp-mux" not in section.attributes
            ):
                raise Refusal(f"rtcp-mux on one side alone is not supported; remove {flag}")


def numeric_host(text: object) -> str | None:
    """`text` as the socket layer spells it, or None if it is no IP address."""
    try:
        address = ip_address(text.strip("[]") if isinstance(text, str) else "")
    except ValueError:
        return None
    return None if "%" in str(address) else str(getattr(address, "ipv4_mapped", None) or address)


def _spelt(name: object) -> str:
    return re.sub("[ _=]", "-", str(name).lower())
