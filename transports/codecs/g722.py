"""ITU-T G.722 at 64 kb/s: 16 kHz mono, as two bands of ADPCM in one byte for every two samples."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Self

import numpy as np

from transports.codecs import pcm
from transports.codecs.codec import StatefulCodec
from transports.codecs.randomness import looks_random
from transports.errors import TransportError
from transports.packet import AudioFormat

FORMAT = AudioFormat(16_000, 1, "g722")
# The state after a hole is taken from the state before it, from the state after a first guess,
# and from where the next packet steers it, in these shares. A guess is too smooth to set the scale.
_SCALE_SHARES, _WEIGHT_SHARES = (0.3, 0.0, 0.7), (0.25, 0.35, 0.4)
# How hard a stand-in's codes steer the predictor to that state. Harder makes the stand-in noisier.
_PULL = 1.2e-9


@cache
def _kernels() -> ModuleType:
    """Loaded on first use, so that measuring or forwarding a payload does not wait for numba."""
    from transports.codecs import g722_kernels

    return g722_kernels


def _codes(payload: bytes) -> np.ndarray:
    return np.frombuffer(payload, np.uint8).astype(np.int64)


def _whole(audio: np.ndarray) -> np.ndarray:
    return np.frombuffer(pcm.encode(audio, "s16le"), "<i2").astype(np.int64)


class G722(StatefulCodec):
    sample_bytes = 0.5
    delay_samples, spoilt_samples = 22, 24  # the filter banks' 24 taps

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
        return _kernels().decode(self._decoder_state(), _codes(payload))[:, None] / 32768

    def encode(self, audio: np.ndarray) -> bytes:
        if self._encoder is None:
            self._encoder = _kernels().new_state()
        values = _whole(np.append(audio, np.zeros(len(audio) % 2)))
        return _kernels().encode(self._encoder, values, self._encoder, 0.0).tobytes()

    def copy(self) -> Self:
        twin = type(self)(self.format)
        twin._decoder = self._decoder_state().copy()
        return twin

    def go_back_to(self, earlier: Self) -> None:
        self._decoder = earlier._decoder

    def is_doubtful(self, payload: bytes) -> bool:
        return looks_random(payload)

    def mending_format(self, before: bytes, after: bytes, sizes: Sequence[int]) -> AudioFormat:
        return FORMAT

    def after_hole(
        self, past: np.ndarray, guess: np.ndarray, sizes: Sequence[int], following: bytes
    ) -> Self:
        """The codes after the hole steer any decoder towards the true state, so they hint at it."""
        twin, kernels = super().after_hole(past, guess, sizes, following), _kernels()
        state, before = twin._decoder_state(), self._decoder_state()
        steered = kernels.mean_adaptation(kernels.adapted_like(state, before), _codes(following))
        sources = np.array([before, state, steered])
        blend = np.tensordot(_WEIGHT_SHARES, sources, 1)
        blend[:, kernels.LOG_SCALE] = np.dot(_SCALE_SHARES, sources[:, :, kernels.LOG_SCALE])
        twin._decoder = kernels.adapted_like(state, blend)
        return twin

    def stand_ins(
        self,
        past: np.ndarray,
        audio: np.ndarray,
        sizes: Sequence[int],
        like: bytes,
        aim: Self | None = None,
    ) -> list[bytes]:
        # Both ends adapt alike, so the decoder's bands are those that the sender's encoder had.
        encoder, values = self._decoder_state().copy(), _whole(audio)
        encoder[_kernels().FILTER, 2:] = values[: self.delay_samples]
        steering = (encoder, 0.0) if aim is None else (aim._decoder_state(), _PULL)
        data = _kernels().encode(encoder, values[self.delay_samples :], *steering).tobytes()
        stops = np.cumsum(sizes) // 2
        return [data[stop - size // 2 : stop] for size, stop in zip(sizes, stops, strict=True)]

    def _decoder_state(self) -> np.ndarray:
        if self._decoder is None:
            self._decoder = _kernels().new_state()
        return self._decoder
