"""Telling SRTP from RTP with no SDP to say so. Played as audio, SRTP is very loud noise.

Its header is plain, its payload looks random, and a tag on the end makes the payload longer than
the timestamps allow. Opus looks random anyway, but its first byte says how long it lasts.
"""

from transports.codecs.codec import Codec
from transports.codecs.randomness import looks_random
from transports.packet import BadPacket
from transports.rtp.header import RtpPacket

_USUAL_TAG_BYTES = (4, 10, 16)  # RFC 4568 and RFC 7714
_TAG_BYTES = range(4, 33)  # with a key's index, or a rarer suite
# Where payloads have no fixed size, doubt rises by two for one that fits neither its neighbour nor
# its timestamp, and falls by one for any other. Five random payloads in six do not fit.
_FIRST_DOUBT, _ENOUGH_DOUBT, _MOST_DOUBT = 1, 3, 12


class EncryptionWatch:
    """Judges one sender's audio packets. A call may turn to SRTP midway, as with ZRTP."""

    def __init__(self) -> None:
        self.encrypted = False
        self.plain_bytes = -1  # a payload of this size needs no look
        self._previous: RtpPacket | None = None
        self._encrypted_bytes = -1
        self._doubt = _FIRST_DOUBT

    def change_codec(self) -> None:
        """A payload says nothing about the next one's, if that is in another codec."""
        self._previous, self.plain_bytes = None, -1
        if self.encrypted:
            self._doubt = _MOST_DOUBT

    def look(self, packet: RtpPacket, codec: Codec) -> None:
        previous, self._previous = self._previous, packet
        if not codec.sample_bytes:
            change = 0 if previous is None else -1 if _follows(previous, packet, codec) else 2
            self._doubt = min(max(self._doubt + change, -_ENOUGH_DOUBT), _MOST_DOUBT)
            self.encrypted = self._doubt >= _ENOUGH_DOUBT
            return
        size = len(packet.payload)
        extra = self._extra_bytes(previous, packet, codec)
        if extra == 0:
            self.encrypted, self.plain_bytes, self._doubt = False, size, -_ENOUGH_DOUBT
        elif size != self._encrypted_bytes or not self.encrypted:
            tagged = extra in _TAG_BYTES or size - self.plain_bytes in _USUAL_TAG_BYTES
            tagged = tagged or (extra is None and _has_odd_size(size, codec))
            self.encrypted = (tagged or self.encrypted) and looks_random(bytes(packet.payload))
            if self.encrypted:
                self._encrypted_bytes, self.plain_bytes = size, -1

    def _extra_bytes(self, previous: RtpPacket | None, now: RtpPacket, codec: Codec) -> int | None:
        """By how much a payload is longer than the timestamps allow; None if they cannot say."""
        if previous is None or len(previous.payload) != len(now.payload):
            return None
        packets = (now.sequence - previous.sequence) % 2**16
        ticks, rest = divmod((now.timestamp - previous.timestamp) % 2**32, packets or 1)
        samples = ticks * codec.format.sample_rate // codec.clock_hz
        extra = len(now.payload) - int(samples * codec.sample_bytes)
        return extra if packets and not rest and 0 <= extra < len(now.payload) else None


def _follows(previous: RtpPacket, now: RtpPacket, codec: Codec) -> bool:
    if previous.payload[0] == now.payload[0]:
        return True
    packets = (now.sequence - previous.sequence) % 2**16
    try:
        ticks = codec.samples(previous.payload) * codec.clock_hz // codec.format.sample_rate
    except BadPacket:
        return False
    return (now.timestamp - previous.timestamp) % 2**32 == packets * ticks


def _has_odd_size(size: int, codec: Codec) -> bool:
    """Whether a usual tag is what keeps `size` from being a round length of audio."""
    second_bytes = codec.format.sample_rate * codec.sample_bytes
    if size * 200 % second_bytes == 0:
        return False
    return any((size - tag) * 1000 % second_bytes == 0 for tag in _USUAL_TAG_BYTES)
