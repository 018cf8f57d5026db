"""ITU-T G.722 at 64 kb/s: 16 kHz mono, as two bands of ADPCM in one byte for every two samples."""

from functools import cache
from types import ModuleType
from typing import Self

import numpy as np

from transports.codecs import pcm
from transports.codecs.codec import StatefulCodec
from transports.errors import TransportError
from transports.packet import AudioFormat

FORMAT = AudioFormat(16_000, 1, "g722")


@cache
def kernels() -> ModuleType:
    """Loaded on first use, so that measuring or forwarding a payload does not wait for numba."""
    from transports.codecs import g722_kernels

    return g722_kernels


def codes(payload: bytes) -> np.ndarray:
    return np.frombuffer(payload, np.uint8).astype(np.int64)


def whole_samples(audio: np.ndarray) -> np.ndarray:
    return np.frombuffer(pcm.encode(audio, "s16le"), "<i2").astype(np.int64)


class G722(StatefulCodec):
    """An encoder and a decoder, each with a state of its own."""

    sample_bytes = 0.5

    def __init__(self, form: AudioFormat) -> None:
        if form != FORMAT:
            raise TransportError("G.722 is 16000 Hz mono; give that rate and one channel")
        super().__init__(form)
        self.clock_hz = 8000  # an error in RFC 1890 that RFC 3551 keeps
        self._decoder: np.ndarray | None = None
        self._encoder: np.ndarray | None = None

    def samples(self, payload: bytes) -> int:
        return 2 * len(payload)

    def fit(self, samples: int) -> int:
        return max(samples - samples % 2, 2)

    def decode(self, payload: bytes) -> np.ndarray:
        return kernels().decode(self.decoder_state(), codes(payload))[:, None] / 32768

    def encode(self, audio: np.ndarray) -> bytes:
        if self._encoder is None:
            self._encoder = kernels().new_state()
        values = whole_samples(np.append(audio, np.zeros(len(audio) % 2)))
        return kernels().encode(self._encoder, values, self._encoder, 0.0).tobytes()

    def copy(self, state: np.ndarray | None = None) -> Self:
        twin = type(self)(self.format)
        twin._decoder = self.decoder_state().copy() if state is None else state
        return twin

    def decoder_state(self) -> np.ndarray:
        if self._decoder is None:
            self._decoder = kernels().new_state()
        return self._decoder
