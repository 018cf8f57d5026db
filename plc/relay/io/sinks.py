"""What every sink does, and the two that take bare samples: a pipe and the speaker."""

from collections import Counter
from collections.abc import Callable

from plc.playout.block import Block
from transports.device import CUSHION_S, Speaker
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
    """

    paced = True
    patient = False  # nobody waits for its audio, which may therefore come seldom and in bulk
    passes_payloads = False  # those of a codec with state, which must therefore not be joined
    slack_s = MIN_SLACK_S
    pace = 1.0  # the time that a second of audio takes on our clock
    caller: Address | None = None  # where the stream that plays now comes from

    def begin(self, first: Message) -> None:
        pass

    def block_samples(self, wanted: int) -> int:
        return wanted

    def write(self, block: Block, due_s: float) -> None:
        raise NotImplementedError

    def write_all(self, block: Block, size: int, due_s: float) -> None:
        """Write `block` in pieces of at most `size` samples."""
        for start in range(0, block.samples, size):
            self.write(block if block.samples <= size else block.part(start, start + size), due_s)

    def event(self, message: Message, now_s: float) -> None:
        """Pass on a telephone event, where that can be done."""

    def end(self, expired: bool) -> None:
        """`expired` says that the sender fell silent, and did not say that it stops."""

    def close(self) -> None:
        pass


class RawSink(Sink):
    """PCM with no header. Its reader cannot learn of a new format, so such a stream is dropped."""

    def __init__(
        self,
        send: Callable[[bytes], None],
        encoding: str,
        dropped: Counter[str],
        notify: Callable[[str], None],
    ) -> None:
        self._send, self._encoding = send, encoding
        self._dropped, self._notify = dropped, notify
        self._format: AudioFormat | None = None

    def begin(self, first: Message) -> None:
        self._incoming, self._told = first.format, False

    def write(self, block: Block, due_s: float) -> None:
        if self._format is None:
            self._format = self._incoming._replace(encoding=self._encoding)
            self._notify(f"the output is {self._format}")
        if self._format.plays_like(self._incoming):
            self._send(block.as_pcm(self._encoding))
            return
        self._dropped["unsent"] += 1
        if not self._told:
            self._told = True
            self._notify(
                f"a stream in {self._incoming} cannot join {self._format}, and is left out; "
                "give --to-rate and --to-channels to convert every stream"
            )


class SpeakerSink(Sink):
    slack_s = CUSHION_S / 2

    def __init__(self, device: str | None, dropped: Counter[str]) -> None:
        self._device, self._dropped = device, dropped
        self._speaker: Speaker | None = None

    def begin(self, first: Message) -> None:
        speaker, wanted = self._speaker, first.format[:2]
        if speaker is None or (speaker.sample_rate, speaker.channels) != wanted:
            self.close()
            self._speaker = Speaker(*wanted, self._device)
        self._level_s = CUSHION_S

    def write(self, block: Block, due_s: float) -> None:
        speaker = self._speaker
        assert speaker is not None
        speaker.write(block.audio)
        self._dropped["speaker_underruns"] += speaker.underruns
        self._dropped["unsent"] += speaker.overruns
        speaker.underruns = speaker.overruns = 0
        # The card's clock is not ours. Following it turns the difference into drift, which the
        # playout absorbs with splices.
        self._level_s += (speaker.queued_s - self._level_s) * block.samples / speaker.sample_rate
        surplus_s = self._level_s - CUSHION_S
        self.pace = 1 + _LEAN * max(-1, min(int(surplus_s / _QUEUE_BAND_S), 10))

    def end(self, expired: bool) -> None:
        if self._speaker is not None:
            self._speaker.finish()

    def close(self) -> None:
        speaker, self._speaker = self._speaker, None
        if speaker is not None:
            speaker.close()
