"""One tab of the lab. Its page asks for audio as it needs it, so nothing queues up here."""

import base64
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from plc.demo import page
from plc.demo.link import Link
from plc.demo.simulation import Conditions, Simulation
from plc.demo.sources import Excerpt, Source, read_excerpt
from plc.errors import InputError
from plc.relay.io.audio_input import MICROPHONE_FORMAT
from plc.stream.settings import Settings
from transports.errors import TransportError
from transports.files.traces import samples_in

VERSIONS = ("clean", "silence", "burg", "streamed")
LONGEST_S = 120.0  # of a file
_CONDITIONS = {"loss": (0, 1), "burst": (1, 1e6), "jitter_ms": (0, 2000), "delay_ms": (0, 1000)}
_RANGES = _CONDITIONS | {"packet_ms": (0.5, 201), "seconds": (0, 5)}
_EXPLAINED_EVERY_S = 0.15  # as dense loss would cost more to explain than to fill
_DROPPED_MS = 80  # the longest gap that is bridged whole, and so explained whole


class Tab:
    """The stream that one page plays."""

    def __init__(self, link: Link, start: Conditions, clip: Excerpt, trace: list[bool] | None):
        self._link, self._start, self._clip, self._trace = link, start, clip, trace
        self._spoken: np.ndarray | None = None  # the microphone's audio that is not yet sent
        self._begin(clip.looped())

    def open_clip(self, clip: Excerpt | None = None) -> page.Json:
        clip, self._spoken = clip or self._clip, None
        return self._begin(clip.looped()) | {"notes": " ".join(clip.notes)}

    def open_file(self, content: bytes) -> page.Json:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "upload")
            path.write_bytes(content)
            try:
                return self.open_clip(read_excerpt(path, LONGEST_S))
            except (InputError, TransportError) as error:
                raise InputError(str(error).replace(str(path), "The file")) from None

    def open_microphone(self) -> page.Json:
        self._spoken = np.zeros((0, 1), np.float32)
        notes = "Use headphones, or the speaker will feed the microphone."
        return self._begin(Source(*MICROPHONE_FORMAT[:2], self._read_spoken)) | {"notes": notes}

    def play(self, asked: page.Json) -> page.Json:
        """The next `seconds` under the controls in `asked`, or as far as its microphone reaches."""
        run, ours, cpu_s = self._run, self._run.ours["streamed"], dict(self._run.cpu_s)
        self._obey(asked)
        stop = run.samples + asked["seconds"] * run.source.sample_rate
        played, gaps = [], []
        while run.samples < stop if self._spoken is None else run.samples_due <= len(self._spoken):
            played.append(run.step())
            if played[-1].state == "here" and (gap := page.explained(ours, _EXPLAINED_EVERY_S)):
                gaps.append(gap)
        nothing = np.zeros((0, run.source.channels))
        audio = (np.concatenate([nothing, *(p.audio[key] for p in played)]) for key in VERSIONS)
        return {
            "packets": [(len(each.audio["clean"]), each.state, each.waiting) for each in played],
            "audio": [page.encoded(page.pcm(each)) for each in audio],
            "cpuS": [run.cpu_s.get(key, 0) - cpu_s.get(key, 0) for key in VERSIONS],
            "explained": gaps,
            "model": page.model(ours),
        }

    def _begin(self, source: Source) -> page.Json:
        flags = itertools.cycle(self._trace) if self._trace else None
        self._run = Simulation(self._link, source, self._start, VERSIONS, flags)
        return {"rate": source.sample_rate, "channels": source.channels, "url": self._link.url}

    def _obey(self, asked: page.Json) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= asked[name] <= high:
                raise InputError(f"{name} is {asked[name]}; give {low:g} to {high:g}")
        run, values = self._run, {name: asked[name] for name in _CONDITIONS}
        size = samples_in(asked["packet_ms"], run.source.sample_rate)
        run.ours["streamed"].retune(Settings(iterations=asked["iterations"], blend=asked["blend"]))
        run.change(replace(run.conditions, packet_size=size, **values))
        if asked.get("drop"):
            run.drop(_DROPPED_MS)
        if self._spoken is not None:
            spoken = np.frombuffer(base64.b64decode(asked["microphone"]), "<i2")
            self._spoken = np.concatenate([self._spoken, spoken[:, None] / np.float32(32768)])

    def _read_spoken(self, size: int) -> np.ndarray:
        assert self._spoken is not None
        block, self._spoken = self._spoken[:size], self._spoken[size:]
        return block
