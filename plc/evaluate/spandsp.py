"""The concealer of libspandsp, as in Asterisk and FreeSWITCH: pitch repetition made for 8 kHz."""

import ctypes
from ctypes import c_int, c_void_p

import numpy as np

from plc.evaluate.case import Case, Trial
from plc.model.samples import from_float, to_float
from transports.native import find_library, load_library, new_state

_SIGNATURES = {
    "plc_init": (c_void_p, c_void_p),
    "plc_rx": (c_int, c_void_p, c_void_p, c_int),
    "plc_fillin": (c_int, c_void_p, c_void_p, c_int),
}
# The library does not export the size of plc_state_t, which is a little over 1 kB.
_STATE_BYTES = 4096


def load_spandsp() -> ctypes.CDLL:
    return load_library(find_library("spandsp", "libspandsp2"), _SIGNATURES)


class Spandsp(Trial):
    def __init__(self, library: ctypes.CDLL, case: Case) -> None:
        super().__init__(case)
        self._library = library
        self.packets = [from_float(p, np.dtype(np.int16), 2).T.copy() for p in self.packets]

    def start(self) -> None:
        self._states = [new_state(_STATE_BYTES) for _ in range(self.case.channels)]
        for state in self._states:
            self._library.plc_init(state)

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        call = self._library.plc_fillin if lost else self._library.plc_rx
        rows = packet.copy()  # both calls work in place
        for state, row in zip(self._states, rows, strict=True):
            call(state, row.ctypes.data, len(row))
        return rows.T

    def finish(self, played: np.ndarray) -> np.ndarray:
        return to_float(played)
