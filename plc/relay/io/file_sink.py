"""A call's audio as files."""

from pathlib import Path

from plc.playout.block import Block
from plc.relay.config import STREAM_FIELD
from plc.relay.io.sinks import UNPACED_SLACK_S, Sink
from plc.relay.shared import Shared
from plc.service.ledger import stream_name, stream_title
from transports.codecs import pcm
from transports.endpoint import Endpoint
from transports.files.recording import Recording
from transports.packet import Message

_SUBTYPES = {"s24le": "PCM_24", "s24be": "PCM_24", "s32le": "PCM_32", "f32le": "FLOAT"}
_SUBTYPES |= {"f64le": "DOUBLE"}
_G711_SUBTYPES: dict[str | None, str] = {"pcmu": "ULAW", "pcma": "ALAW"}
# A WAV file cannot pass 4 GiB, so a long recording goes on in the next file.
MAX_FILE_BYTES = 4_000_000_000


class FileSink(Sink):
    """A file is made for the first audio. Another rate or channel count starts the next one."""

    patient, slack_s = True, UNPACED_SLACK_S

    def __init__(self, shared: Shared, to: Endpoint) -> None:
        super().__init__(shared, to)
        self._recording: Recording | None = None
        self._opened: tuple[str, int, int] | None = None
        self._writer_of_last: Message | None = None  # the first message of the stream in the file
        self._room = 0  # in samples
        self._expired = False

    def _write(self, block: Block, due_s: float) -> None:
        audio = block.audio
        while len(audio):
            recording = self._open()
            part, audio = audio[: self._room], audio[self._room :]
            self._room -= len(part)
            recording.write(part)

    def end(self, expired: bool) -> None:
        super().end(expired)
        self._expired = expired

    def close(self) -> None:
        recording, self._recording = self._recording, None
        if recording is not None:
            recording.close()

    def _open(self) -> Recording:
        first, before = self._first, self._writer_of_last
        pattern, codec = self._to.text, self._shared.config.codec_for(self._to)
        name = pattern.replace(STREAM_FIELD, stream_name(first.stream_id))
        rate, channels, encoding = self._format
        goes_on = self._room and self._opened == (name, rate, channels)
        if self._recording is not None and before is not None and goes_on and before is not first:
            # Joined to its earlier part, a stream that comes back would lose the time between.
            if (before.stream_id, before.call) == (first.stream_id, first.call):
                goes_on = not self._expired
            else:
                self._shared.notify(
                    f"{stream_title(first)} follows another stream in {self._recording.path}; to "
                    f"keep them apart, give --multi and put {STREAM_FIELD} in the name"
                )
        self._writer_of_last = first
        if self._recording is not None and goes_on:
            return self._recording
        self.close()
        encoding = codec or encoding
        subtype = _G711_SUBTYPES.get(codec) or _SUBTYPES.get(encoding, "PCM_16")
        self._room = MAX_FILE_BYTES // (channels * max(pcm.SAMPLE_BYTES.get(encoding, 2), 2))
        # The one name that the user gave in full is theirs to replace.
        replaces = self._opened is None and STREAM_FIELD not in pattern
        self._recording = recording = Recording(
            Path(name), stream_name(first.stream_id), rate, channels, subtype, replaces
        )
        self._opened = (name, rate, channels)
        if recording.path != Path(name):
            self._shared.notify(
                f"{name} is taken, so {stream_title(first)} goes to {recording.path}"
            )
        return recording
