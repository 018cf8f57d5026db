"""Payloads to samples and back."""

from collections.abc import Callable

from transports.codecs.codec import Codec, StatefulCodec
from transports.codecs.g722 import G722
from transports.codecs.opus import Opus
from transports.codecs.pcm import SAMPLE_BYTES, Pcm
from transports.packet import AudioFormat

_STATEFUL: dict[str, Callable[[AudioFormat], StatefulCodec]] = {"g722": G722, "opus": Opus}
ENCODINGS = (*SAMPLE_BYTES, *_STATEFUL)


def open_codec(form: AudioFormat) -> Codec:
    """A codec with a state of its own, for one stream."""
    return open_stateful(form) if form.has_state else Pcm(form)


def open_stateful(form: AudioFormat) -> StatefulCodec:
    return _STATEFUL[form.encoding](form)
