"""The ZeroMQ message, parsed and serialised. docs/wire-format.md is its specification."""

import struct
from functools import lru_cache

import numpy as np

from transports.codecs import pcm
from transports.errors import TransportError
from transports.packet import MAX_PACKET_S, AudioFormat, BadPacket, Message
from transports.rtp.events import EVENT_BYTES

MAGIC, VERSION = b"NPLC", 1
MAX_MESSAGE_BYTES = 1 << 20
HEADER = struct.Struct("<I4sBBHIQIIBBxx")
LOST, CONCEALED, SILENCE, END, MASK, EVENT = (1 << bit for bit in range(6))
# A new flag in the low byte changes what the body means; one in the high byte may be ignored.
_UNKNOWN_FLAGS = 0x00C0
_ENCODINGS = dict(
    enumerate(("s16le", "f32le", "s24le", "s32le", "f64le", "pcmu", "pcma", "s16be", "s24be"), 1)
)
_CODES = {encoding: code for code, encoding in _ENCODINGS.items()}


def topic(stream_id: int) -> bytes:
    """The subscription that matches one stream."""
    return stream_id.to_bytes(4, "little")


def serialise(message: Message) -> bytes:
    sample_rate, channels, encoding = message.format
    flags = CONCEALED * message.concealed | SILENCE * message.silence | END * message.end
    body = b""
    if message.event is not None:
        flags, body = EVENT, message.event
    elif message.lost is True:
        flags |= LOST
    elif message.payload is not None and not message.silence:
        body = message.payload
        if isinstance(message.lost, np.ndarray):
            flags |= MASK
            body = np.packbits(message.lost, bitorder="little").tobytes() + body
    numbers = (message.sequence % 2**32, message.timestamp % 2**64, message.samples)
    layout = (sample_rate, channels, _CODES[encoding])
    head = HEADER.pack(message.stream_id, MAGIC, VERSION, HEADER.size, flags, *numbers, *layout)
    return head + body


def parse(data: bytes) -> Message:
    """The message in `data`, or `BadPacket`."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadPacket(f"a message of {len(data)} bytes", "oversized")
    if data[4:8] != MAGIC:
        raise BadPacket("no magic", "foreign")
    if len(data) < HEADER.size:
        raise BadPacket("a short header")
    stream_id, _, version, start, flags, sequence, timestamp, samples, *layout = HEADER.unpack_from(
        data
    )
    if version != VERSION or flags & _UNKNOWN_FLAGS:
        raise BadPacket(f"version {version} with flags {flags:#x}", "unsupported")
    if not HEADER.size <= start <= len(data):
        raise BadPacket(f"a header length of {start}")
    form = _audio_format(*layout)
    if samples > MAX_PACKET_S * form.sample_rate:
        raise BadPacket(f"{samples} samples", "oversized")
    body = data[start:]
    if flags & EVENT:
        if len(body) != EVENT_BYTES or samples:
            raise BadPacket("an event of the wrong size")
        return Message(sequence, timestamp, stream_id, form, event=body)
    payload, lost = _payload(body, flags, samples, form)
    return Message(
        sequence,
        timestamp,
        stream_id,
        form,
        payload,
        samples,
        lost=lost,
        concealed=bool(flags & CONCEALED),
        silence=bool(flags & SILENCE),
        end=bool(flags & END),
    )


@lru_cache(maxsize=64)
def _audio_format(sample_rate: int, channels: int, code: int) -> AudioFormat:
    if code not in _ENCODINGS:
        raise BadPacket(f"sample format {code}", "unsupported")
    try:
        return AudioFormat(sample_rate, channels, _ENCODINGS[code]).checked()
    except TransportError as error:
        raise BadPacket(str(error), "unsupported") from None


def _payload(
    body: bytes, flags: int, samples: int, form: AudioFormat
) -> tuple[bytes, bool | np.ndarray]:
    mask_bytes = (samples + 7) // 8 if flags & MASK else 0
    expected = mask_bytes + samples * form.channels * pcm.SAMPLE_BYTES[form.encoding]
    unread = flags & (LOST | SILENCE)
    if len(body) != expected and (body or not unread):
        raise BadPacket(f"a body of {len(body)} bytes where {expected} are due")
    if unread:
        return b"", bool(flags & LOST)
    if not mask_bytes:
        return body, False
    mask = np.frombuffer(body, np.uint8, mask_bytes)
    return body[mask_bytes:], np.unpackbits(mask, count=samples, bitorder="little").astype(bool)
