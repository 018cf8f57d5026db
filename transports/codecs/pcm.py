"""Bytes to float64 samples and back. Every encoding survives the round trip byte for byte."""

import numpy as np

from transports.codecs.codec import Codec
from transports.kernels import kernel
from transports.kernels.types import Doubles, Doubles2, Octets
from transports.packet import AudioFormat, BadPacket

SAMPLE_BYTES = {
    "s16le": 2,
    "s24le": 3,
    "s32le": 4,
    "f32le": 4,
    "f64le": 8,
    "s16be": 2,
    "s24be": 3,
    "pcmu": 1,
    "pcma": 1,
}
_DTYPES = {"s16le": "<i2", "s16be": ">i2", "s32le": "<i4", "f32le": "<f4", "f64le": "<f8"}
# Where the three bytes of a 24-bit sample lie in a left-justified 32-bit word.
_WORDS = {"s24le": ("<i4", slice(1, 4)), "s24be": (">i4", slice(0, 3))}
_MU_LAW_BIAS = 0x84
_SEGMENTS = np.frexp(np.arange(128))[1]  # of G.711, by the top seven bits of a size


def _g711_levels(encoding: str) -> np.ndarray:
    """The value of each byte. Mu-law 0x7F becomes -0.0, which keeps it apart from 0xFF."""
    code = np.arange(256) ^ (0xFF if encoding == "pcmu" else 0xD5)
    segment, step = (code >> 4) & 7, code & 15
    if encoding == "pcmu":
        size = ((step * 8 + _MU_LAW_BIAS) << segment) - _MU_LAW_BIAS
    else:
        size = np.where(segment, ((step * 16 + 264) << segment) >> 1, step * 16 + 8)
    return np.where(code & 0x80, -1.0, 1.0) * size / 32768


_LEVELS = {law: _g711_levels(law) for law in ("pcmu", "pcma")}


@kernel
def _expand(codes: bytes, levels: Doubles, audio: Doubles2) -> None:
    values = audio.reshape(-1)
    for i in range(len(values)):
        values[i] = levels[codes[i]]


@kernel
def _compress(values: Doubles, is_mu_law: bool, codes: Octets) -> None:
    for i in range(len(values)):
        value = 0.0 if np.isnan(values[i]) else values[i]
        size = int(min(np.rint(abs(value) * 32768) + (_MU_LAW_BIAS if is_mu_law else 0), 32767))
        segment = _SEGMENTS[size >> 8]
        shift = 3 + (segment if is_mu_law else max(segment, 1))
        code = int(np.signbit(value)) << 7 | segment << 4 | (size >> shift) & 15
        codes[i] = code ^ (0xFF if is_mu_law else 0xD5)


def decode(data: bytes, encoding: str, channels: int) -> np.ndarray:
    """(samples, channels) with full scale at 1. `data` must hold whole samples."""
    if encoding in _LEVELS:
        audio = np.empty((len(data) // channels, channels))
        _expand(bytes(data), _LEVELS[encoding], audio)
        return audio
    if encoding in _WORDS:
        word, place = _WORDS[encoding]
        words = np.zeros((len(data) // 3, 4), np.uint8)
        words[:, place] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        values = words.view(word) / 2.0**31
    elif encoding.startswith("f"):
        with np.errstate(invalid="ignore"):  # a signalling NaN is the peer's business
            values = np.frombuffer(data, _DTYPES[encoding]).astype(np.float64)
    else:
        values = np.frombuffer(data, _DTYPES[encoding]) / _full_scale(encoding)
    return values.reshape(-1, channels)


def encode(audio: np.ndarray, encoding: str) -> bytes:
    """Interleaved bytes of float `audio`. Integer encodings clip, and take NaN as zero."""
    if encoding.startswith("f"):
        with np.errstate(over="ignore"):
            return audio.astype(_DTYPES[encoding]).tobytes()
    values = np.asarray(audio, np.float64).ravel()
    if encoding in _LEVELS:
        codes = np.empty(len(values), np.uint8)
        _compress(values, encoding == "pcmu", codes)
        return codes.tobytes()
    values = np.where(values == values, values, 0.0)
    scale = _full_scale(encoding)
    whole = np.rint(np.clip(values, -1.0, 1 - 1 / scale) * scale)
    if encoding in _WORDS:
        word, place = _WORDS[encoding]
        return (whole * 256).astype(word).view(np.uint8).reshape(-1, 4)[:, place].tobytes()
    return whole.astype(_DTYPES[encoding]).tobytes()


def _full_scale(encoding: str) -> float:
    return 2.0 ** (8 * SAMPLE_BYTES[encoding] - 1)


class Pcm(Codec):
    """Linear PCM and G.711, where each sample stands alone."""

    sample_bytes: int

    def __init__(self, form: AudioFormat) -> None:
        super().__init__(form)
        self.sample_bytes = form.channels * SAMPLE_BYTES[form.encoding]

    def samples(self, payload: bytes) -> int:
        if len(payload) % self.sample_bytes:
            raise BadPacket("a part of a sample")
        return len(payload) // self.sample_bytes

    def decode(self, payload: bytes) -> np.ndarray:
        return decode(payload, self.format.encoding, self.format.channels)

    def encode(self, audio: np.ndarray) -> bytes:
        return encode(audio, self.format.encoding)
