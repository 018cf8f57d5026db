"""PCM with no header, as pipes, ffmpeg and GNU Radio carry it."""

from transports.codecs import pcm
from transports.packet import AudioFormat


class Unpacker:
    """Turns bytes, cut anywhere, into whole samples."""

    def __init__(self, form: AudioFormat) -> None:
        self._rest = b""
        self.sample_bytes = form.channels * pcm.SAMPLE_BYTES[form.encoding]

    def feed(self, data: bytes) -> bytes:
        data = self._rest + data
        whole = len(data) - len(data) % self.sample_bytes
        self._rest = data[whole:]
        return data[:whole]

    def restart(self) -> None:
        """Forget a part of a sample, which would shift every byte of the next sender."""
        self._rest = b""
