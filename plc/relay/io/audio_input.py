"""A file, a pipe or the microphone, cut into packets."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from plc.errors import InputError
from transports.codecs import open_codec
from transports.codecs.codec import Codec
from transports.device import Microphone, find_device
from transports.endpoint import Endpoint
from transports.files.reader import AudioReader
from transports.packet import AudioFormat, Message
from transports.pipe import Unpacker, read_stdin

MICROPHONE_FORMAT = AudioFormat(48_000, 1, "s16le")
# The encoding that keeps every bit of each file subtype. Other subtypes decode to floats.
ENCODINGS = {
    "PCM_U8": "s16le",
    "PCM_S8": "s16le",
    "PCM_16": "s16le",
    "PCM_24": "s24le",
    "PCM_32": "s32le",
    "FLOAT": "f32le",
    "DOUBLE": "f64le",
    "ULAW": "pcmu",
    "ALAW": "pcma",
}


class AudioInput(ExitStack):
    """`samples` is known for a file alone. Only the microphone `keeps_time` by itself."""

    def __init__(self, source: Endpoint, raw: AudioFormat | None, device: str | None = None):
        super().__init__()
        self._kind, self._device = source.kind, device
        self.keeps_time = source.kind == "mic"
        self.samples: int | None = None
        if source.kind == "file":
            if raw is not None:
                raise InputError(f"{source} states its own format; leave out --rate and the like")
            self._reader = reader = self.enter_context(AudioReader(source.text))
            encoding = ENCODINGS.get(reader.subtype, "f32le")
            raw = AudioFormat(reader.sample_rate, reader.channels, encoding)
            self.samples = reader.samples
        elif source.kind == "mic":
            find_device("input", device)
        elif source.kind != "pipe":
            raise InputError(f"cannot read {source} here; give an audio file, - or mic")
        elif raw is None:
            raise InputError("a pipe has no header; give its --rate")
        self.format = (raw or MICROPHONE_FORMAT).checked()

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        if self._kind == "pipe":
            unpacker, codec = Unpacker(self.format), open_codec(self.format)
            whole = map(unpacker.feed, read_stdin(samples * unpacker.sample_bytes))
            yield from map(codec.decode, filter(None, whole))
            return
        read: Callable[[int], np.ndarray]
        if self._kind == "file":
            read = self._reader.read
        else:  # opened only now, so that no sound from before the start is sent
            read = self.enter_context(Microphone(*self.format[:2], self._device)).read
        while len(block := read(samples)):
            yield block


def to_messages(blocks: Iterable[np.ndarray], codec: Codec, stream_id: int) -> Iterator[Message]:
    """Numbered from 1, which leaves 0 for a start marker. NaN stands for a lost sample."""
    timestamp = 0
    for sequence, block in enumerate(blocks, 1):
        lost = np.isnan(block).reshape(len(block), -1).any(axis=1)
        payload = codec.encode(np.nan_to_num(block) if lost.any() else block)
        message = Message(sequence, timestamp, stream_id, codec.format, payload, len(block))
        message.lost = True if lost.all() else lost if lost.any() else False
        yield message
        timestamp += len(block)
