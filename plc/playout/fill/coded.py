"""Fills the holes of a stream whose decoder has state."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from plc.playout.block import Block, BlockQueue
from plc.playout.fill.filler import Filler, Later
from plc.playout.fill.mender import Mender, is_burst, rms
from plc.playout.stats import ReceiverStats
from plc.stream.settings import Settings
from transports.codecs import open_stateful
from transports.codecs.codec import StatefulCodec
from transports.packet import AudioFormat, Message

# A longer hole is filled blind until this much of it is left.
_LONGEST_HOLE_S = 0.12
# A burst is judged against the loudest of so many packets, once there are a few.
_REMEMBERED_LEVELS, _FEWEST_LEVELS = 25, 3
# More bursts in a row than this are a loud onset, and not damage.
_MAX_BURSTS = 2


class CodedFiller(Filler):
    """The filler of G.722 and Opus, where every block, filled or not, comes out of the decoder."""

    codec: StatefulCodec

    def __init__(self, form: AudioFormat, settings: Settings | None, stats: ReceiverStats) -> None:
        super().__init__(open_stateful(form), stats)
        self._mender = Mender(form, settings)
        self._made_ahead = BlockQueue()  # a hole is mended whole, but may be asked for in parts
        self._packet_samples = self.codec.fit(form.sample_rate // 50)
        self._levels: deque[float] = deque(maxlen=_REMEMBERED_LEVELS)
        self._bursts = self._mended = self._hurried = 0

    def hear(self, message: Message) -> None:
        self._mender.hear(message.payload or b"", message.samples)

    def objection(self, after: Message) -> str | None:
        """The sender's own copy beats any fill."""
        return "fec" if self.codec.repeated_samples(after.payload or b"") else None

    def stand_ins(self, sizes: Sequence[int], later: Later, hurry: bool = False) -> list[bytes]:
        mending = self._mender.mend(
            sizes, _unbroken(later), repeated=False, hurry=hurry, ours=False
        )
        return mending.payloads if mending else []

    def pass_over(self, samples: int, after: Message) -> None:
        repeated = min(self.codec.repeated_samples(after.payload), samples) if after.payload else 0
        left = min(samples - repeated, round(_LONGEST_HOLE_S * self._rate))
        if left and (payload := self.codec.lost_payload(left, after.payload)):
            self._mender.hear(payload, self.codec.samples(payload))
        if repeated and after.payload:
            self._mender.hear(after.payload, repeated, repeated=True)

    def play(self, message: Message, skipped: int, hurry: bool) -> Block:
        if message.silence:
            return self._hush(message.samples - skipped, None)
        self._made_ahead = BlockQueue()
        payload, before = message.payload or b"", self.codec.copy()
        block = self._decoded(payload, message.concealed)
        is_judged = len(self._levels) >= _FEWEST_LEVELS and self._bursts < _MAX_BURSTS
        if is_judged and is_burst(before, payload, block.audio, max(self._levels)):
            self.codec = before
            self._bursts += 1
            self._stats.packets_discarded += 1
            block = self.fill(message.samples - skipped, (), hurry)
            self.settle()
            return block
        self.hear(message)
        self._levels.append(rms(block.audio))
        self._bursts, self._packet_samples, self._gap_is_counted = 0, message.samples, False
        return block.part(skipped, block.samples) if skipped else block

    def fill(self, samples: int, later: Later, hurry: bool = False) -> Block:
        made = self._made_ahead
        hole = samples - made.samples + later[0][0] if later else 0
        if made.samples < samples and 0 < hole <= _LONGEST_HOLE_S * self._rate:
            self._bridge(hole, _unbroken(later), hurry)
        while made.samples < samples:
            self._make_blind(samples - made.samples, hurry)
        self.unsettled_samples += samples
        return made.take(samples)

    def quiet(self, samples: int, noise_dbov: float | None) -> Block:
        """A decoder that conceals by itself also makes its sender's comfort noise."""
        if noise_dbov is not None or self.codec.lost_payload(samples) is None:
            return self._hush(samples, noise_dbov)
        while self._made_ahead.samples < samples:
            self._make_blind(samples - self._made_ahead.samples, False)
        block = self._made_ahead.take(samples)
        block.concealed = False
        return block

    def _fills_so_far(self) -> tuple[int, int]:
        return self._mended, self._hurried

    def _bridge(self, hole: int, later: list[bytes], hurry: bool) -> None:
        repeated = self.codec.repeated_samples(later[0])
        repeated = repeated if repeated <= hole else 0
        sizes, left = [], hole - repeated
        while left >= (size := self.codec.fit(min(left, self._packet_samples))):
            sizes.append(size)
            left -= size
        if not (sizes and self._mend(sizes, later, bool(repeated), hurry)):
            for size in sizes:
                self._make_blind(size, hurry)
        if repeated:
            self._mender.hear(later[0], repeated, repeated=True)
            self._made_ahead.add(self._made(self.codec.decode_repeated(later[0]), True))

    def _make_blind(self, samples: int, hurry: bool) -> None:
        """Without a future, a decoder's own concealment is as good as ours, and fades by itself."""
        size = self.codec.fit(samples)
        if payload := self.codec.lost_payload(size):
            self._mender.hear(payload, size)
            self._made_ahead.add(self._decoded(payload, True))
        elif not self._mend([size], (), False, hurry):
            self._made_ahead.add(self._made(np.zeros((size, self._channels)), True))

    def _mend(self, sizes: list[int], later: Sequence[bytes], repeated: bool, hurry: bool) -> bool:
        if (mending := self._mender.mend(sizes, later, repeated, hurry, ours=True)) is None:
            return False
        blocks = [self._decoded(payload, True) for payload in mending.payloads]
        _, fill, adopted = mending
        if adopted:
            self._mender.method.adopt(self.codec, adopted)
        for block in blocks:
            if adopted:  # the fill itself is then played, without the noise of steering
                own, fill = fill[: block.samples], fill[block.samples :]
                block = self._last = Block(len(own), block.payload, self.codec, True, own)
            self._made_ahead.add(block)
        self._mended += not hurry
        self._hurried += hurry
        return True

    def _decoded(self, payload: bytes, concealed: bool) -> Block:
        audio = self.codec.decode(payload)
        self._last = Block(len(audio), payload, self.codec, concealed, audio)
        return self._last


def _unbroken(later: Later) -> list[bytes]:
    """The payloads up to the next hole, after which the decoder's state is wrong again."""
    payloads, end = [], later[0][0] if later else 0
    for at, message in later:
        if at != end or not message.payload:
            break
        payloads.append(message.payload)
        end = at + message.samples
    return payloads
