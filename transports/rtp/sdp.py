"""Session descriptions (RFC 8866), read and written."""

import re
from collections.abc import Iterable

from transports.errors import TransportError
from transports.files.text import read_text
from transports.rtp.payloads import DEFAULT_PAYLOADS, PayloadMap, parse_mapping, refusal


def named_payloads(mappings: Iterable[str], sdp_path: str | None = None) -> PayloadMap:
    """What the user has named: the SDP file's types, overridden by `mappings`."""
    named = parse_sdp(read_text(sdp_path), sdp_path) if sdp_path else {}
    return named | dict(map(parse_mapping, mappings))


def parse_sdp(text: str, name: str) -> PayloadMap:
    """The payload types of the audio sections. Addresses and ports are not read."""
    payloads: PayloadMap = {}
    in_audio = False
    for number, line in enumerate(text.splitlines(), 1):
        kind, _, value = (part.strip() for part in line.partition("="))
        try:
            if kind.lower() == "m":
                in_audio = value.lower().startswith("audio")
                offered = _static_offers(value) if in_audio else {}
                payloads |= offered
            elif in_audio and kind.lower() == "a" and value.lower().startswith("rtpmap"):
                payload_type, codec = parse_mapping(value.partition(":")[2])
                payloads[payload_type] = codec
        except TransportError as error:
            raise TransportError(f"{name}, line {number}: {error}") from None
    if not payloads:
        raise TransportError(f"{name} describes no audio; give an SDP with m=audio and a=rtpmap")
    if not any(codec.format for codec in payloads.values()):
        raise TransportError(f"{name}: {refusal(*next(iter(payloads.items())))}")
    return payloads


def _static_offers(media: str) -> PayloadMap:
    _, _, protocol, *numbers = (*media.split(), "", "")
    if "SAVP" in protocol.upper():
        raise TransportError("the audio is SRTP, which cannot be decrypted; use RTP/AVP")
    offered = (int(word) for word in numbers if re.fullmatch("[0-9]{1,2}", word))
    return {number: DEFAULT_PAYLOADS[number] for number in offered if number in DEFAULT_PAYLOADS}


def write_sdp(host: str, port: int, payloads: PayloadMap) -> str:
    """A description of the stream that goes to `host` and `port`."""
    address = f"IN {'IP6' if ':' in host else 'IP4'} {host}"
    lines = ["v=0", f"o=- 0 0 {address}", "s=nmf-plc", f"c={address}", "t=0 0"]
    lines.append(f"m=audio {port} RTP/AVP {' '.join(map(str, payloads))}")
    lines += [f"a=rtpmap:{number} {codec}" for number, codec in payloads.items()]
    return "".join(f"{line}\r\n" for line in lines)
