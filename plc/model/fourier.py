"""A real FFT of power-of-two size that kernels can call, as they cannot call scipy's.

A fill takes some forty short transforms, and a call from Python costs more than any of them.
"""

from functools import cache

import numpy as np

from plc.model.jit import kernel

_ORDER, _COS, _SIN, _STAGES = range(4)  # rows of the tables


def size_for(samples: int) -> int:
    """The least power of two that holds `samples`."""
    return 1 << (samples - 1).bit_length()


@cache
def tables_for(size: int) -> np.ndarray:
    """(rows, size / 2): the bit-reversed order, and the twiddles of each step."""
    half = size // 2
    bits, index = half.bit_length() - 1, np.arange(half)
    rows = [sum((index >> bit & 1) << (bits - 1 - bit) for bit in range(bits))]
    rows += [np.cos(np.pi * index / half), -np.sin(np.pi * index / half)]
    for stage in range(bits):
        angles = 2 * np.pi / half * (index[: half // 2] >> stage << stage)
        rows.append(np.r_[np.cos(angles), -np.sin(angles)])
    return np.array(rows, np.float64)


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1])")
def _butterflies(z: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """Pease's FFT of z (real and imaginary, points), in bit-reversed order. It overwrites z."""
    pairs, out = z.shape[1] // 2, np.empty_like(z)
    for stage in range(_STAGES, len(tables)):
        cos, sin = tables[stage], tables[stage, pairs:]
        re, im, far_re, far_im = z[0], z[1], z[0, pairs:], z[1, pairs:]
        new_re, new_im = out[0], out[1]
        for i in range(pairs):
            x, y, far_x, far_y, c, s = re[i], im[i], far_re[i], far_im[i], cos[i], sin[i]
            new_re[2 * i], new_re[2 * i + 1] = x + far_x, (x - far_x) * c - (y - far_y) * s
            new_im[2 * i], new_im[2 * i + 1] = y + far_y, (x - far_x) * s + (y - far_y) * c
        z, out = out, z
    return z


@kernel("c16[::1](f8[:], f8[::1], f8[:, ::1])")
def forward(x: np.ndarray, window: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """numpy's rfft of x times the start of `window`, padded with zeros to the tables' size."""
    half = tables.shape[1]
    z = np.zeros((2, half))
    for i in range(len(x) // 2):
        z[0, i], z[1, i] = x[2 * i] * window[2 * i], x[2 * i + 1] * window[2 * i + 1]
    if len(x) % 2:
        z[0, len(x) // 2] = x[len(x) - 1] * window[len(x) - 1]
    z = _butterflies(z, tables)
    spectrum = np.empty(half + 1, np.complex128)
    spectrum[0], spectrum[half] = z[0, 0] + z[1, 0], z[0, 0] - z[1, 0]
    for f in range(1, half // 2 + 1):
        mirror = np.uint64(half - f)
        here, there = np.uint32(tables[_ORDER, f]), np.uint32(tables[_ORDER, mirror])
        even = complex(z[0, here] + z[0, there], z[1, here] - z[1, there])
        odd = complex(z[1, here] + z[1, there], z[0, there] - z[0, here])
        odd *= complex(tables[_COS, f], tables[_SIN, f])
        spectrum[f] = complex(0.5 * (even.real + odd.real), 0.5 * (even.imag + odd.imag))
        spectrum[mirror] = complex(0.5 * (even.real - odd.real), 0.5 * (odd.imag - even.imag))
    return spectrum


@kernel("f8[::1](c16[::1], f8[:, ::1])")
def inverse(spectrum: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """numpy's irfft."""
    half = tables.shape[1]
    z = np.empty((2, half))  # conjugated, so that the forward butterflies serve
    z[0, 0] = spectrum[0].real + spectrum[half].real
    z[1, 0] = spectrum[half].real - spectrum[0].real
    for f in range(1, half):
        here, there = spectrum[f], spectrum[np.uint64(half - f)].conjugate()
        even, odd = here + there, (here - there) * complex(tables[_COS, f], -tables[_SIN, f])
        z[0, f], z[1, f] = even.real - odd.imag, -even.imag - odd.real
    z = _butterflies(z, tables)
    x, scale = np.empty(2 * half), 0.5 / half
    for i in range(half):
        place = np.uint32(tables[_ORDER, i])
        x[2 * i], x[2 * i + 1] = scale * z[0, place], -scale * z[1, place]
    return x


@kernel("f8[::1](f8[:, :], f8[::1], f8[:, ::1])")
def power(frame: np.ndarray, window: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """|forward|^2 of frame (channels, samples), summed over its channels."""
    total = np.zeros(tables.shape[1] + 1)
    for channel in range(len(frame)):
        spectrum = forward(frame[channel], window, tables)
        for f in range(len(total)):
            total[f] += spectrum[f].real ** 2 + spectrum[f].imag ** 2
    return total
