"""What every sink does, and the two that take bare samples: a pipe and the speaker."""

from collections.abc import Callable

from plc.playout.block import Block
from plc.relay.io.conversion import Converter
from plc.relay.shared import Shared
from transports.device import CUSHION_S, Speaker
from transports.endpoint import Endpoint
from transports.packet import Address, AudioFormat, Message

# A block is late once a listener with one block of buffer, or this much, would have run dry.
MIN_SLACK_S = 0.01
# With no pace there is no listener to run dry, and only a relay that is far behind is late.
UNPACED_SLACK_S = 0.25
# The speaker's queue may stray this far before our pace leans, by `_LEAN`, towards the card's.
_QUEUE_BAND_S, _LEAN = 0.02, 0.004


class Sink:
    """One call's output. Its streams come one after another, each from `begin` to `end`.

    A `paced` sink gets audio at a steady rate. Any other gets it as soon as it is settled.
    Each kind of sink has its own `_write`, whose audio has the rate and channels of `_format`.
    """

    patient = False  # nobody waits for its audio, which may therefore come seldom and in bulk
    passes_payloads = False  # those of a codec with state, which must therefore not be joined
    slack_s = MIN_SLACK_S
    pace = 1.0  # the time that a second of audio takes on our clock
    caller: Address | None = None  # where the stream that plays now comes from

    def __init__(self, shared: Shared, to: Endpoint) -> None:
        self._shared, self._to = shared, to
        self.paced = shared.config.is_paced(to)
        if not self.paced:
            self.slack_s = UNPACED_SLACK_S

    def begin(self, first: Message) -> None:
        self._first, self._format = first, self._shared.config.converted(first.format, self._to)
        self._converter = Converter(first.format, self._format)
        self._size = 0  # of the blocks that go out, once it is chosen
        self._last_converted: tuple[Block, float] | None = None

    def choose_size(self, wanted: int) -> int:
        """Send blocks as near to `wanted` of the stream's samples as can be, and say how many."""
        ratio = self._converter.ratio
        self._size = self._fit(max(round(wanted * ratio), 1))
        return max(round(self._size / ratio), 1)

    def write(self, block: Block, due_s: float) -> None:
        if self._format != self._first.format:
            self._last_converted = block, due_s
            audio = self._converter.feed(block.audio, self._size if self.paced else 1)
            block = block.with_audio(audio)
        self._write_in_parts(block, due_s)

    def event(self, message: Message, now_s: float) -> None:
        """Pass on a telephone event, where that can be done."""

    def end(self, expired: bool) -> None:
        """`expired` says that the sender fell silent, and did not say that it stops."""
        if self._last_converted is not None:
            block, due_s = self._last_converted
            self._write_in_parts(block.with_audio(self._converter.finish()), due_s)

    def close(self) -> None:
        pass

    def _fit(self, samples: int) -> int:
        return samples

    def _write_in_parts(self, block: Block, due_s: float) -> None:
        if 0 < self._size < block.samples:
            for start in range(0, block.samples, self._size):
                self._write(block.part(start, start + self._size), due_s)
        elif block.samples:
            self._write(block, due_s)

    def _write(self, block: Block, due_s: float) -> None:
        raise NotImplementedError


class RawSink(Sink):
    """PCM with no header. Its reader cannot learn of a new format, so such a stream is dropped."""

    def __init__(self, shared: Shared, to: Endpoint, send: Callable[[bytes], None]) -> None:
        super().__init__(shared, to)
        self._send = send
        self._settled: AudioFormat | None = None

    def _write(self, block: Block, due_s: float) -> None:
        shared, form = self._shared, self._format
        if self._settled is None:
            self._settled = form._replace(encoding=shared.config.to_raw or "s16le")
            shared.notify(f"the output is {self._settled}")
        if form[:2] == self._settled[:2]:
            self._send(block.as_pcm(self._settled.encoding))
            return
        shared.dropped["unsent"] += 1
        shared.notify_once(
            f"a stream in {form} cannot join {self._settled}, and is left out; "
            "give --to-rate and --to-channels to convert every stream"
        )


class SpeakerSink(Sink):
    slack_s = CUSHION_S / 2
    _speaker: Speaker | None = None

    def begin(self, first: Message) -> None:
        super().begin(first)
        speaker, wanted = self._speaker, self._format[:2]
        if speaker is None or (speaker.sample_rate, speaker.channels) != wanted:
            self.close()
            self._speaker = Speaker(*wanted, self._shared.config.device)
        self._level_s = CUSHION_S

    def _write(self, block: Block, due_s: float) -> None:
        speaker = self._speaker
        assert speaker is not None
        speaker.write(block.audio)
        self._shared.dropped["speaker_underruns"] += speaker.underruns
        self._shared.dropped["unsent"] += speaker.overruns
        speaker.underruns = speaker.overruns = 0
        # The card's clock is not ours. Following it turns the difference into drift, which the
        # playout absorbs with splices.
        self._level_s += (speaker.queued_s - self._level_s) * block.samples / speaker.sample_rate
        surplus_s = self._level_s - CUSHION_S
        self.pace = 1 + _LEAN * max(-1, min(int(surplus_s / _QUEUE_BAND_S), 10))

    def end(self, expired: bool) -> None:
        super().end(expired)
        if self._speaker is not None:
            self._speaker.finish()

    def close(self) -> None:
        speaker, self._speaker = self._speaker, None
        if speaker is not None:
            speaker.close()
