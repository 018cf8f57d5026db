"""The concealment in libopus's decoder, classic and deep."""

import ctypes
from ctypes import byref, c_char_p, c_int, c_void_p
from functools import cached_property

import numpy as np

from plc.evaluate.case import Case, Stream, Unsupported, resample
from plc.evaluate.native import find_library, load_library, new_state

_SIGNATURES = {
    "opus_get_version_string": (c_char_p,),
    "opus_strerror": (c_char_p, c_int),
    "opus_encoder_get_size": (c_int, c_int),
    "opus_encoder_init": (c_int, c_void_p, c_int, c_int, c_int),
    "opus_encoder_ctl": (c_int, c_void_p, c_int),
    "opus_encode_float": (c_int, c_void_p, c_void_p, c_int, c_void_p, c_int),
    "opus_decoder_get_size": (c_int, c_int),
    "opus_decoder_init": (c_int, c_void_p, c_int, c_int),
    "opus_decoder_ctl": (c_int, c_void_p, c_int),
    "opus_decode_float": (c_int, c_void_p, c_char_p, c_int, c_void_p, c_int, c_int),
}
_VOIP, _AUDIO = 2048, 2049
_SET_BITRATE, _SET_COMPLEXITY, _SET_FEC, _SET_EXPECTED_LOSS = 4002, 4010, 4012, 4014
_GET_LOOKAHEAD, _SET_MODE = 4027, 11002
_SILK, _HYBRID, _CELT = 1000, 1001, 1002
_RATES_HZ = (8_000, 12_000, 16_000, 24_000, 48_000)
_FRAMES_MS = (20, 10, 5, 2.5)
_MAX_FRAME_BYTES = 1276
# High enough that the scores measure the concealment more than the codec.
_BITS_A_CHANNEL_S = 64_000
_EXPECTED_LOSS_PERCENT = 20
_DEEP_COMPLEXITY = 5


class Libopus:
    """A build of the library: the system's, or the one at `path`."""

    def __init__(self, path: str | None = None) -> None:
        self.api = load_library(path or find_library("opus", "libopus0"), _SIGNATURES)
        self.version: str = self.api.opus_get_version_string().decode()

    def checked(self, status: int) -> int:
        if status < 0:
            raise Unsupported(f"{self.version}: {self.api.opus_strerror(status).decode()}")
        return status

    @cached_property
    def has_deep_plc(self) -> bool:
        """Whether asking for it changes a fill: builds without it accept the request too."""
        time_s = np.arange(16_000)[:, None] / 16_000
        vowel = (0.4 * (130 * time_s % 1) - 0.2).astype(np.float32)
        lost = np.isin(np.arange(50), (30, 31))
        case = Case(vowel, 16_000, 320, lost, speech=True)
        try:
            deep, classic = (Opus(self, case, deep=flag).run() for flag in (True, False))
        except Unsupported:
            return False
        return not np.array_equal(deep[case.missing()], classic[case.missing()])


class Opus(Stream):
    """Encodes the clean clip beforehand, so that `step` is the decoder alone.

    Where Opus lacks the clip's rate or packet duration, the clip is resampled until a packet is
    a whole number of Opus frames, and back afterwards. The losses stay on the same audio.
    """

    def __init__(self, library: Libopus, case: Case, *, deep: bool) -> None:
        if case.channels > 2:
            raise Unsupported("libopus takes at most 2 channels")
        self.case, self._library, self._deep = case, library, deep
        self._rate = next((rate for rate in _RATES_HZ if rate >= case.sample_rate), _RATES_HZ[-1])
        self._frame_ms, frames = _framing(case.packet_ms)
        self._frame = round(self._frame_ms * self._rate / 1000)
        self._size = frames * self._frame
        self._lead_in, *coded = self._encode(resample(case.clean, case.packet_size, self._size))
        self.packets = [coded[i : i + frames] for i in range(0, len(coded), frames)]

    def start(self) -> None:
        api, channels = self._library.api, self.case.channels
        self._decoder = new_state(api.opus_decoder_get_size(channels))
        self._library.checked(api.opus_decoder_init(self._decoder, self._rate, channels))
        if self._deep:
            status = api.opus_decoder_ctl(self._decoder, _SET_COMPLEXITY, c_int(_DEEP_COMPLEXITY))
            self._library.checked(status)
        self._out = np.zeros((self._size, channels), np.float32)
        self._addresses = [self._out[i:].ctypes.data for i in range(0, self._size, self._frame)]
        self.step([self._lead_in], lost=False)

    def step(self, packet: list[bytes], lost: bool) -> np.ndarray:
        decode = self._library.api.opus_decode_float
        for frame, address in zip(packet, self._addresses, strict=False):
            data, size = (None, 0) if lost else (frame, len(frame))
            self._library.checked(decode(self._decoder, data, size, address, self._frame, 0))
        return self._out.copy()

    def finish(self, played: np.ndarray) -> np.ndarray:
        return resample(played, self._size, self.case.packet_size)

    def _encode(self, audio: np.ndarray) -> list[bytes]:
        """One frame of lead-in, then frames that decode to `audio` with no delay."""
        api, checked, channels = self._library.api, self._library.checked, self.case.channels
        voice = self.case.speech and self._frame_ms >= 10
        mode = (_SILK if self._rate <= 16_000 else _HYBRID) if voice else _CELT
        encoder = new_state(api.opus_encoder_get_size(channels))
        checked(api.opus_encoder_init(encoder, self._rate, channels, _VOIP if voice else _AUDIO))
        for request, value in (
            (_SET_BITRATE, _BITS_A_CHANNEL_S * channels),
            (_SET_FEC, 0),
            (_SET_EXPECTED_LOSS, _EXPECTED_LOSS_PERCENT),
            (_SET_MODE, mode),
        ):
            checked(api.opus_encoder_ctl(encoder, request, c_int(value)))
        delay = c_int()
        checked(api.opus_encoder_ctl(encoder, _GET_LOOKAHEAD, byref(delay)))
        padded = np.pad(audio, ((self._frame, delay.value), (0, 0)))[delay.value :]
        data = ctypes.create_string_buffer(_MAX_FRAME_BYTES)
        coded = []
        for pcm in np.ascontiguousarray(padded, np.float32).reshape(-1, self._frame, channels):
            size = api.opus_encode_float(encoder, pcm.ctypes.data, self._frame, data, len(data))
            coded.append(data.raw[: checked(size)])
        return coded


def _framing(packet_ms: float) -> tuple[float, int]:
    """The longest Opus frame, and how many, that match a packet with a small change of speed."""
    for tolerance in (0.001, 0.2, 0.45):
        for frame_ms in _FRAMES_MS:
            frames = max(1, round(packet_ms / frame_ms))
            natural = frames == 1 or frame_ms >= 10
            if natural and abs(frames * frame_ms / packet_ms - 1) <= tolerance:
                return frame_ms, frames
    raise Unsupported(f"libopus has no frame near {packet_ms:.3g} ms")
