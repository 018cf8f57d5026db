"""Payloads to samples and back."""

from collections.abc import Callable

from transports.codecs.codec import Codec
from transports.codecs.pcm import SAMPLE_BYTES, Pcm
from transports.packet import AudioFormat

_CODECS: dict[str, Callable[[AudioFormat], Codec]] = dict.fromkeys(SAMPLE_BYTES, Pcm)
ENCODINGS = tuple(_CODECS)


def open_codec(form: AudioFormat) -> Codec:
    """A codec with a state of its own, for one stream."""
    return _CODECS[form.encoding](form)
