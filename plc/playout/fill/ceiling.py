"""Keeps what a decoder plays, in a stand-in and after it, from swelling beyond the stream's level.

A predictor that is led to a nearly right state can amplify a tone many times over.
"""

import numpy as np

_FRAME = 160  # 10 ms, in which a level is judged
# The past is so many spans of so many frames, each of which is long enough for two tones' beat.
_SPANS, _SPAN_FRAMES = 8, 4
_STEADY = 2.5  # the most by which the spans of a tone, a chord or clipped speech differ
# What may be added to steady audio, and to any other. Less would hold back a voice's own rises.
_STEADY_MARGIN, _MARGIN = 1.1, 2.5
# A packet that is this much louder than the past, even with no stand-in, belongs to an onset. It
# lacks most of its level then, so it may rise much further, though not to where speech would clip.
_ONSET, _ONSET_RISE, _CLIPPING = 2.0, 4.0, 0.4
_HARMLESS = 0.003  # -50 dB, as a quiet room is


def levels(audio: np.ndarray) -> np.ndarray:
    """The root mean square of each frame. Shorter audio is one frame."""
    count = max(len(audio) // _FRAME, 1)
    frames = audio[: count * _FRAME].reshape(count, -1)
    return np.sqrt(np.einsum("ij,ij->i", frames, frames) / frames.shape[1])


class Ceiling:
    """The level that a stream's mended audio may reach."""

    def __init__(self) -> None:
        self._levels: list[float] = []

    def hear(self, audio: np.ndarray) -> None:
        self._levels = (self._levels + levels(audio).tolist())[-_SPANS * _SPAN_FRAMES :]

    def level(self, alone: float) -> float:
        """`alone` is the level that the packet after the hole would have with no stand-in."""
        stops = range(len(self._levels), 0, -_SPAN_FRAMES)
        tops = sorted(max(self._levels[:stop][-_SPAN_FRAMES:]) for stop in stops)
        if alone > _ONSET * tops[-1]:
            rise = _ONSET_RISE * alone
        elif tops[-1] > _STEADY * tops[0]:
            rise = _MARGIN * tops[-1]
        else:
            rise = 0.0
        # The very top may be what an earlier hole has left, and must not raise the next.
        usual = tops[len(tops) * 3 // 4]
        return max(_STEADY_MARGIN * usual, alone, min(rise, _CLIPPING), _HARMLESS)


def turned_down(audio: np.ndarray, gap: int, gains: np.ndarray) -> np.ndarray:
    """`audio` with one of the `gains` at each frame of the `gap`, and the last one at its end."""
    middles = (np.arange(len(gains) - 1) + 0.5) * gap / (len(gains) - 1)
    return audio * np.interp(np.arange(len(audio)), [0, *middles, gap], [1, *gains])[:, None]
