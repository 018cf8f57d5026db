"""Pipecat's telephony serializers, with the caller's lost audio filled.

Each has the name and the arguments of the one that it extends, so only the import changes.
"""

import asyncio
import base64
import json
from typing import Any

import numpy as np
from pipecat.frames.frames import Frame, InputAudioRawFrame
from pipecat.serializers import exotel, plivo, telnyx, twilio
from pipecat.serializers.base_serializer import FrameSerializer

import plc
from plc.integrations import to_int16

# Timestamps are believed after this many steps of exactly one chunk. Fewer would find the first
# loss sooner, and take more stalls of a wall clock for losses.
_STEADY_STEPS = 2
_ROUNDING_MS = 1


class _Placer:
    """Gives each chunk its position in samples.

    A provider numbers the chunks that it sends, so what it never got shows only in the timestamps.
    Where those do not move in whole chunks, they are no sample clock, and the numbers decide.
    """

    def __init__(self, rate: int) -> None:
        self._rate, self._position, self._samples, self._steady_steps = rate, 0, 0, 0
        self._number: int | None = None
        self._time_ms: int | None = None

    def place(self, number: int | None, time_ms: int | None, samples: int) -> int:
        numbered = None if number is None or self._number is None else number - self._number
        self._position += (self._timed_step(time_ms) or numbered or 1) * self._samples
        self._number, self._time_ms, self._samples = number, time_ms, samples
        return self._position

    def _timed_step(self, time_ms: int | None) -> int | None:
        if time_ms is None or self._time_ms is None:
            return None
        chunk_ms, step_ms = 1000 * self._samples / self._rate, time_ms - self._time_ms
        chunks = round(step_ms / chunk_ms)
        is_whole = chunks and abs(step_ms - chunks * chunk_ms) <= _ROUNDING_MS
        self._steady_steps = self._steady_steps + (chunks == 1) if is_whole else 0
        return chunks if self._steady_steps >= _STEADY_STEPS else None


def _integer(field: Any) -> int | None:
    """Providers send numbers as JSON strings or as JSON numbers."""
    text = str(field)
    return int(text) if text.isdecimal() and len(text) < 20 else None


class _Concealing(FrameSerializer):
    """The part of a serializer that takes media messages through an `Assembler`."""

    _wait_ms = 0  # most providers send in order
    _has_sample_clock = True
    _assembler: plc.Assembler | None = None
    _params: Any
    _input_resampler: Any
    _sample_rate: int

    @property
    def stats(self) -> Any:
        """The `Assembler.stats` of the caller's audio, or None before the pipeline starts."""
        return self._assembler.stats if self._assembler else None

    def _line_format(self) -> tuple[int, str]:
        """The sample rate and the encoding of the caller's audio."""
        raise NotImplementedError

    async def setup(self, setup: Any) -> None:
        await super().setup(setup)
        rate, _ = self._line_format()
        made = await asyncio.to_thread(plc.Assembler, rate, wait_ms=self._wait_ms)
        if self._assembler is None:  # a transport's input and its output both set us up
            self._assembler, self._placer = made, _Placer(rate)

    async def deserialize(self, data: str | bytes) -> Frame | None:
        try:
            message = json.loads(data)
            event, media = message["event"], message.get("media", {})
            payload = base64.b64decode(media.get("payload", ""))
        except (ValueError, TypeError, KeyError, AttributeError):
            return None  # if it held audio, the next message shows the hole
        is_caller = event == "media" and payload and media.get("track") != "outbound"
        if self._assembler and is_caller:
            audio = await asyncio.to_thread(self._push, self._assembler, media, payload)
        elif self._assembler and event == "stop":
            audio = await asyncio.to_thread(self._assembler.flush)
        else:
            return await super().deserialize(data)  # type: ignore[safe-super, unused-ignore]
        if not len(audio):
            return None
        pcm = await self._input_resampler.resample(
            to_int16(audio).tobytes(), self._line_format()[0], self._sample_rate
        )
        return InputAudioRawFrame(pcm, self._sample_rate, num_channels=1) if pcm else None

    def _push(self, assembler: plc.Assembler, media: dict[str, Any], payload: bytes) -> np.ndarray:
        rate, encoding = self._line_format()
        width = 2 if encoding == "s16le" else 1
        if len(payload) % width:
            return np.zeros(0)
        time_ms = _integer(media.get("timestamp")) if self._has_sample_clock else None
        position = self._placer.place(_integer(media.get("chunk")), time_ms, len(payload) // width)
        pieces = []
        for at in range(0, len(payload) // width, rate):  # a packet holds a second at most
            part = payload[at * width : (at + rate) * width]
            pieces.append(assembler.push(plc.Packet(None, position + at, part, encoding=encoding)))
        return np.concatenate(pieces)


class TwilioFrameSerializer(_Concealing, twilio.TwilioFrameSerializer):
    """Pipecat's serializer for Twilio, with lost audio filled."""

    def _line_format(self) -> tuple[int, str]:
        return self._params.twilio_sample_rate, "pcmu"


class TelnyxFrameSerializer(_Concealing, telnyx.TelnyxFrameSerializer):
    """Pipecat's serializer for Telnyx, with chunks put in order and lost audio filled."""

    _wait_ms = 60  # Telnyx promises no order

    def _line_format(self) -> tuple[int, str]:
        return self._params.telnyx_sample_rate, self._params.outbound_encoding.lower()


class PlivoFrameSerializer(_Concealing, plivo.PlivoFrameSerializer):
    """Pipecat's serializer for Plivo, with missing chunks filled."""

    _has_sample_clock = False  # its timestamps are the time of day

    def _line_format(self) -> tuple[int, str]:
        return self._params.plivo_sample_rate, "pcmu"


class ExotelFrameSerializer(_Concealing, exotel.ExotelFrameSerializer):
    """Pipecat's serializer for Exotel, with lost audio filled."""

    def _line_format(self) -> tuple[int, str]:
        return self._params.exotel_sample_rate, "s16le"
