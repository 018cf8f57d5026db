"""Play a lossy stream through sounddevice, with a callback that never waits for the engine.

    python demos/speaker_callback.py [DEVICE]

A fill takes about a millisecond and allocates memory, so it does not belong in an audio callback.
The main thread conceals, and keeps a few blocks ready. The callback only copies one of them.
"""

import sys
import time
from collections import deque

import numpy as np
import sounddevice

import plc

RATE, BLOCK = 48_000, 480
READY_BLOCKS = 8  # 80 ms of delay, in which the main thread may stall unheard


class Playback:
    """A deque's append and popleft are atomic, so the two threads need no lock."""

    def __init__(self) -> None:
        self.ready: deque[np.ndarray] = deque()
        self.played = self.underruns = 0
        self.finished = False

    def callback(self, out: np.ndarray, frames: int, clock: object, status: object) -> None:
        if self.ready:
            out[:, 0] = self.ready.popleft()
            self.played += 1
        else:
            out.fill(0)
            self.underruns += bool(self.played) and not self.finished

    def wait_until_at_most(self, blocks: int) -> None:
        while len(self.ready) > blocks:
            time.sleep(BLOCK / RATE / 2)


def main(device: str | None) -> None:
    time_s = np.arange(2 * RATE) / RATE
    chord = sum(0.1 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
    packets = chord.astype(np.float32).reshape(-1, BLOCK)

    concealer = plc.Concealer(RATE)  # before the stream starts, as this loads the kernels
    playback = Playback()
    options = {"channels": 1, "dtype": "float32", "callback": playback.callback}
    with sounddevice.OutputStream(RATE, BLOCK, device, **options):
        for index, packet in enumerate(packets):
            playback.ready.append(concealer.process(packet, lost=index % 10 == 7))
            playback.wait_until_at_most(READY_BLOCKS)
        playback.finished = True
        playback.wait_until_at_most(0)
    gaps = concealer.stats.concealment_events
    print(f"{playback.played} blocks played, {gaps} gaps concealed, {playback.underruns} underruns")


if __name__ == "__main__":
    try:
        main(sys.argv[1] if sys.argv[1:] else None)
    except (sounddevice.PortAudioError, ValueError) as error:
        sys.exit(f"cannot play: {error}; list the devices with: python -m sounddevice")
