"""Telling SRTP from RTP with no SDP to say so. Played as audio, SRTP is very loud noise.

Its header is plain, its payload looks random, and a tag on the end makes the payload longer than
the timestamps allow.
"""

import numpy as np

from transports.codecs.codec import Codec
from transports.rtp.header import RtpPacket

_USUAL_TAG_BYTES = (4, 10, 16)  # RFC 4568 and RFC 7714
_TAG_BYTES = range(4, 33)  # with a key's index, or a rarer suite
_JUDGED_BYTES = range(32, 2049)
# Chi-square, with 15 degrees of freedom, that random bytes pass once in a million tries.
_MOST_UNEVEN = 57.0


def looks_random(payload: bytes) -> bool:
    """Whether both the bytes and the steps between them are spread evenly. Audio's are not."""
    values = np.frombuffer(payload[: _JUDGED_BYTES[-1]], np.uint8)
    if len(values) not in _JUDGED_BYTES:
        return False
    for series in (values, values[1:] - values[:-1]):
        due = len(series) / 16
        if np.sum((np.bincount(series >> 4, minlength=16) - due) ** 2) > _MOST_UNEVEN * due:
            return False
    return True


class EncryptionWatch:
    """Judges one sender's audio packets. A call may turn to SRTP midway, as with ZRTP."""

    def __init__(self) -> None:
        self.encrypted = False
        self.plain_bytes = -1  # a payload of this size needs no look
        self._previous: RtpPacket | None = None
        self._encrypted_bytes = -1

    def look(self, packet: RtpPacket, codec: Codec) -> None:
        previous, self._previous = self._previous, packet
        size = len(packet.payload)
        extra = self._extra_bytes(previous, packet, codec)
        if extra == 0:
            self.encrypted, self.plain_bytes = False, size
        elif size != self._encrypted_bytes or not self.encrypted:
            tagged = extra in _TAG_BYTES or size - self.plain_bytes in _USUAL_TAG_BYTES
            tagged = tagged or (extra is None and _has_odd_size(size, codec))
            self.encrypted = (tagged or self.encrypted) and looks_random(packet.payload)
            if self.encrypted:
                self._encrypted_bytes, self.plain_bytes = size, -1

    def _extra_bytes(self, previous: RtpPacket | None, now: RtpPacket, codec: Codec) -> int | None:
        """By how much a payload is longer than the timestamps allow; None if they cannot say."""
        if previous is None or len(previous.payload) != len(now.payload):
            return None
        packets = (now.sequence - previous.sequence) % 2**16
        ticks, rest = divmod((now.timestamp - previous.timestamp) % 2**32, packets or 1)
        extra = len(now.payload) - ticks * codec.samples_a_tick * codec.sample_bytes
        return extra if packets and not rest and 0 <= extra < len(now.payload) else None


def _has_odd_size(size: int, codec: Codec) -> bool:
    """Whether a usual tag is what keeps `size` from being a round length of audio."""
    second_bytes = codec.format.sample_rate * codec.sample_bytes
    if not second_bytes or size * 200 % second_bytes == 0:
        return False
    return any((size - tag) * 1000 % second_bytes == 0 for tag in _USUAL_TAG_BYTES)
