"""Makes stand-ins for the lost packets of a codec with state.

Filling the gap behind such a decoder gains little, because the loss also spoils the packets after
it. A fill that is encoded and fed to the decoder mends its state too. It takes three steps:

1. Guess at the gap from its past alone.
2. Give that guess, encoded, to a copy of the decoder, and then the next packet: a usable future.
3. Fill the gap from both sides, and encode that.

A codec may ask for the first two steps again, with the future that they gave.
"""

from collections.abc import Sequence

import numpy as np

from plc.playout.fill.filler import new_concealer
from plc.playout.fill.g722 import G722Method
from plc.playout.fill.history import History
from plc.playout.fill.method import Method
from plc.playout.fill.opus import OpusMethod
from plc.stream.engine import FUTURE_S
from plc.stream.settings import Settings
from transports.codecs import open_stateful
from transports.codecs.codec import StatefulCodec
from transports.packet import AudioFormat

# A decoder forgets its past, so only this much is decoded when a hole comes. Less is cheaper.
_PAST_S = 0.4
# What the first guess, and the encoder of a stand-in, are given of the past.
_RECENT_S = 0.08
# A packet is a burst of noise if it is this loud, and this many times louder than the recent ones,
# and if it is either unlike what an encoder would write, or peaks where even clipped audio cannot.
_BURST_RMS, _BURST_RISE, _IMPOSSIBLE_PEAK = 0.03, 4.0, 2.5
_CLIPPED = 0.95
_OVERSHOOT = 1.5  # of the recent peak
_LEVEL_SAMPLES = 160  # 10 ms, in which a level is judged
_METHODS: dict[str, Method] = {"g722": G722Method(), "opus": OpusMethod()}


def rms(audio: np.ndarray) -> float:
    return float(np.sqrt(np.mean(audio**2)))


def _levels(audio: np.ndarray) -> np.ndarray:
    frames = np.array_split(audio, max(len(audio) // _LEVEL_SAMPLES, 1))
    return np.array([rms(frame) for frame in frames])


def _held_to(fill: np.ndarray, most: float) -> np.ndarray:
    """`fill`, turned down where its level is above `most`."""
    levels = _levels(fill)
    if levels.max() <= most:
        return fill
    gains = most / np.maximum(levels, most)
    middles = (np.arange(len(gains)) + 0.5) * len(fill) / len(gains)
    return fill * np.interp(np.arange(len(fill)), middles, gains)[:, None]


def is_burst(codec: StatefulCodec, payload: bytes, audio: np.ndarray, recent_rms: float) -> bool:
    """Whether `audio` is what a damaged payload decodes to. `codec` has not decoded it yet."""
    if rms(audio) < max(_BURST_RMS, _BURST_RISE * recent_rms):
        return False
    return np.abs(audio).max() >= _IMPOSSIBLE_PEAK or _METHODS[codec.format.encoding].is_doubtful(
        codec, payload
    )


class Mender:
    """A follower of a stream's payloads, which decodes them only when a hole comes.

    Lengths count samples at the rate of `form`.
    """

    def __init__(self, form: AudioFormat, settings: Settings | None) -> None:
        self._rate, self._method, self._settings = (
            form.sample_rate,
            _METHODS[form.encoding],
            settings,
        )
        # Each payload, and whether the decoder takes only what it repeats.
        self._unseen = History[tuple[bytes, bool]](_PAST_S * form.sample_rate)
        self._last = b""
        self._listener: _Listener | None = None

    def hear(self, payload: bytes, samples: int, repeated: bool = False) -> None:
        """Take note of what the stream's decoder is given next."""
        self._unseen.add((payload, repeated), samples)
        self._last = payload

    def mend(
        self, sizes: Sequence[int], later: Sequence[bytes], repeated: bool, hurry: bool
    ) -> list[bytes]:
        """Payloads of these `sizes`, to go before the `later` ones; none where they would harm.

        With `repeated`, the audio that the first later payload repeats comes between them.
        """
        like = later[0] if later else self._last
        sizes_s = [size / self._rate for size in sizes]
        form = self._method.format_for(self._last, like, sizes_s) if self._last else None
        if form is None:
            return []
        if self._listener is None or self._listener.format != form:
            self._listener = _Listener(form, self._settings)
        self._listener.hear(self._unseen.take())
        own = [size * form.sample_rate // self._rate for size in sizes]
        return self._listener.mend(own, like, later, repeated, hurry)


class _Listener:
    """A decoder in the state of the far end's, and an engine that has heard what it gave."""

    def __init__(self, form: AudioFormat, settings: Settings | None) -> None:
        self.format, self._method, self._settings = form, _METHODS[form.encoding], settings
        self._decoder, self._engine = open_stateful(form), new_concealer(form, settings)
        self._recent = np.zeros((0, form.channels))
        self._ahead = self._recent  # what the engine has filled beyond the decoder's place

    def hear(self, payloads: Sequence[tuple[bytes, bool]]) -> None:
        if not payloads:
            return
        decode, decode_repeated = self._decoder.decode, self._decoder.decode_repeated
        audio = np.concatenate(
            [decode_repeated(each) if repeated else decode(each) for each, repeated in payloads]
        )
        self._keep(audio)
        self._engine.process(audio[len(self._ahead) :])
        self._ahead = self._ahead[len(audio) :]

    def mend(
        self, sizes: list[int], like: bytes, later: Sequence[bytes], repeated: bool, hurry: bool
    ) -> list[bytes]:
        decoder, gap = self._decoder, sum(sizes)
        future, aim = self._recent[:0], None
        for _ in range((1 if hurry else self._method.guesses) if later else 0):
            guesser = new_concealer(self.format, self._settings)
            guesser.process(self._recent)
            guess = guesser.fill(self._filled(gap, future), future, hurry=hurry)
            guess = self._to_encode(gap, guess, future)
            aim = self._method.after_hole(decoder, self._recent, guess, sizes, like)
            future = self._future(aim.copy(), later, repeated)
            if len(future) and is_burst(decoder, like, future, rms(self._recent)):
                return []
        samples = max(self._filled(gap, future) - len(self._ahead), 0)
        fill = np.concatenate([self._ahead, self._engine.fill(samples, future, hurry=hurry)])
        if len(future) and self._method.rings(decoder):
            fill = _held_to(fill, _levels(self._recent).max())
        audio = self._to_encode(gap, fill, future)
        payloads = self._method.stand_ins(decoder, self._recent, audio, sizes, like, aim)
        mended = decoder.copy()
        heard = np.concatenate([mended.decode(payload) for payload in payloads])
        if later and not repeated and self._harms(mended.copy().decode(like), like):
            self._ahead = fill
            return []
        self._decoder, self._ahead = mended, fill[gap:]
        self._keep(heard)
        return payloads

    def _harms(self, after: np.ndarray, following: bytes) -> bool:
        """Whether the packet after the hole, decoded as `after`, is better off with no stand-in.

        A predictor may blow up on a past that is nearly right, where it fades on a concealed one.
        """
        if self._method.rings(self._decoder):
            alone = self._decoder.copy().decode(following)
            if rms(after) > max(rms(alone), _levels(self._recent).max()):
                return True
        return np.abs(after).max() >= max(_CLIPPED, _OVERSHOOT * np.abs(self._recent).max())

    def _filled(self, gap: int, future: np.ndarray) -> int:
        """A fill runs up to the future's unspoilt part, or else as far as the encoder looks."""
        return gap + (self._method.spoilt_samples if len(future) else self._method.delay_samples)

    def _to_encode(self, gap: int, fill: np.ndarray, future: np.ndarray) -> np.ndarray:
        wanted = gap + self._method.delay_samples
        return np.concatenate([fill, future, np.zeros_like(fill)])[:wanted]

    def _future(self, trial: StatefulCodec, later: Sequence[bytes], repeated: bool) -> np.ndarray:
        """The audio after the gap as well as it can be known, without its spoilt start."""
        pieces = [trial.decode_repeated(later[0])] if repeated else []
        for payload in later:
            if sum(map(len, pieces)) < FUTURE_S * self.format.sample_rate:
                pieces.append(trial.decode(payload))
        return self._method.future_gain * np.concatenate(pieces)[self._method.spoilt_samples :]

    def _keep(self, audio: np.ndarray) -> None:
        most = round(_RECENT_S * self.format.sample_rate)
        self._recent = np.concatenate([self._recent, audio[-most:]])[-most:]
