"""An aiortc audio track with its lost packets filled, by `plc.Assembler`.

    pip install aiortc
    python demos/aiortc_track.py [OUT.wav]

aiortc hands over decoded frames, and a lost packet shows only as a hole in their timestamps.
`GaplessTrack` is the part to copy. The rest is a WebRTC call on loopback that loses packets.
"""

import asyncio
import itertools
import sys
from fractions import Fraction

import aioice.ice
import numpy as np
import soundfile
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCRtpSender
from av import AudioFrame

import plc

RATE, SAMPLES, SECONDS = 8000, 160, 2


def to_frame(audio: np.ndarray, rate: int, position: int) -> AudioFrame:
    layout = "mono" if audio.shape[1] == 1 else "stereo"
    frame = AudioFrame.from_ndarray(audio.reshape(1, -1), format="s16", layout=layout)
    frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), position
    return frame


class GaplessTrack(MediaStreamTrack):
    kind = "audio"

    def __init__(self, source: MediaStreamTrack) -> None:
        super().__init__()
        self.source, self.position = source, 0
        self.assembler: plc.Assembler | None = None

    async def recv(self) -> AudioFrame:
        while True:
            frame = await self.source.recv()
            # A fill takes a moment, and so does the first use, so the loop does not run them.
            audio = await asyncio.to_thread(self.settled, frame)
            if len(audio):
                self.position += len(audio)
                return to_frame(audio, frame.sample_rate, self.position - len(audio))

    def settled(self, frame: AudioFrame) -> np.ndarray:
        audio = frame.to_ndarray().reshape(frame.samples, -1)
        if self.assembler is None:  # aiortc has already put the frames in order, so wait for none
            self.assembler = plc.Assembler(frame.sample_rate, audio.shape[1], wait_ms=0)
        position = round(frame.pts * frame.time_base * frame.sample_rate)
        return self.assembler.push(plc.Packet(None, position, audio))


class Chord(MediaStreamTrack):
    kind, position = "audio", 0

    async def recv(self) -> AudioFrame:
        await asyncio.sleep(SAMPLES / RATE)
        time_s = (self.position + np.arange(SAMPLES)[:, None]) / RATE
        audio = sum(5000 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
        self.position += SAMPLES
        return to_frame(audio.astype(np.int16), RATE, self.position - SAMPLES)


def lose_some_packets(sender: RTCRtpSender) -> None:
    send, count = sender.transport._send_rtp, itertools.count()

    async def lossy(data: bytes) -> None:
        is_audio = data[1] & 0x7F == 0
        if not (is_audio and next(count) % 20 == 15):
            await send(data)

    sender.transport._send_rtp = lossy


async def main(path: str) -> None:
    aioice.ice.get_host_addresses = lambda **_: ["127.0.0.1"]  # this call stays on the machine
    caller, callee = (RTCPeerConnection(RTCConfiguration(iceServers=[])) for _ in range(2))
    line = caller.addTransceiver(Chord(), "sendonly")
    codecs = RTCRtpSender.getCapabilities("audio").codecs
    line.setCodecPreferences([codec for codec in codecs if codec.mimeType == "audio/PCMU"])
    lose_some_packets(line.sender)
    await caller.setLocalDescription()
    await callee.setRemoteDescription(caller.localDescription)
    await callee.setLocalDescription()
    await caller.setRemoteDescription(callee.localDescription)

    track, heard = GaplessTrack(callee.getReceivers()[0].track), []
    while track.position < SECONDS * RATE:
        heard.append((await track.recv()).to_ndarray()[0])
    await asyncio.gather(caller.close(), callee.close())
    await asyncio.to_thread(soundfile.write, path, np.concatenate(heard), RATE)
    print(f"{path}: {track.assembler.stats.packets_lost} packets lost and filled")


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "gapless.wav"))
