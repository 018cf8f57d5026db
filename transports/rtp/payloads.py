"""What RTP payload types mean: the static ones, the user's, and those of an SDP file."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from transports.errors import TransportError
from transports.files.text import quoted, read_text
from transports.packet import AudioFormat

EVENT, NOISE = "telephone-event", "CN"
ENCODINGS = {"PCMU": "pcmu", "PCMA": "pcma", "L16": "s16be", "L24": "s24be"}
_NAMES = {name.lower(): name for name in (*ENCODINGS, EVENT, NOISE)}
_RTCP_LOOKALIKES = range(64, 96)  # with the marker set, RFC 5761 reads these as RTCP
_MAPPING = re.compile(r"(\d{1,3})[=\s]\s*([\w.+-]{1,40})/(\d{1,7})(?:/(\d{1,3}))?", re.ASCII)


class Codec(NamedTuple):
    name: str
    sample_rate: int
    channels: int = 1

    def __str__(self) -> str:
        return f"{self.name}/{self.sample_rate}" + f"/{self.channels}" * (self.channels > 1)

    @property
    def format(self) -> AudioFormat | None:
        """None for what is not audio that we decode."""
        encoding = ENCODINGS.get(self.name)
        return AudioFormat(self.sample_rate, self.channels, encoding) if encoding else None


PayloadMap = dict[int, Codec]

# RFC 3551, table 4. Type 101 is dynamic, but is the customary one for DTMF.
DEFAULT_PAYLOADS: PayloadMap = {
    0: Codec("PCMU", 8000),
    3: Codec("GSM", 8000),
    4: Codec("G723", 8000),
    5: Codec("DVI4", 8000),
    6: Codec("DVI4", 16000),
    7: Codec("LPC", 8000),
    8: Codec("PCMA", 8000),
    9: Codec("G722", 8000),
    10: Codec("L16", 44100, 2),
    11: Codec("L16", 44100),
    12: Codec("QCELP", 8000),
    13: Codec(NOISE, 8000),
    14: Codec("MPA", 90000),
    15: Codec("G728", 8000),
    16: Codec("DVI4", 11025),
    17: Codec("DVI4", 22050),
    18: Codec("G729", 8000),
    101: Codec(EVENT, 8000),
}


def parse_mapping(text: str) -> tuple[int, Codec]:
    """From `96=L16/48000/2`, or an rtpmap's `96 L16/48000/2`."""
    match = _MAPPING.fullmatch(text.strip())
    if not match or int(match[1]) > 127 or int(match[1]) in _RTCP_LOOKALIKES:
        raise TransportError(
            f"cannot read the payload type {quoted(text)}; write it like 96=L16/48000/2, "
            "with a number from 0 to 63 or 96 to 127"
        )
    codec = Codec(_NAMES.get(match[2].lower(), match[2]), int(match[3]), int(match[4] or 1))
    if codec.format is not None:
        codec.format.checked()
    return int(match[1]), codec


def named_payloads(mappings: Iterable[str], sdp_path: str | None = None) -> PayloadMap:
    """What the user has named: the SDP file's types, overridden by `mappings`."""
    named = parse_sdp(read_text(sdp_path), sdp_path) if sdp_path else {}
    return named | dict(map(parse_mapping, mappings))


def with_defaults(named: PayloadMap) -> PayloadMap:
    """The whole map. The named types come first, so that outgoing streams prefer them."""
    return named | {
        number: codec for number, codec in DEFAULT_PAYLOADS.items() if number not in named
    }


def refusal(number: int, codec: Codec | None) -> str:
    if codec is None:
        return (
            f"RTP payload type {number} is not mapped; if it is PCM, name it with "
            f"--payload-type {number}=L16/RATE/CHANNELS (or L24, PCMU, PCMA), or give --sdp FILE"
        )
    return (
        f"RTP payload type {number} is {codec.name}, which cannot be decoded; "
        "have the sender use PCMU, PCMA, L16 or L24"
    )


def payload_type_for(codec: Codec, payloads: PayloadMap) -> int:
    """The number that `payloads` has for `codec`, or else a free dynamic one, which is added."""
    for number, known in payloads.items():
        if known == codec:
            return number
    for number in (*range(96, 128), *range(35, 64)):
        if number not in payloads:
            payloads[number] = codec
            return number
    raise TransportError(f"no RTP payload type is free for {codec}; map one with --payload-type")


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
