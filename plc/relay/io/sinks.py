"""Where a call's audio goes, other than into packets: a file, a pipe or the speaker."""

import itertools
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from plc.playout.track import Block
from plc.relay.config import STREAM_FIELD, RelayConfig
from plc.relay.report.ledger import stream_name
from transports.codecs import pcm
from transports.device import CUSHION_S, Speaker
from transports.files.audio import AudioWriter
from transports.packet import AudioFormat, Message

# A block is late once a listener with one block of buffer, or this much, would have run dry.
MIN_SLACK_S = 0.01
_FILE_SLACK_S = 0.25
_SUBTYPES = {"s24le": "PCM_24", "s24be": "PCM_24", "s32le": "PCM_32", "f32le": "FLOAT"}
_SUBTYPES |= {"f64le": "DOUBLE"}
_G711_SUBTYPES: dict[str | None, str] = {"pcmu": "ULAW", "pcma": "ALAW"}
# A WAV file cannot pass 4 GiB, so a long recording goes on in the next file.
MAX_FILE_BYTES = 4_000_000_000
# The speaker's queue may stray this far before our pace leans, by `_LEAN`, towards the card's.
_QUEUE_BAND_S, _LEAN = 0.02, 0.004


class Sink:
    """One call's output. Its streams come one after another, each from `begin` to `end`."""

    slack_s = MIN_SLACK_S
    pace = 1.0  # the time that a second of audio takes on our clock

    def begin(self, first: Message) -> None:
        pass

    def block_samples(self, wanted: int) -> int:
        return wanted

    def write(self, block: Block, due_s: float) -> None:
        raise NotImplementedError

    def event(self, message: Message, now_s: float) -> None:
        """Pass on a telephone event, where that can be done."""

    def end(self) -> None:
        pass

    def close(self) -> None:
        pass


class FileSink(Sink):
    """A file is made for the first audio. Another rate or channel count starts the next one."""

    slack_s = _FILE_SLACK_S

    def __init__(self, config: RelayConfig, since_s: float, notify: Callable[[str], None]) -> None:
        self._config, self._since_s, self._notify = config, since_s, notify
        self._writer: AudioWriter | None = None
        self._opened: tuple[str, int, int] | None = None
        self._most_samples, self._failed = 0, False

    def begin(self, first: Message) -> None:
        self._name = self._config.sink.text.replace(
            STREAM_FIELD, stream_name(first.packet.stream_id)
        )
        self._format = first.format

    def write(self, block: Block, due_s: float) -> None:
        if self._failed:  # what is left must not take the place of a whole file
            return
        try:
            self._open_writer().write(block.audio)
        except BaseException as error:
            writer, self._writer, self._failed = self._writer, None, True
            if writer is not None:
                writer.__exit__(type(error), error, None)
            raise

    def _open_writer(self) -> AudioWriter:
        rate, channels, encoding = self._format
        same = self._opened == (self._name, rate, channels)
        if self._writer is not None and same and self._writer.samples < self._most_samples:
            return self._writer
        self.close()
        codec = self._config.codec
        subtype = _G711_SUBTYPES.get(codec) or _SUBTYPES.get(codec or encoding, "PCM_16")
        self._most_samples = MAX_FILE_BYTES // (
            channels * max(pcm.SAMPLE_BYTES[codec or encoding], 2)
        )
        self._writer = AudioWriter(self._unused_path(), rate, channels, subtype)
        self._opened = (self._name, rate, channels)
        return self._writer

    def _unused_path(self) -> Path:
        """The name, or name.2 and so on if this run has already written a file of that name."""
        first = Path(self._name)
        numbered = (first.with_suffix(f".{count}{first.suffix}") for count in itertools.count(2))
        if self._opened is None and not self._config.multi:
            return first
        path = next(
            path
            for path in itertools.chain([first], numbered)
            if not (path.is_file() and os.path.getmtime(path) >= self._since_s)
        )
        if path != first:
            self._notify(f"{first} is complete; the audio that follows goes to {path}")
        return path

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.close()


class BareSink(Sink):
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
            self._send(pcm.encode(block.audio, self._encoding))
            return
        self._dropped["unsent"] += 1
        if not self._told:
            self._told = True
            self._notify(f"a stream in {self._incoming} cannot join {self._format}; it is left out")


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
        self._level_s += (speaker.queued_s - self._level_s) * len(block.audio) / speaker.sample_rate
        surplus_s = self._level_s - CUSHION_S
        self.pace = 1 + _LEAN * max(-1, min(int(surplus_s / _QUEUE_BAND_S), 10))

    def end(self) -> None:
        if self._speaker is not None:
            self._speaker.finish()

    def close(self) -> None:
        speaker, self._speaker = self._speaker, None
        if speaker is not None:
            speaker.close()
