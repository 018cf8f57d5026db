"""ITU-T G.722 at 64 kb/s: 16 kHz mono, as two bands of ADPCM in one byte for every two samples."""

from functools import cached_property
from typing import Self

import numpy as np

from transports.codecs import g722_kernels
from transports.codecs.codec import StatefulCodec
from transports.errors import TransportError
from transports.packet import AudioFormat

FORMAT = AudioFormat(16_000, 1, "g722")


class G722(StatefulCodec):
    """An encoder, and a decoder whose `state` is as `g722_kernels` has it."""

    sample_bytes = 0.5

    def __init__(self, form: AudioFormat) -> None:
        if form != FORMAT:
            raise TransportError("G.722 is 16000 Hz mono; give that rate and one channel")
        super().__init__(form)
        self.clock_hz = 8000  # an error in RFC 1890 that RFC 3551 keeps
        self.state = g722_kernels.new_state()

    @cached_property
    def _encoder(self) -> np.ndarray:
        return g722_kernels.new_state()

    def samples(self, payload: bytes) -> int:
        return 2 * len(payload)

    def fit(self, samples: int) -> int:
        return max(samples - samples % 2, 2)

    def decode(self, payload: bytes) -> np.ndarray:
        return g722_kernels.decode(self.state, bytes(payload))

    def encode(self, audio: np.ndarray) -> bytes:
        values = np.nan_to_num(np.append(audio, np.zeros(len(audio) % 2)))
        return g722_kernels.encode(self._encoder, values).tobytes()

    def copy(self) -> Self:
        twin = type(self)(self.format)
        twin.state = self.state.copy()
        return twin
