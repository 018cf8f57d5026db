"""The concealment in libopus's decoder, classic and deep."""

from functools import cache

import numpy as np

from plc.evaluate.case import Case, Trial, Unsupported, resample
from transports.codecs import libopus
from transports.codecs.libopus import RATES_HZ, Ctl, Decoder, Encoder, Libopus
from transports.packet import BadPacket

_FRAMES_MS = (20, 10, 5, 2.5)
# High enough that the scores measure the concealment more than the codec.
_BITS_A_CHANNEL_S = 64_000
_EXPECTED_LOSS_PERCENT = 20
DEEP_COMPLEXITY = 5


@cache
def has_deep_plc(library: Libopus) -> bool:
    """Whether asking for it changes a fill: builds without it accept the request too."""
    time_s = np.arange(16_000)[:, None] / 16_000
    vowel = (0.4 * (130 * time_s % 1) - 0.2).astype(np.float32)
    case = Case(vowel, 16_000, 320, np.isin(np.arange(50), (30, 31)), speech=True)
    try:
        deep, classic = (OpusPeer(library, case, deep=flag).run() for flag in (True, False))
    except BadPacket:  # an older build does not know the request
        return False
    return not np.array_equal(deep[case.missing()], classic[case.missing()])


class OpusPeer(Trial):
    """Encodes the clean clip beforehand, so that `step` is the decoder alone.

    Where Opus lacks the clip's rate or packet duration, the clip is resampled until a packet is
    a whole number of Opus frames, and back afterwards. The losses stay on the same audio.
    """

    def __init__(self, library: Libopus, case: Case, *, deep: bool) -> None:
        if case.channels > 2:
            raise Unsupported("libopus takes at most 2 channels")
        self.case, self._library, self._deep = case, library, deep
        self._rate = next((rate for rate in RATES_HZ if rate >= case.sample_rate), RATES_HZ[-1])
        self._frame_ms, frames = _framing(case.packet_ms)
        self._frame = round(self._frame_ms * self._rate / 1000)
        self._size = frames * self._frame
        self._lead_in, *coded = self._encode(resample(case.clean, case.packet_size, self._size))
        self.packets = [coded[i : i + frames] for i in range(0, len(coded), frames)]

    def start(self) -> None:
        complexity = DEEP_COMPLEXITY * self._deep
        self._decoder = Decoder(self._library, self._rate, self.case.channels, complexity)
        self.step([self._lead_in], lost=False)

    def step(self, packet: list[bytes], lost: bool) -> np.ndarray:
        frames = [self._decoder.decode(None if lost else frame, self._frame) for frame in packet]
        return frames[0] if len(frames) == 1 else np.concatenate(frames)

    def finish(self, played: np.ndarray) -> np.ndarray:
        return resample(played, self._size, self.case.packet_size)

    def _encode(self, audio: np.ndarray) -> list[bytes]:
        """One frame of lead-in, then frames that decode to `audio` with no delay."""
        channels, voice = self.case.channels, self.case.speech and self._frame_ms >= 10
        voice_mode = libopus.SILK if self._rate <= 16_000 else libopus.HYBRID
        wishes = {
            Ctl.BITRATE: _BITS_A_CHANNEL_S * channels,
            Ctl.INBAND_FEC: 0,
            Ctl.EXPECTED_LOSS: _EXPECTED_LOSS_PERCENT,
            Ctl.MODE: voice_mode if voice else libopus.CELT,
        }
        application = libopus.VOIP if voice else libopus.AUDIO
        encoder = Encoder(self._library, self._rate, channels, application, wishes)
        delay = encoder.delay_samples
        padded = np.pad(audio, ((self._frame, delay), (0, 0)))[delay:]
        return [encoder.encode(frame) for frame in padded.reshape(-1, self._frame, channels)]


def _framing(packet_ms: float) -> tuple[float, int]:
    """The longest Opus frame, and how many, that match a packet with a small change of speed."""
    for tolerance in (0.001, 0.2, 0.45):
        for frame_ms in _FRAMES_MS:
            frames = max(1, round(packet_ms / frame_ms))
            natural = frames == 1 or frame_ms >= 10
            if natural and abs(frames * frame_ms / packet_ms - 1) <= tolerance:
                return frame_ms, frames
    raise Unsupported(f"libopus has no frame near {packet_ms:.3g} ms")
