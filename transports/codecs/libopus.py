"""The real libopus, through ctypes."""

import ctypes
from ctypes import c_char_p, c_int, c_void_p
from enum import IntEnum
from functools import cache
from typing import Self

import numpy as np

from transports.native import MissingLibrary, find_library, load_library, new_state
from transports.packet import BadPacket

RATES_HZ = (8_000, 12_000, 16_000, 24_000, 48_000)
VOIP, AUDIO = 2048, 2049
SILK, HYBRID, CELT = 1000, 1001, 1002
NARROWBAND = 1101  # then medium, wide, superwide and full
_MAX_PACKET_BYTES = 8000  # six frames of the largest size
_MAX_FRAMES = 48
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
    "opus_packet_parse": (c_int, c_char_p, c_int, c_void_p, c_void_p, c_void_p, c_void_p),
}


class Ctl(IntEnum):
    BITRATE = 4002
    BANDWIDTH = 4008
    COMPLEXITY = 4010
    INBAND_FEC = 4012
    EXPECTED_LOSS = 4014
    DTX = 4016
    CHANNELS = 4022
    LOOKAHEAD = 4027
    PITCH = 4033
    MODE = 11002  # not in the public headers, but in every release


class Libopus:
    """A build of the library: the system's, or the one at `path`."""

    def __init__(self, path: str | None = None) -> None:
        self.api = load_library(path or find_library("opus", "libopus0"), _SIGNATURES)
        self.version: str = self.api.opus_get_version_string().decode()

    def checked(self, status: int) -> int:
        if status < 0:
            raise BadPacket(f"{self.version}: {self.api.opus_strerror(status).decode()}")
        return status

    def first_frame(self, payload: bytes) -> bytes:
        """Or `BadPacket`, if the payload's frames do not add up."""
        sizes, start = (ctypes.c_int16 * _MAX_FRAMES)(), c_int()
        parse = self.api.opus_packet_parse
        self.checked(parse(payload, len(payload), None, None, sizes, ctypes.byref(start)))
        return payload[start.value : start.value + sizes[0]]


@cache
def _search() -> Libopus | str:
    try:
        return Libopus()
    except MissingLibrary as error:
        return str(error)


def system_libopus() -> Libopus:
    """It is looked for once, since each search starts a process."""
    if isinstance(found := _search(), str):
        raise MissingLibrary(found)
    return found


class Encoder:
    def __init__(
        self,
        library: Libopus,
        rate: int,
        channels: int,
        application: int,
        wishes: dict[Ctl, int],
    ) -> None:
        self._library, api = library, library.api
        self._state = new_state(api.opus_encoder_get_size(channels))
        library.checked(api.opus_encoder_init(self._state, rate, channels, application))
        for request, value in wishes.items():
            library.checked(api.opus_encoder_ctl(self._state, request, c_int(value)))
        delay = c_int()
        library.checked(api.opus_encoder_ctl(self._state, Ctl.LOOKAHEAD, ctypes.byref(delay)))
        self.delay_samples = delay.value
        self._out = ctypes.create_string_buffer(_MAX_PACKET_BYTES)

    def encode(self, audio: np.ndarray) -> bytes:
        values, out = np.ascontiguousarray(audio, np.float32), self._out
        encode = self._library.api.opus_encode_float
        size = encode(self._state, values.ctypes.data, len(values), out, len(out))
        return ctypes.string_at(out, self._library.checked(size))


class Decoder:
    """From complexity 5, a libopus that was built with it conceals with its neural network."""

    def __init__(self, library: Libopus, rate: int, channels: int, complexity: int = 0) -> None:
        self._library, self._channels, api = library, channels, library.api
        self._state = new_state(api.opus_decoder_get_size(channels))
        library.checked(api.opus_decoder_init(self._state, rate, channels))
        if complexity:
            library.checked(api.opus_decoder_ctl(self._state, Ctl.COMPLEXITY, c_int(complexity)))

    def decode(self, payload: bytes | None, samples: int, repeated: bool = False) -> np.ndarray:
        """Float32 (samples, channels). None conceals; `repeated` takes the payload's FEC."""
        out = np.empty((samples, self._channels), np.float32)
        decode, size = self._library.api.opus_decode_float, len(payload or b"")
        status = decode(self._state, payload, size, out.ctypes.data, samples, repeated)
        return out[: self._library.checked(status)]

    def period(self) -> int:
        """The pitch period at the end of the last frame, in ticks of 48 kHz; 0 if it had none."""
        found, library = c_int(), self._library
        library.checked(library.api.opus_decoder_ctl(self._state, Ctl.PITCH, ctypes.byref(found)))
        return found.value

    def copy(self) -> Self:
        """The state is flat, as opus.h promises."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _state=type(self._state).from_buffer_copy(self._state))
        return twin
