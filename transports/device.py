"""Microphone and speaker. PortAudio is loaded on first use, and its callbacks only copy."""

import queue
import time
from collections import deque
from contextlib import ExitStack
from typing import Any

import numpy as np

from transports.errors import TransportError

# Audio held for the speaker's callbacks, which come in bursts. Less is sooner, but may run dry.
CUSHION_S = 0.06
_MAX_QUEUED_S = 0.4
_DEAD_AFTER_S, _MAX_HOLE_S = 3.0, 10


def _sounddevice() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise TransportError(
            f"mic and speaker need PortAudio ({error}); install it, on Debian as libportaudio2"
        ) from None
    return sounddevice


def _name_or_index(device: str | None) -> str | int | None:
    return int(device) if device is not None and device.isdecimal() else device


def find_device(kind: str, device: str | None = None) -> dict[str, Any]:
    """PortAudio's description of an "input" or "output" device, or an error that says why not."""
    sounddevice = _sounddevice()
    try:
        return sounddevice.query_devices(_name_or_index(device), kind)
    except (sounddevice.PortAudioError, ValueError):
        what = "sound card" if device is None else f"single device named {device!r}"
        raise TransportError(
            f"found no {what} for {kind}; list the devices with `python -m sounddevice`, "
            "or use a file"
        ) from None


class _Device(ExitStack):
    def __init__(self, kind: str, sample_rate: int, channels: int, device: str | None) -> None:
        super().__init__()
        find_device(kind, device)
        sounddevice = _sounddevice()
        self.sample_rate, self.channels = sample_rate, channels
        open_stream = sounddevice.InputStream if kind == "input" else sounddevice.OutputStream
        try:
            stream = open_stream(
                samplerate=sample_rate,
                channels=channels,
                device=_name_or_index(device),
                dtype="float32",
                blocksize=sample_rate // 100,
                latency=CUSHION_S,
                callback=self._copy,
            )
            self._stream = self.enter_context(stream)
        except sounddevice.PortAudioError as error:
            raise TransportError(
                f"cannot open the {kind} device at {sample_rate} Hz with {channels} channel(s) "
                f"({error}); choose another device"
            ) from None

    def _copy(self, block: np.ndarray, samples: int, times: Any, status: Any) -> None:
        raise NotImplementedError


class Microphone(_Device):
    """Blocking reads from an input device. Samples that were lost to an overflow are NaN."""

    def __init__(self, sample_rate: int, channels: int = 1, device: str | None = None) -> None:
        self._lost_samples = 0
        self._due_s: float | None = None  # of the next block, by the device's clock
        # Each block, with the number of samples that were lost before it.
        self._blocks: queue.Queue[tuple[int, np.ndarray]] = queue.Queue(round(_MAX_QUEUED_S * 100))
        self._rest = np.zeros((0, channels))
        super().__init__("input", sample_rate, channels, device)

    def _copy(self, block: np.ndarray, samples: int, times: Any, status: Any) -> None:
        taken_s = times.inputBufferAdcTime
        if status.input_overflow:
            # PortAudio does not say how much was lost, and not every host API keeps its clock.
            skipped_s = 0.0 if self._due_s is None else min(taken_s - self._due_s, _DEAD_AFTER_S)
            self._lost_samples += max(round(skipped_s * self.sample_rate), samples)
        self._due_s = taken_s + samples / self.sample_rate
        try:
            # After an underflow the block is PortAudio's own zeros.
            heard = np.full_like(block, np.nan) if status.input_underflow else block.copy()
            self._blocks.put_nowait((self._lost_samples, heard))
            self._lost_samples = 0
        except queue.Full:
            self._lost_samples += samples

    def read(self, samples: int) -> np.ndarray:
        """The next float64 (samples, channels)."""
        while len(self._rest) < samples:
            try:
                lost, block = self._blocks.get(timeout=_DEAD_AFTER_S)
            except queue.Empty:
                raise TransportError("the microphone stopped; check that it is connected") from None
            hole = np.full((min(lost, _MAX_HOLE_S * self.sample_rate), self.channels), np.nan)
            self._rest = np.concatenate([self._rest, hole, block])
        block, self._rest = self._rest[:samples], self._rest[samples:]
        return block


class Speaker(_Device):
    """Writes that never block. Sound starts once `CUSHION_S` is queued, also after running dry.

    The writer paces itself by `queued_s`. `underruns` counts the times that the queue or the
    device ran dry, and `overruns` the blocks dropped because it was full.
    """

    def __init__(self, sample_rate: int, channels: int = 1, device: str | None = None) -> None:
        self.underruns = self.overruns = 0
        self._blocks: deque[np.ndarray] = deque()
        # Each thread advances one counter alone, so neither needs a lock.
        self._written = self._played = 0
        self._playing = self._draining = False
        super().__init__("output", sample_rate, channels, device)
        self.callback(self._play_out)

    @property
    def queued_s(self) -> float:
        return (self._written - self._played) / self.sample_rate

    def write(self, audio: np.ndarray) -> None:
        """Queue float (samples,) or (samples, channels)."""
        if not self._stream.active:
            raise TransportError("the speaker stopped; check that it is connected")
        if self.queued_s > _MAX_QUEUED_S:
            self.overruns += 1
            return
        self._draining = False
        self._blocks.append(np.clip(audio, -1, 1).astype(np.float32).reshape(-1, self.channels))
        self._written += len(audio)

    def finish(self) -> None:
        """Say that no more comes for now: the rest plays, and its end is no underrun."""
        self._draining = True

    def _copy(self, block: np.ndarray, samples: int, times: Any, status: Any) -> None:
        self.underruns += self._playing and bool(status.output_underflow)
        self._playing = self._playing or self._draining or self.queued_s >= CUSHION_S
        done = 0
        while self._playing and done < samples and self._blocks:
            head = self._blocks.popleft()
            count = min(len(head), samples - done)
            block[done : done + count] = head[:count]
            if count < len(head):
                self._blocks.appendleft(head[count:])
            done += count
        block[done:] = 0
        self._played += done
        if self._playing and done < samples:
            self._playing = False
            self.underruns += not self._draining

    def _play_out(self) -> None:
        """Play what is queued, before the device is released."""
        self.finish()
        give_up_s = time.monotonic() + _DEAD_AFTER_S
        while self.queued_s > 0 and self._stream.active and time.monotonic() < give_up_s:
            time.sleep(0.01)
        time.sleep(2 * CUSHION_S)  # some host APIs drop their own buffer when stopped
