"""The values that every transport speaks in."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from transports.errors import TransportError

MIN_RATE_HZ, MAX_RATE_HZ = 8_000, 96_000
MAX_CHANNELS = 8
MAX_PACKET_S = 1.0

Address = tuple[str, int]


@dataclass(frozen=True, slots=True, eq=False)
class Packet:
    """One packet of one stream.

    sequence:   rises by one a packet; only its low 16 bits count, so it may wrap.
                None where the transport has no numbers: a hole in the timestamps is then a loss.
    timestamp:  the position of the first sample, in samples; only its low 32 bits count.
    audio:      (samples,) or (samples, channels). With no samples the packet marks a position;
                with None it only uses up its sequence number, as a DTMF event does.
                Or bytes, with `encoding`.
    encoding:   what those bytes hold, such as "pcmu" or "s16le".
    stream_id:  an SSRC or the like. Another id is another stream.
    lost:       True, or one flag a sample. Lost samples are never read.
    concealed:  an earlier relay filled some of this audio.
    silence:    the sender is quiet on purpose from here until its next audio.
    noise_dbov: the level of comfort noise during that silence, from -127 to 0.
    end:        nothing follows this packet.
    """

    sequence: int | None
    timestamp: int
    audio: np.ndarray | bytes | None = None
    _: KW_ONLY
    encoding: str | None = None
    stream_id: int = 0
    lost: bool | np.ndarray = False
    concealed: bool = False
    silence: bool = False
    noise_dbov: float | None = None
    end: bool = False

    @property
    def samples(self) -> int:
        """The length of `audio`, if that is an array. Bytes are measured by their receiver."""
        return 0 if self.audio is None or self.encoding else len(self.audio)


class AudioFormat(NamedTuple):
    """`encoding` is one of `transports.codecs.ENCODINGS`."""

    sample_rate: int
    channels: int
    encoding: str

    def __str__(self) -> str:
        return f"{self.encoding}/{self.sample_rate}/{self.channels}"

    @property
    def has_state(self) -> bool:
        return self.encoding in ("g722", "opus")

    @property
    def lineage(self) -> tuple[int, int, str | None]:
        """What a stream cannot change and stay the same stream. Only PCM can change its codec."""
        return self.sample_rate, self.channels, self.encoding if self.has_state else None

    def checked(self, max_rate_hz: int = MAX_RATE_HZ) -> "AudioFormat":
        if not MIN_RATE_HZ <= self.sample_rate <= max_rate_hz:
            raise TransportError(
                f"a sample rate of {self.sample_rate} Hz is not supported; "
                f"use {MIN_RATE_HZ} to {max_rate_hz} Hz"
            )
        if not 1 <= self.channels <= MAX_CHANNELS:
            raise TransportError(
                f"{self.channels} channels are not supported; use 1 to {MAX_CHANNELS}"
            )
        return self


class Origin(NamedTuple):
    """Which RTP stream a message belongs to, whatever address it now comes from."""

    call: int
    restarts: int  # times that the call's sender has begun anew
    destination: Address | None
    shares_ssrc: bool  # an earlier call that is still live has this SSRC too


@dataclass(slots=True, eq=False)
class Message:
    """A packet on its way through us: `Packet`'s fields, with the audio still in its payload.

    `payload` is None where `Packet.audio` is. It is not read if `lost` is True or `silence` set.
    """

    sequence: int
    timestamp: int  # in samples, whatever the clock of its transport
    stream_id: int
    format: AudioFormat
    payload: bytes | None = None
    samples: int = 0
    arrival_s: float = 0.0
    address: Address | None = None
    origin: Origin | None = None
    starts: bool = False  # RTP's marker bit: speech after a pause, or a new event
    lost: bool | np.ndarray = False
    concealed: bool = False
    silence: bool = False
    noise_dbov: float | None = None
    end: bool = False
    event: bytes | None = None  # RFC 4733 telephone events, in place of audio
    event_hz: int = 0  # the clock of their durations; 0 for the sample rate
    recovered: bool = False  # it was lost, and has been taken from a later packet that repeats it
    last: bool = False  # a recording knows that its stream stops here

    @property
    def call(self) -> int:
        """What the streams of one call have in common."""
        return self.stream_id if self.origin is None else self.origin.call

    @property
    def is_marker(self) -> bool:
        """Whether it only marks a position, as at a stream's start and end."""
        return self.payload is not None and not (self.samples or self.silence)


class BadPacket(ValueError):
    """Bytes from a peer cannot be used. They are counted under `reason` and dropped."""

    def __init__(self, detail: str, reason: str = "malformed") -> None:
        super().__init__(detail)
        self.reason = reason


def wrapped_difference(later: int, earlier: int, bits: int) -> int:
    """`later - earlier` for counters that wrap at 2**bits, the short way round."""
    half = 1 << (bits - 1)
    return (later - earlier + half) % (2 * half) - half
