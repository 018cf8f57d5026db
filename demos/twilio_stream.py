"""A Twilio-style media stream, as gapless 16 kHz PCM for a speech recogniser.

    pip install websockets samplerate
    python demos/twilio_stream.py [OUT.wav]

The WebSocket carries JSON with µ-law in base64, stamped in milliseconds. Its own numbers count
messages, so audio that was lost before it shows only in the timestamps. `pcm_16k` is the part to
copy. The rest is a caller on loopback who loses every tenth packet.
"""

import asyncio
import base64
import io
import json
import sys
from collections.abc import AsyncIterator

import numpy as np
import samplerate
import soundfile
import websockets

import plc

RATE, WANTED_RATE, SAMPLES, PACKETS = 8000, 16_000, 160, 100


async def pcm_16k(socket: websockets.ServerConnection) -> AsyncIterator[np.ndarray]:
    # The first one loads the engine, and a fill takes a moment, so the loop runs neither.
    assembler = await asyncio.to_thread(lambda: plc.Assembler(RATE, wait_ms=0))
    resampler = samplerate.Resampler("sinc_medium")

    def converted(audio: np.ndarray, last: bool = False) -> np.ndarray:
        wide = resampler.process(audio, WANTED_RATE / RATE, end_of_input=last)
        return np.clip(np.rint(wide * 32768), -32768, 32767).astype(np.int16)

    async for text in socket:
        message = json.loads(text)
        if message["event"] == "stop":
            break
        if message["event"] == "media" and message["media"]["track"] == "inbound":
            position = int(message["media"]["timestamp"]) * RATE // 1000
            payload = base64.b64decode(message["media"]["payload"])
            packet = plc.Packet(None, position, payload, encoding="pcmu")
            yield converted(await asyncio.to_thread(assembler.push, packet))
    yield converted(await asyncio.to_thread(assembler.flush), last=True)
    print(f"{assembler.stats.packets_lost} packets lost and filled")


async def call(url: str) -> None:
    time_s, coded = np.arange(PACKETS * SAMPLES) / RATE, io.BytesIO()
    chord = sum(0.15 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
    soundfile.write(coded, chord, RATE, "ULAW", format="RAW")
    async with websockets.connect(url, proxy=None) as socket:
        await socket.send(json.dumps({"event": "start", "start": {"tracks": ["inbound"]}}))
        for k in range(PACKETS):
            payload = base64.b64encode(coded.getvalue()[k * SAMPLES :][:SAMPLES]).decode()
            media = {"track": "inbound", "timestamp": str(20 * k), "payload": payload}
            if k % 10 != 5:
                await socket.send(json.dumps({"event": "media", "media": media}))
        await socket.send(json.dumps({"event": "stop"}))
        await socket.wait_closed()


async def main(path: str) -> None:
    async def record(socket: websockets.ServerConnection) -> None:
        heard = [block async for block in pcm_16k(socket)]  # a recogniser would take each block
        await asyncio.to_thread(soundfile.write, path, np.concatenate(heard), WANTED_RATE)

    async with websockets.serve(record, "127.0.0.1", 0) as server:
        await call(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}")


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "stream-16k.wav"))
