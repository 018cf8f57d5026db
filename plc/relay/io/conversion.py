"""The format in which audio leaves, and the resampling and mixing that take it there."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from plc.errors import InputError
from transports.codecs import g722, pcm
from transports.codecs.libopus import RATES_HZ
from transports.endpoint import Endpoint
from transports.packet import AudioFormat
from transports.rtp.messages import rtp_format

# Flat to 90% of the lower rate's band, with 97 dB of rejection, and a few milliseconds of delay.
_CONVERTER = "sinc_medium"
_FLUSH_SAMPLES = 4096  # of silence, which push the last audio out of the filter


def converted(
    given: AudioFormat, rate: int | None, channels: int | None, codec: str | None
) -> AudioFormat:
    """`given` at the rate and in the channels that are asked for, or else that `codec` needs."""
    fitting = given[:2]
    if codec == "g722":
        fitting = g722.FORMAT[:2]
    elif codec == "opus":
        fitting = (
            min((hz for hz in RATES_HZ if hz >= given.sample_rate), default=RATES_HZ[-1]),
            min(given.channels, 2),
        )
    form = AudioFormat(rate or fitting[0], channels or fitting[1], given.encoding)
    # Squeezing converted audio back into a telephone codec would add its noise again.
    squeezed = pcm.SAMPLE_BYTES.get(given.encoding, 1) == 1
    return form._replace(encoding="s16le") if squeezed and form != given else form


def outgoing_format(form: AudioFormat, to: Endpoint, codec: str | None) -> AudioFormat:
    """What `form` is sent as: in `codec` if one is asked for, and else as it is."""
    wished = form._replace(encoding=codec or form.encoding)
    if to.kind not in ("rtp", "reply"):
        if codec and wished.has_state:
            raise InputError(
                f"--codec {codec} is for RTP; leave it out, or give --to rtp://HOST:PORT"
            )
        return wished._replace(encoding="s16le") if wished.has_state else wished
    if codec and rtp_format(wished) != wished:
        raise InputError(
            f"RTP cannot carry {codec}; give --codec pcmu, pcma, g722, opus, l16 or l24"
        )
    return rtp_format(wished)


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


class Converter:
    """One stream's audio, from the rate and channels of `given` to those of `wanted`."""

    def __init__(self, given: AudioFormat, wanted: AudioFormat) -> None:
        self.ratio, self._channels = wanted.sample_rate / given.sample_rate, wanted.channels
        self._resampler = None
        if self.ratio != 1:
            import samplerate

            self._resampler = samplerate.Resampler(_CONVERTER, wanted.channels)
        self._waiting = np.zeros((0, wanted.channels))
        self._owed = 0.0  # samples out

    def feed(self, audio: np.ndarray, size: int = 1) -> np.ndarray:
        """As many whole blocks of `size` as are ready."""
        self._owed += len(audio) * self.ratio
        self._add(remix(audio, self._channels))
        return self._take(len(self._waiting) // size * size)

    def finish(self) -> np.ndarray:
        self._add(np.zeros((_FLUSH_SAMPLES, self._channels)))
        return self._take(round(self._owed))

    def blocks(self, blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
        """All of a stream, in blocks of `size`; the last may be short."""
        for block in itertools.chain(blocks, [None]):
            audio = self.finish() if block is None else self.feed(block, size)
            yield from (audio[start : start + size] for start in range(0, len(audio), size))

    def _add(self, audio: np.ndarray) -> None:
        if self._resampler is not None:
            audio = self._resampler.process(np.nan_to_num(audio).astype(np.float32), self.ratio)
        self._waiting = np.concatenate([self._waiting, audio.reshape(-1, self._channels)])

    def _take(self, samples: int) -> np.ndarray:
        audio, self._waiting = self._waiting[:samples], self._waiting[samples:]
        self._owed -= len(audio)
        return audio
