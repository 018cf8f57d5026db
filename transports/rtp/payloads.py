"""What RTP payload types mean: the static ones, and those that the user names."""

import re
from typing import NamedTuple

from transports.errors import TransportError, quoted
from transports.packet import AudioFormat

EVENT, NOISE, REDUNDANT = "telephone-event", "CN", "red"
ENCODINGS = {"PCMU": "pcmu", "PCMA": "pcma", "L16": "s16be", "L24": "s24be"}
ENCODINGS |= {"G722": "g722", "opus": "opus"}
# These have one description, whatever they carry (RFC 3551, 4.5.2, and RFC 7587).
_FIXED = {"G722": AudioFormat(16_000, 1, "g722"), "opus": AudioFormat(48_000, 2, "opus")}
_NAMES = {name.lower(): name for name in (*ENCODINGS, EVENT, NOISE, REDUNDANT)}
_RTCP_LOOKALIKES = range(64, 96)  # with the marker set, RFC 5761 reads these as RTCP
_MAPPING = re.compile(r"(\d{1,3})[=\s]\s*([\w.+-]{1,40})/(\d{1,7})(?:/(\d{1,3}))?", re.ASCII)


class PayloadType(NamedTuple):
    name: str
    sample_rate: int
    channels: int = 1

    def __str__(self) -> str:
        return f"{self.name}/{self.sample_rate}" + f"/{self.channels}" * (self.channels > 1)

    @property
    def format(self) -> AudioFormat | None:
        """None for what is not audio that we decode."""
        if self.name in _FIXED:
            return _FIXED[self.name]
        encoding = ENCODINGS.get(self.name)
        return AudioFormat(self.sample_rate, self.channels, encoding) if encoding else None


def payload_type_of(form: AudioFormat) -> PayloadType:
    name = next(name for name, encoding in ENCODINGS.items() if encoding == form.encoding)
    fixed = {"G722": PayloadType(name, 8000), "opus": PayloadType(name, 48_000, 2)}
    return fixed.get(name) or PayloadType(name, form.sample_rate, form.channels)


PayloadMap = dict[int, PayloadType]

# Type 101 is dynamic, but customary for DTMF. Unless it is named, it runs on the audio's clock.
USUAL_EVENTS = PayloadType(EVENT, 8000)
# RFC 3551, table 4.
DEFAULT_PAYLOADS: PayloadMap = {
    0: PayloadType("PCMU", 8000),
    3: PayloadType("GSM", 8000),
    4: PayloadType("G723", 8000),
    5: PayloadType("DVI4", 8000),
    6: PayloadType("DVI4", 16000),
    7: PayloadType("LPC", 8000),
    8: PayloadType("PCMA", 8000),
    9: PayloadType("G722", 8000),
    10: PayloadType("L16", 44100, 2),
    11: PayloadType("L16", 44100),
    12: PayloadType("QCELP", 8000),
    13: PayloadType(NOISE, 8000),
    14: PayloadType("MPA", 90000),
    15: PayloadType("G728", 8000),
    16: PayloadType("DVI4", 11025),
    17: PayloadType("DVI4", 22050),
    18: PayloadType("G729", 8000),
    101: USUAL_EVENTS,
}


def parse_mapping(text: str) -> tuple[int, PayloadType]:
    """From `96=L16/48000/2`, or an rtpmap's `96 L16/48000/2`."""
    match = _MAPPING.fullmatch(text.strip())
    if not match or int(match[1]) > 127 or int(match[1]) in _RTCP_LOOKALIKES:
        raise TransportError(
            f"cannot read the payload type {quoted(text)}; write it like 96=L16/48000/2, "
            "with a number from 0 to 63 or 96 to 127"
        )
    codec = PayloadType(_NAMES.get(match[2].lower(), match[2]), int(match[3]), int(match[4] or 1))
    if codec.format is not None:
        codec.format.checked()
    return int(match[1]), codec


def with_defaults(named: PayloadMap) -> PayloadMap:
    """The whole map. The named types come first, so that outgoing streams prefer them."""
    return named | {
        number: codec for number, codec in DEFAULT_PAYLOADS.items() if number not in named
    }


def refusal(number: int, codec: PayloadType | None) -> str:
    if codec is None:
        return (
            f"RTP payload type {number} is not mapped; name it with --payload-type "
            f"{number}=opus/48000/2 or {number}=L16/RATE/CHANNELS, or give --sdp FILE"
        )
    return (
        f"RTP payload type {number} is {codec.name}, which cannot be decoded; "
        "have the sender use PCMU, PCMA, G722, Opus, L16 or L24"
    )


def payload_type_for(codec: PayloadType, payloads: PayloadMap) -> int:
    """The number that `payloads` has for `codec`, or else a free dynamic one, which is added."""
    for number, known in payloads.items():
        if known == codec or (known.name == codec.name and codec.name in _FIXED):
            return number
    for number in (*range(96, 128), *range(35, 64)):
        if number not in payloads:
            payloads[number] = codec
            return number
    raise TransportError(f"no RTP payload type is free for {codec}; map one with --payload-type")


def audio_clocks(payloads: PayloadMap) -> dict[int, int]:
    """The RTP clock of each type but keys and comfort noise, which follow the audio's."""
    # Some phones describe G.722 by its sample rate, which is twice its clock.
    return {
        number: (payload_type_of(kind.format) if kind.format else kind).sample_rate
        for number, kind in payloads.items()
        if kind.name not in (EVENT, NOISE)
    }


def rate_advice(number: int, kind: PayloadType, sample_rate: int) -> str:
    meant = kind._replace(sample_rate=sample_rate)
    return f"if it sounds wrong, give --payload-type {number}={meant}"
