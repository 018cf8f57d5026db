"""A sender with nothing but pyzmq and struct, written from docs/wire-format.md.

    plc relay --from tcp://127.0.0.1:5555 --to tone.wav --once &
    python demos/bare_sender.py tcp://127.0.0.1:5555

It sends two seconds of a tone, and leaves out every tenth packet for the relay to fill.
"""

import math
import struct
import sys
import time

import zmq

STREAM_ID, RATE, SAMPLES, PACKETS = 7, 16_000, 320, 100
S16LE, END = 1, 0x08
HEADER = struct.Struct("<I4sBBHIQIIBBxx")


def packet(sequence: int) -> bytes:
    first = sequence * SAMPLES
    tone = (math.sin(2 * math.pi * 440 * n / RATE) for n in range(first, first + SAMPLES))
    flags = END if sequence == PACKETS - 1 else 0
    header = HEADER.pack(
        STREAM_ID, b"NPLC", 1, HEADER.size, flags, sequence, first, SAMPLES, RATE, 1, S16LE
    )
    return header + struct.pack(f"<{SAMPLES}h", *(round(10_000 * value) for value in tone))


with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
    socket.linger = 1000
    socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
    socket.recv()  # the relay's subscription; anything sent before it would be dropped
    start = time.monotonic()
    for sequence in range(PACKETS):
        time.sleep(max(0, start + sequence * SAMPLES / RATE - time.monotonic()))
        if sequence % 10 != 5:
            socket.send(packet(sequence))
