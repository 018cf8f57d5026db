"""The public face of the streaming engine: checks, sample types and the look-ahead delay."""

import numbers
from dataclasses import dataclass

import numpy as np

from plc.errors import InputError
from plc.model import samples as arrays
from plc.stream.engine import Engine, first_received
from plc.stream.explanation import Explanation, explain
from plc.stream.settings import Settings

MAX_LOOKAHEAD_MS = 1000.0
MAX_FILL_S = 60


@dataclass(frozen=True)
class ConcealerStats:
    """Counters of one stream. A fill is one run of lost samples within one call."""

    samples: int
    concealed_samples: int
    concealment_events: int  # runs of lost samples, however many calls they span
    model_fills: int
    fallback_fills: int


class Concealer:
    """Conceals the lost samples of one stream, block by block.

    Audio is (samples,) or (samples, channels), in float32, float64 or int16, and comes back in
    the shape and type that it went in. One thread at a time may use an instance.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int = 1,
        *,
        lookahead_ms: float = 0.0,
        settings: Settings | None = None,
    ) -> None:
        self._rate = arrays.check_rate(sample_rate)
        self._channels = arrays.whole_number("channels", channels, 1, arrays.MAX_CHANNELS)
        is_number = type(lookahead_ms) is float or isinstance(lookahead_ms, numbers.Real)
        if not (is_number and 0 <= lookahead_ms <= MAX_LOOKAHEAD_MS):
            raise InputError(
                f"lookahead_ms is {lookahead_ms!r}; give a number from 0 to {MAX_LOOKAHEAD_MS:g}"
            )
        if not (settings is None or isinstance(settings, Settings)):
            raise InputError(f"settings is {settings!r}; give a plc.Settings, or None")
        self._latency = int(float(lookahead_ms) * self._rate / 1000 + 0.5)
        self._settings = settings
        self.reset()

    @property
    def latency_samples(self) -> int:
        """How far the output of `process` runs behind its input."""
        return self._latency

    @property
    def stats(self) -> ConcealerStats:
        """The counters since the last `reset`, for audio that has left the look-ahead."""
        engine = self._engine
        counts = engine.concealed_samples, engine.gaps, engine.model_fills, engine.fallback_fills
        return ConcealerStats(engine.history.ring.end, *counts)

    def reset(self) -> None:
        """Forget the stream, as if newly made."""
        self._engine = Engine(self._rate, self._channels, self._settings)
        self._waiting = self._engine.nothing  # the look-ahead; NaN stands for lost
        self._clear = 0  # how many of the newest samples are sure to have been received
        self._dtype: np.dtype = np.dtype(np.float32)
        self._ndim = 1 if self._channels == 1 else 2

    def process(self, block: np.ndarray, lost: bool | np.ndarray = False) -> np.ndarray:
        """Take a block, and return as many samples, `latency_samples` behind.

        `lost` is one flag for the block or one a sample. A block with NaN or infinity in a
        received sample is lost whole.
        """
        if block is None:
            raise InputError("block is None; for a lost packet with no array, call fill(samples)")
        block = self._checked(block, "block")
        audio, whole = _with_nan_where_lost(block, lost)
        self._dtype, self._ndim = block.dtype, block.ndim
        if whole and not self._latency:
            out = self._engine.receive(audio)
            return block.copy() if out is audio else self._as_given(out, len(block))
        self._clear = self._clear + len(audio) if whole else 0
        if len(audio) == self._latency and self._clear >= 2 * len(audio) > 0:
            audio, self._waiting = self._waiting, audio  # the usual case, in half the time
            return arrays.from_float(self._engine.receive(audio), block.dtype, block.ndim)
        audio = np.concatenate([self._waiting, audio])
        count = max(0, len(audio) - self._latency)
        self._waiting = audio[count:]
        return self._as_given(self._engine.process(audio, count), len(block))

    def flush(self) -> np.ndarray:
        """Return the last `latency_samples` samples, which the look-ahead still holds."""
        audio, self._waiting, self._clear = self._waiting, self._engine.nothing, 0
        return self._as_given(self._engine.process(audio, len(audio)), self._latency)

    def fill(
        self,
        samples: int,
        future: np.ndarray | None = None,
        *,
        future_offset: int = 0,
        hurry: bool = False,
    ) -> np.ndarray:
        """Conceal `samples` now, for a caller with a jitter buffer of its own.

        `future` is later audio that is already at hand, and starts `future_offset` lost samples
        after this fill ends; NaN in it marks loss too. It still goes to `process` in its turn.
        `hurry` asks for the cheap fallback in place of the model.
        """
        self._require_no_lookahead("fill")
        samples = arrays.whole_number("samples", samples, 0, MAX_FILL_S * self._rate)
        offset = arrays.whole_number("future_offset", future_offset, 0, 2**53)
        later = self._waiting
        if future is not None:
            future = self._checked(future, "future")
            self._dtype, self._ndim = future.dtype, future.ndim
            later = arrays.to_float(future)
        return self._as_given(self._engine.conceal(samples, later, offset, hurry), samples)

    def correct(self, block: np.ndarray, *, age_samples: int) -> None:
        """Put a packet that came too late to play into the history that later fills use.

        Its first sample lies `age_samples` before the end of the audio returned so far.
        """
        self._require_no_lookahead("correct")
        audio = arrays.to_float(self._checked(block, "block"))
        age = arrays.whole_number("age_samples", age_samples, 0, 2**53)
        if np.isfinite(audio).all():
            self._engine.correct(audio, age)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the sliding model's W (bins, components) and H (components, frames).

        The bins run evenly from 0 Hz to half the sample rate, and the frames from old to new.
        """
        return self._engine.history.factors()

    def explain(self) -> Explanation | None:
        """The latest gap, as far as it has been filled; None before any. It changes no audio."""
        if not self._engine.latest:
            return None
        return explain(*self._engine.latest, lambda audio: self._as_given(audio, len(audio)))

    def _as_given(self, audio: np.ndarray, count: int) -> np.ndarray:
        """`audio` in the caller's type, after the silence that the look-ahead starts with."""
        if len(audio) < count:
            audio = np.concatenate([np.zeros((count - len(audio), self._channels)), audio])
        return arrays.from_float(audio, self._dtype, self._ndim)

    def _checked(self, block: np.ndarray, name: str) -> np.ndarray:
        block = arrays.check_audio(block, name)
        if (block.shape[1] if block.ndim == 2 else 1) != self._channels:
            raise InputError(
                f"{name} has shape {block.shape}; this Concealer takes (samples, {self._channels})"
            )
        return block

    def _require_no_lookahead(self, method: str) -> None:
        if self._latency:
            raise InputError(f"{method}() needs lookahead_ms=0; with look-ahead, use process()")


def _with_nan_where_lost(block: np.ndarray, lost: bool | np.ndarray) -> tuple[np.ndarray, bool]:
    """The block as float64 (samples, channels), and whether it is sure to have no loss."""
    if lost is False or lost is np.False_:
        audio = arrays.to_float(block)
        if block.dtype.kind == "i" or first_received(audio, 1, len(audio))[1] == len(audio):
            return audio, True
        lost = True
    audio = np.full((len(block), block.shape[1] if block.ndim == 2 else 1), np.nan)
    if lost is not True:
        flags = np.full(len(block), lost) if np.ndim(lost) == 0 else lost
        kept = ~arrays.check_flags(flags, len(block), "lost", "sample")
        if np.isfinite(received := block[kept]).all():
            audio[kept] = arrays.to_float(received)
    return audio, False


def conceal(
    audio: np.ndarray,
    sample_rate: int,
    lost: np.ndarray,
    *,
    packet_size: int,
    lookahead_ms: float = 0.0,
    settings: Settings | None = None,
) -> np.ndarray:
    """Conceal a whole recording as a live stream would, with the latency removed.

    `lost` has one flag a packet of `packet_size` samples; the last packet may be short.
    """
    audio = arrays.check_audio(audio)
    channels = audio.shape[1] if audio.ndim == 2 else 1
    concealer = Concealer(sample_rate, channels, lookahead_ms=lookahead_ms, settings=settings)
    size = arrays.whole_number("packet_size", packet_size, 1, MAX_FILL_S * int(sample_rate))
    starts = range(0, len(audio), size)
    flags = arrays.check_flags(lost, len(starts), "lost", f"packet of {size} samples")
    out = np.empty((len(audio) + concealer.latency_samples, *audio.shape[1:]), audio.dtype)
    for start, flag in zip(starts, flags.tolist(), strict=True):
        packet = audio[start : start + size]
        out[start : start + len(packet)] = concealer.process(packet, flag)
    if len(audio):
        out[len(audio) :] = concealer.flush()
    return out[concealer.latency_samples :]
