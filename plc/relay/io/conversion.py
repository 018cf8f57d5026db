"""Resamples and mixes down on the way to a sink."""

from dataclasses import replace
from typing import Any

import numpy as np

from plc.errors import InputError
from plc.playout.block import Block
from plc.relay.io.sinks import Sink
from transports.codecs import pcm
from transports.packet import AudioFormat, Message

# Flat to 90% of the lower rate's band, with 97 dB of rejection, and a few milliseconds of delay.
_CONVERTER = "sinc_medium"
_FLUSH_SAMPLES = 4096  # of silence, which push the last audio out of the filter


def resampling_library() -> Any:
    try:
        import samplerate
    except ImportError:
        raise InputError(
            "--to-rate needs libsamplerate; install the `resample` extra, or "
            "`pip install samplerate`"
        ) from None
    return samplerate


def converted(given: AudioFormat, rate: int | None, channels: int | None) -> AudioFormat:
    form = AudioFormat(rate or given.sample_rate, channels or given.channels, given.encoding)
    # Squeezing converted audio back into a telephone codec would add its noise again.
    squeezed = pcm.SAMPLE_BYTES.get(given.encoding, 1) == 1
    return form._replace(encoding="s16le") if squeezed and form != given else form


def remix(audio: np.ndarray, channels: int) -> np.ndarray:
    """Mono is the mean of all channels. Stereo doubles mono, and folds more down from WAV order."""
    given = audio.shape[1]
    if given == channels:
        return audio
    if channels == 1 or given == 1:
        return np.repeat(audio.mean(axis=1, keepdims=True), channels, axis=1)
    # Left, right, then by count: centre, low frequencies, back centre, and pairs of surrounds.
    sides = {3: "LRC", 4: "LRlr", 5: "LRClr", 6: "LRC.lr", 7: "LRC.Clr", 8: "LRC.lrlr"}[given]
    half = np.sqrt(0.5)  # ITU-R BS.775
    gains = {"L": (1, 0), "R": (0, 1), "C": (half, half), "l": (half, 0), "r": (0, half)}
    matrix = np.array([gains.get(side, (0, 0)) for side in sides])
    return audio @ (matrix / matrix.sum(axis=0))


class ConvertingSink(Sink):
    """Gives `sink` every stream at `rate` and in `channels`, where those are not None."""

    def __init__(self, sink: Sink, rate: int | None, channels: int | None) -> None:
        self._sink, self._rate, self._channels = sink, rate, channels
        self.kind, self.paced, self.slack_s = sink.kind, sink.paced, sink.slack_s

    def begin(self, first: Message) -> None:
        given, rate = first.format, first.format.sample_rate
        form = converted(given, self._rate, self._channels)
        self._converts, self._format = form != given, form
        self._ratio, self._resampler = form.sample_rate / rate, None
        if form.sample_rate != rate:
            self._resampler = resampling_library().Resampler(_CONVERTER, form.channels)
        self._waiting = np.zeros((0, form.channels))
        self._size, self._owed = 0, 0.0  # samples a block out, and samples in that are not yet out
        self._last: tuple[Block, float] | None = None
        self._sink.begin(replace(first, format=form))

    def block_samples(self, wanted: int) -> int:
        self._size = self._sink.block_samples(max(round(wanted * self._ratio), 1))
        return max(round(self._size / self._ratio), 1)

    def write(self, block: Block, due_s: float) -> None:
        self._sink.caller = self.caller
        if self._converts:
            self._last = (block, due_s)
            self._owed += block.samples
            self._pass_on(remix(block.audio, self._format.channels), last=False)
        else:
            self._sink.write(block, due_s)
        self.pace = self._sink.pace

    def event(self, message: Message, now_s: float) -> None:
        self._sink.caller = self.caller
        clock_hz = message.event_hz or message.format.sample_rate
        self._sink.event(replace(message, format=self._format, event_hz=clock_hz), now_s)

    def end(self, expired: bool) -> None:
        if self._last is not None:
            self._pass_on(np.zeros((_FLUSH_SAMPLES, self._format.channels)), last=True)
        self._sink.end(expired)

    def close(self) -> None:
        self._sink.close()

    def _pass_on(self, audio: np.ndarray, last: bool) -> None:
        assert self._last is not None
        if self._resampler is not None:
            audio = self._resampler.process(audio.astype(np.float32), self._ratio)
        waiting = np.concatenate([self._waiting, audio.reshape(-1, self._format.channels)])
        size = self._size or max(len(waiting), 1)
        count = len(waiting) - len(waiting) % size * self.paced
        if last:
            count = min(round(self._owed * self._ratio), len(waiting))
        self._waiting, self._owed = waiting[count:], self._owed - count / self._ratio
        block, due_s = self._last
        self._sink.write_all(block.with_audio(waiting[:count]), size, due_s)
