"""`plc.Receiver` inside an asyncio application, with a datagram format of its own.

    python demos/asyncio_receiver.py [OUT.wav]

One task sends a chord over UDP on loopback, with loss and jitter. The protocol pushes what
arrives, and another task pulls 20 ms at a time, as a player would.
"""

import asyncio
import random
import struct
import sys

import numpy as np
import soundfile

import plc

RATE, SAMPLES, PACKETS = 16_000, 320, 100
PACKET_S = SAMPLES / RATE
HEADER = struct.Struct("<HI?")  # sequence, timestamp, last


class Incoming(asyncio.DatagramProtocol):
    def __init__(self, receiver: plc.Receiver) -> None:
        self.receiver = receiver

    def datagram_received(self, data: bytes, address: object) -> None:
        if len(data) == HEADER.size + 2 * SAMPLES:
            sequence, timestamp, last = HEADER.unpack_from(data)
            audio = np.frombuffer(data, np.int16, offset=HEADER.size)
            now_s = asyncio.get_running_loop().time()
            self.receiver.push(plc.Packet(sequence, timestamp, audio, end=last), now_s)


async def send(address: tuple[str, int]) -> None:
    loop = asyncio.get_running_loop()
    link, _ = await loop.create_datagram_endpoint(asyncio.DatagramProtocol, remote_addr=address)
    time_s = np.arange(PACKETS * SAMPLES) / RATE
    chord = sum(5000 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
    start_s = loop.time()
    for sequence, audio in enumerate(chord.astype(np.int16).reshape(PACKETS, SAMPLES)):
        if sequence % 10 != 5:
            header = HEADER.pack(sequence, sequence * SAMPLES, sequence == PACKETS - 1)
            due_s = start_s + sequence * PACKET_S + random.uniform(0, 0.015)
            loop.call_at(due_s, link.sendto, header + audio.tobytes())
    await asyncio.sleep(PACKETS * PACKET_S + 0.1)
    link.close()


async def play(receiver: plc.Receiver, path: str) -> None:
    loop = asyncio.get_running_loop()
    start_s = loop.time()
    with soundfile.SoundFile(path, "w", RATE, 1) as file:
        for block in range(PACKETS + 15):
            due_s = start_s + block * PACKET_S
            await asyncio.sleep(due_s - loop.time())
            # A fill takes a few milliseconds, for which the loop should not stand still.
            file.write(await asyncio.to_thread(receiver.pull, SAMPLES, due_s))


async def main(path: str) -> None:
    receiver = plc.Receiver(RATE)
    link, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: Incoming(receiver), local_addr=("127.0.0.1", 0)
    )
    await asyncio.gather(send(link.get_extra_info("sockname")), play(receiver, path))
    link.close()
    stats = receiver.stats
    print(f"{path}: {stats.packets_lost} packets lost, {stats.concealed_samples} samples concealed")


asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "received.wav"))
