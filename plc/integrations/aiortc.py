"""Repairs the audio that an aiortc connection receives.

aiortc's jitter buffer stalls at a hole, and its decoder neither conceals nor reads Opus's FEC. An
`Assembler` takes the place of both, on aiortc's own decoder thread. There is no public hook for
that. The RTCP reports are made earlier, so the sender still learns of the loss.
"""

import asyncio
import queue
from fractions import Fraction
from typing import Any

import aiortc
import numpy as np
from aiortc import RTCPeerConnection, RTCRtpCodecParameters, RTCRtpReceiver
from aiortc.rtp import RtpPacket
from av import AudioFrame

import plc
from plc.integrations import to_int16

_OLDEST, _NEWEST = (1, 9), (1, 17)  # the versions whose private parts are known to fit
_PRIVATE = "_RTCRtpReceiver__"
# The sample rates and channels that aiortc's own decoders give.
_FORMATS = {"opus": (48_000, 2), "g722": (16_000, 1), "pcmu": (8000, 1), "pcma": (8000, 1)}
_FRAMES_A_SECOND = 50


def repair(
    target: RTCPeerConnection | RTCRtpReceiver,
    *,
    wait_ms: float = 60,
    settings: plc.Settings | None = None,
) -> None:
    """Make the track of an audio receiver gapless, or all of a connection's, now and later.

    Call it before the media flows. A missing packet is waited for until `wait_ms` of later audio
    has come.
    """
    if not _OLDEST <= tuple(map(int, aiortc.__version__.split(".")[:2])) <= _NEWEST:
        oldest, newest = (f"{major}.{minor}" for major, minor in (_OLDEST, _NEWEST))
        raise RuntimeError(
            f"repair() hooks into aiortc {oldest} to {newest}, and this is {aiortc.__version__}; "
            f'run: pip install "aiortc=={newest}.*"'
        )
    if not isinstance(target, RTCPeerConnection | RTCRtpReceiver):
        raise TypeError(f"target is {target!r}; give an RTCPeerConnection or an RTCRtpReceiver")
    # Bad options and a missing libopus should fail here, and not on the decoder's thread.
    trial = plc.Assembler(8000, wait_ms=wait_ms, settings=settings)
    trial.push(plc.Packet(0, 0, b"\x08", encoding="opus"))

    def hook(receivers: list[RTCRtpReceiver]) -> None:
        for receiver in receivers:
            if getattr(receiver, _PRIVATE + "kind") != "audio" or _decoder_of(receiver):
                continue
            if getattr(receiver, _PRIVATE + "started"):
                raise RuntimeError(
                    "the audio is already flowing; call repair() as you make the connection"
                )
            decoder = _Decoder(receiver, wait_ms, settings)
            setattr(receiver, _PRIVATE + "jitter_buffer", decoder)
            setattr(receiver, _PRIVATE + "decoder_queue", decoder)

    if isinstance(target, RTCRtpReceiver):
        hook([target])
    else:
        hook(target.getReceivers())
        target.on("track", lambda _: hook(target.getReceivers()))


def stats(receiver: RTCRtpReceiver) -> Any:
    """The `Assembler.stats` of a repaired receiver's present codec, or None before any audio."""
    decoder = _decoder_of(receiver)
    return decoder.assembler.stats if decoder and decoder.assembler else None


def _decoder_of(receiver: RTCRtpReceiver) -> "_Decoder | None":
    found = getattr(receiver, _PRIVATE + "jitter_buffer")
    return found if isinstance(found, _Decoder) else None


class _Decoder:
    """A receiver's jitter buffer (`add`), and the queue of its decoder thread (`put`, `get`)."""

    def __init__(
        self, receiver: RTCRtpReceiver, wait_ms: float, settings: plc.Settings | None
    ) -> None:
        self.assembler: plc.Assembler | None = None
        self._receiver, self._wait_ms, self._settings = receiver, wait_ms, settings
        self._packets: queue.SimpleQueue[RtpPacket | None] = queue.SimpleQueue()
        self.put = self._packets.put
        # How a jitter buffer says "no frame yet" differs between versions, so ask the real one.
        self._no_frame = getattr(receiver, _PRIVATE + "jitter_buffer").add(RtpPacket())
        self._codec: RTCRtpCodecParameters | None = None
        self._rate, self._layout, self._time_s = 0, "", Fraction(0)

    def add(self, packet: RtpPacket, **_: Any) -> Any:
        self._loop = asyncio.get_running_loop()
        self._packets.put(packet)
        return self._no_frame

    def get(self) -> None:
        """Do the thread's work for it. The None that this returns in the end tells it to stop."""
        while packet := self._packets.get():
            codec = getattr(self._receiver, _PRIVATE + "codecs").get(packet.payload_type)
            if codec and codec != self._codec and codec.name.lower() in _FORMATS:
                self._flush()
                self._open(codec)
            if self.assembler:
                self._deliver(self.assembler.push(packet.serialize()))
        self._flush()

    def _open(self, codec: RTCRtpCodecParameters) -> None:
        self._rate, channels = _FORMATS[codec.name.lower()]
        self._codec, self._layout = codec, "mono" if channels == 1 else "stereo"
        self.assembler = plc.Assembler(
            self._rate,
            channels,
            wait_ms=self._wait_ms,
            payload_types={codec.payloadType or 0: f"{codec.name}/{codec.clockRate}/{channels}"},
            settings=self._settings,
        )

    def _flush(self) -> None:
        if self.assembler:
            self._deliver(self.assembler.flush())

    def _deliver(self, audio: np.ndarray) -> None:
        track: Any = self._receiver.track
        pcm, size = to_int16(audio), self._rate // _FRAMES_A_SECOND
        for start in range(0, len(pcm), size):
            samples = pcm[start : start + size].reshape(1, -1)
            frame = AudioFrame.from_ndarray(samples, format="s16", layout=self._layout)
            frame.sample_rate, frame.time_base = self._rate, Fraction(1, self._rate)
            frame.pts = round(self._time_s * self._rate)
            self._time_s += Fraction(frame.samples, self._rate)
            self._loop.call_soon_threadsafe(track._queue.put_nowait, frame)
