"""A stretch of audio that stays a payload until somebody needs its samples."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from transports.codecs import pcm
from transports.codecs.codec import Codec


class Block:
    """It has a `payload` in `codec`, or `audio`, or both."""

    __slots__ = ("_audio", "codec", "concealed", "payload", "samples")

    def __init__(
        self,
        samples: int,
        payload: bytes | None,
        codec: Codec,
        concealed: bool = False,
        audio: np.ndarray | None = None,
    ) -> None:
        self.samples, self.payload, self.codec = samples, payload, codec
        self.concealed, self._audio = concealed, audio

    @property
    def audio(self) -> np.ndarray:
        """Float64 (samples, channels), which must not be changed."""
        if self._audio is None:
            self._audio = self.codec.decode(self.payload or b"")
        return self._audio

    def as_pcm(self, encoding: str) -> bytes:
        if self.payload is not None and self.codec.format.encoding == encoding:
            return self.payload
        return pcm.encode(self.audio, encoding)

    def with_audio(self, audio: np.ndarray) -> "Block":
        return Block(len(audio), None, self.codec, self.concealed, audio)

    def part(self, start: int, stop: int) -> "Block":
        if self.payload is None or self.codec.stateful:
            return self.with_audio(self.audio[start:stop])
        size = int(self.codec.sample_bytes)
        payload = self.payload[start * size : stop * size]
        return Block(len(payload) // size, payload, self.codec, self.concealed)


def join(blocks: Sequence[Block]) -> Block:
    """One block of all these, of which there is at least one."""
    if len(blocks) == 1:
        return blocks[0]
    codec, concealed = blocks[0].codec, any(block.concealed for block in blocks)
    payloads = [each.payload for each in blocks if each.payload and each.codec is codec]
    if len(payloads) == len(blocks) and not codec.stateful:
        payload = b"".join(payloads)
        return Block(codec.samples(payload), payload, codec, concealed)
    audio = np.concatenate([block.audio for block in blocks])
    return Block(len(audio), None, codec, concealed, audio)


class BlockQueue:
    """Blocks in, and any number of samples out."""

    def __init__(self) -> None:
        self._blocks: deque[Block] = deque()
        self.samples = 0

    def add(self, block: Block) -> None:
        if block.samples:
            self._blocks.append(block)
            self.samples += block.samples

    def take(self, samples: int) -> Block:
        """From 1 to `self.samples`."""
        blocks, parts = self._blocks, []
        self.samples -= samples
        if blocks[0].samples == samples:
            return blocks.popleft()
        while samples:
            block = blocks.popleft()
            if block.samples > samples:
                blocks.appendleft(block.part(samples, block.samples))
                block = block.part(0, samples)
            parts.append(block)
            samples -= block.samples
        return join(parts)
