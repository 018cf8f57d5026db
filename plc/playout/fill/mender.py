"""Makes stand-ins for the lost packets of a codec with state.

Filling the gap behind such a decoder gains little, because the loss also spoils the packets after
it. A fill that is encoded and fed to the decoder mends its state too. It takes three steps:

1. Find a state for the decoder after the hole, each codec in its own way.
2. Decode the next packet from that state: a usable future.
3. Fill the gap from both sides, and encode that.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from plc.playout.fill.ceiling import Ceiling, levels, turned_down
from plc.playout.fill.g722 import G722Method
from plc.playout.fill.history import History
from plc.playout.fill.method import Hole, Method
from plc.playout.fill.opus import OpusMethod
from plc.stream.engine import FUTURE_S, Engine
from plc.stream.settings import Settings
from transports.codecs import open_stateful
from transports.codecs.codec import StatefulCodec
from transports.packet import AudioFormat

# A decoder forgets its past, so only this much is decoded when a hole comes. Less is cheaper.
_PAST_S = 0.4
# What a guess, and the encoder of a stand-in, are given of the past.
_RECENT_S = 0.08
# A packet is a burst of noise if it is this loud, and this many times louder than the recent ones,
# and if it is either unlike what an encoder would write, or peaks where even clipped audio cannot.
_BURST_RMS, _BURST_RISE, _IMPOSSIBLE_PEAK = 0.03, 4.0, 2.5
# Stand-ins that play too loud are made again, a little under the ceiling. The last try may pass it
# by 1 dB, which does less harm than a hole.
_TOLERANCES, _UNDERSHOOT = (1.0, 1.0, 1.0, 1.12), 0.9
_METHODS: dict[str, Method] = {"g722": G722Method(), "opus": OpusMethod()}


def rms(audio: np.ndarray) -> float:
    return float(np.sqrt(np.mean(audio**2)))


def is_burst(codec: StatefulCodec, payload: bytes, audio: np.ndarray, recent_rms: float) -> bool:
    """Whether `audio` is what a damaged payload decodes to. `codec` has not decoded it yet."""
    if rms(audio) < max(_BURST_RMS, _BURST_RISE * recent_rms):
        return False
    method = _METHODS[codec.format.encoding]
    return np.abs(audio).max() >= _IMPOSSIBLE_PEAK or method.is_doubtful(codec, payload)


class Mending(NamedTuple):
    """The stand-ins for one hole. A decoder of our own may play `audio` in their place."""

    payloads: list[bytes]
    audio: np.ndarray
    adopted: StatefulCodec | None  # if so, it then adopts this one's state


class Mender:
    """A follower of a stream's payloads, which decodes them only when a hole comes.

    Lengths count samples at the rate of `form`.
    """

    def __init__(self, form: AudioFormat, settings: Settings | None) -> None:
        self._rate, self._settings = form.sample_rate, settings
        self.method = _METHODS[form.encoding]
        # Each payload, and whether the decoder takes only what it repeats.
        self._unseen = History[tuple[bytes, bool]](_PAST_S * form.sample_rate)
        self._last = b""
        self._listener: _Listener | None = None

    def hear(self, payload: bytes, samples: int, repeated: bool = False) -> None:
        """Take note of what the stream's decoder is given next."""
        self._unseen.add((payload, repeated), samples)
        self._last = payload

    def mend(
        self, sizes: Sequence[int], later: Sequence[bytes], repeated: bool, hurry: bool, ours: bool
    ) -> Mending | None:
        """Payloads of these `sizes`, to go before the `later` ones; None where they would harm.

        With `repeated`, the audio that the first later payload repeats comes between them.
        `ours` says that the stream's decoder is our own.
        """
        like = later[0] if later else self._last
        sizes_s = [size / self._rate for size in sizes]
        form = self.method.format_for(self._last, like, sizes_s) if self._last else None
        if form is None:
            return None
        if self._listener is None or self._listener.format != form:
            if not self._unseen.samples:  # the format has changed within one loss
                return None
            self._listener = _Listener(form, self._settings)
        self._listener.hear(self._unseen.take())
        own = [size * form.sample_rate // self._rate for size in sizes]
        return self._listener.mend(own, like, later, repeated, hurry, ours)


class _Listener:
    """A decoder in the state of the far end's, and an engine that has heard what it gave."""

    def __init__(self, form: AudioFormat, settings: Settings | None) -> None:
        self.format, self._method, self._settings = form, _METHODS[form.encoding], settings
        self._decoder, self._engine = open_stateful(form), Engine(*form[:2], settings)
        self._ceiling = Ceiling()
        self._recent = np.zeros((0, form.channels))
        self._ahead = self._recent  # what the engine has filled beyond the decoder's place
        self._last_true, self._made_samples = self._decoder, 0

    def hear(self, payloads: Sequence[tuple[bytes, bool]]) -> None:
        if not payloads:
            return
        decode, decode_repeated = self._decoder.decode, self._decoder.decode_repeated
        audio = np.concatenate(
            [decode_repeated(each) if repeated else decode(each) for each, repeated in payloads]
        )
        self._keep(audio)
        self._ceiling.hear(audio)
        self._engine.receive(audio[len(self._ahead) :])
        self._ahead = self._ahead[len(audio) :]
        self._last_true, self._made_samples = self._decoder, 0

    def mend(
        self,
        sizes: list[int],
        like: bytes,
        later: Sequence[bytes],
        repeated: bool,
        hurry: bool,
        ours: bool,
    ) -> Mending | None:
        method, decoder, gap = self._method, self._decoder, sum(sizes)
        hole = Hole(sizes, like, decoder, self._recent, self._last_true, self._made_samples + gap)
        alone = levels(decoder.copy().decode(like)).max() if later else 0.0
        future, aim, most = self._recent[:0], None, self._ceiling.level(alone)
        if later:
            aim, gain = method.after_hole(hole, later, partial(self._guess, hurry=hurry))
            future = gain * self._future(aim.copy(), later, repeated)
            if len(future) and is_burst(decoder, like, future, rms(self._recent)):
                return None
            if len(future) and (loudest := levels(future).max()) > most:
                future *= most / loudest
                method.turn_down(aim, most / loudest)
        # A fill runs up to the future's unspoilt part, and with it as far as the encoder looks.
        beyond = method.spoilt_samples if len(future) else method.delay_samples
        samples = max(gap + beyond - len(self._ahead), 0)
        fill = np.concatenate([self._ahead, self._engine.conceal(samples, future, hurry=hurry)])
        self._ahead = fill
        audio = np.concatenate([fill, future, np.zeros_like(fill)])[: gap + method.delay_samples]
        following = like if later and not repeated else None
        return self._guarded(hole, audio, aim, following, most, ours)

    def _guarded(
        self,
        hole: Hole,
        audio: np.ndarray,
        aim: StatefulCodec | None,
        following: bytes | None,
        most: float,
        ours: bool,
    ) -> Mending | None:
        """Stand-ins for `audio`, turned down until neither they nor `following` pass `most`."""
        method, gap = self._method, sum(hole.sizes)
        for tolerance in _TOLERANCES:
            payloads, mended = method.stand_ins(hole, audio, aim), hole.decoder.copy()
            heard = np.concatenate([mended.decode(payload) for payload in payloads])
            is_adopted = ours and aim is not None and method.adopt(mended, aim)
            played = levels(heard)
            after = levels(mended.copy().decode(following)).max() if following else played[-1]
            if max(played.max(), after) <= tolerance * most:
                self._decoder, self._made_samples = mended, hole.lost_samples
                self._ahead = self._ahead[gap:]
                self._keep(heard)
                return Mending(payloads, audio[:gap], aim if is_adopted else None)
            gains = _UNDERSHOOT * most / np.append(played, after).clip(_UNDERSHOOT * most)
            audio = turned_down(audio, gap, gains)
            if aim is not None:
                method.turn_down(aim, gains[-1])
        return None

    def _guess(self, samples: int, hurry: bool) -> np.ndarray:
        guesser = Engine(*self.format[:2], self._settings)
        guesser.receive(self._recent)
        return guesser.conceal(samples, guesser.nothing, hurry=hurry)

    def _future(self, trial: StatefulCodec, later: Sequence[bytes], repeated: bool) -> np.ndarray:
        """The audio after the gap as well as it can be known, without its spoilt start."""
        pieces = [trial.decode_repeated(later[0])] if repeated else []
        for payload in later:
            if sum(map(len, pieces)) < FUTURE_S * self.format.sample_rate:
                pieces.append(trial.decode(payload))
        return np.concatenate(pieces)[self._method.spoilt_samples :]

    def _keep(self, audio: np.ndarray) -> None:
        most = round(_RECENT_S * self.format.sample_rate)
        self._recent = np.concatenate([self._recent, audio[-most:]])[-most:]
