"""A real FFT of power-of-two size that kernels can call, as they cannot call numpy's.

A spectrum is (2, bins): its real and then its imaginary part. The tables set the precision.
"""

from functools import cache

import numpy as np

from plc.model.vectors import at
from transports.kernels import inner

_ORDER, _COS, _SIN, _STAGES = range(4)  # rows of the tables


def size_for(samples: int) -> int:
    """The least power of two that holds `samples`."""
    return 1 << (samples - 1).bit_length()


@cache
def tables_for(size: int, dtype: type = np.float32) -> np.ndarray:
    """(rows, size / 2): the bit-reversed order, and the twiddles of each step."""
    half = size // 2
    bits, index = half.bit_length() - 1, np.arange(half)
    cos, sin = np.cos(np.pi * index / half), -np.sin(np.pi * index / half)
    rows = [sum((index >> bit & 1) << (bits - 1 - bit) for bit in range(bits)), cos, sin]
    for stage in reversed(range(bits - 2)):
        turns = 2 * (index[: half // 2] >> stage << stage)
        rows.append(np.concatenate([cos[turns], sin[turns]]))
    return np.array(rows, dtype)


@inner
def _complex_fft(x: np.ndarray, tables: np.ndarray, work: np.ndarray) -> int:
    """Pease's FFT of x, read as complex pairs. Returns the row of `work` (4, points) that holds
    the real part, and the next holds the imaginary one. Each step is the same long loop."""
    pairs, quarter = len(x) // 4, len(x) // 8
    for i in range(quarter):  # the first two steps need no twiddles, and undo the reversed order
        first, step = at(2 * np.int32(tables[_ORDER, 4 * i])), at(2 * quarter)
        a_re, a_im = x[first], x[first + at(1)]
        b_re, b_im = x[first + step], x[first + step + at(1)]
        first += step + step
        c_re, c_im = x[first], x[first + at(1)]
        d_re, d_im = x[first + step], x[first + step + at(1)]
        a_re, a_im, c_re, c_im = a_re + c_re, a_im + c_im, a_re - c_re, a_im - c_im
        b_re, b_im, d_re, d_im = b_re + d_re, b_im + d_im, b_re - d_re, b_im - d_im
        second, third, fourth = i + quarter, i + 2 * quarter, i + 3 * quarter
        work[0, i], work[1, i] = a_re + b_re, a_im + b_im
        work[0, second], work[1, second] = c_re + d_im, c_im - d_re
        work[0, third], work[1, third] = a_re - b_re, a_im - b_im
        work[0, fourth], work[1, fourth] = c_re - d_im, c_im + d_re
    row = 0
    for stage in range(_STAGES, len(tables)):
        new = 2 - row
        for i in range(pairs):
            cos, sin = tables[stage, i], tables[stage, i + pairs]
            re, far_re = work[row, 2 * i], work[row, 2 * i + 1]
            im, far_im = work[row + 1, 2 * i], work[row + 1, 2 * i + 1]
            far_re, far_im = far_re * cos - far_im * sin, far_re * sin + far_im * cos
            work[new, i], work[new + 1, i] = re + far_re, im + far_im
            work[new, i + pairs], work[new + 1, i + pairs] = re - far_re, im - far_im
        row = new
    return row


@inner
def forward(frames: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """numpy's rfft of each of the frames (count, size), as (count, 2, bins)."""
    half, halved = tables.shape[1], tables.dtype.type(0.5)
    spectra, work = np.empty((len(frames), 2, half + 1), tables.dtype), _work(tables)
    for n in range(len(frames)):
        row = _complex_fft(frames[n], tables, work)
        work[row, half], work[row + 1, half] = work[row, 0], work[row + 1, 0]
        for f in range(half):
            mirror, cos, sin = at(half - f), tables[_COS, f], tables[_SIN, f]
            re, im = work[row, f], work[row + 1, f]
            far_re, far_im = work[row, mirror], work[row + 1, mirror]
            odd_re, odd_im = im + far_im, far_re - re
            spectra[n, 0, f] = halved * (re + far_re + odd_re * cos - odd_im * sin)
            spectra[n, 1, f] = halved * (im - far_im + odd_re * sin + odd_im * cos)
        spectra[n, 0, half], spectra[n, 1, half] = work[row, 0] - work[row + 1, 0], 0
    return spectra


@inner
def inverse(spectra: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """numpy's irfft of each of the spectra, as (count, size). It clears their two real bins'
    imaginary parts."""
    half, scale = tables.shape[1], tables.dtype.type(0.5 / tables.shape[1])
    frames, work = np.empty((len(spectra), 2 * half), tables.dtype), _work(tables)
    for n in range(len(spectra)):
        spectra[n, 1, 0] = spectra[n, 1, half] = 0
        for f in range(half):  # conjugated, so that the forward butterflies serve
            mirror, cos, sin = at(half - f), tables[_COS, f], tables[_SIN, f]
            re, im = spectra[n, 0, f], spectra[n, 1, f]
            far_re, far_im = spectra[n, 0, mirror], spectra[n, 1, mirror]
            odd_re, odd_im = re - far_re, im + far_im
            frames[n, 2 * f] = re + far_re - odd_im * cos + odd_re * sin
            frames[n, 2 * f + 1] = far_im - im - odd_re * cos - odd_im * sin
        row = _complex_fft(frames[n], tables, work)
        for i in range(half):
            frames[n, 2 * i], frames[n, 2 * i + 1] = scale * work[row, i], -scale * work[row + 1, i]
    return frames


@inner
def _work(tables: np.ndarray) -> np.ndarray:
    """The spare points keep the rows from competing for the same cache lines."""
    return np.empty((4, tables.shape[1] + 16), tables.dtype)


@inner
def power(x: np.ndarray, stop: int, window: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """|rfft|^2 of the windowed frame of x (channels, samples) before `stop`, over all channels."""
    frame = np.zeros((1, 2 * tables.shape[1]), tables.dtype)
    result = np.zeros(tables.shape[1] + 1, tables.dtype)
    for channel in range(len(x)):
        seen = x[channel, stop - len(window) :]
        for t in range(len(window)):
            frame[0, t] = seen[t] * window[t]
        spectrum = forward(frame, tables)
        for f in range(len(result)):
            result[f] += spectrum[0, 0, f] ** 2 + spectrum[0, 1, f] ** 2
    return result
