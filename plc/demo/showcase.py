"""`plc demo` from its clip to its folder: the audio files, the page and the summary."""

import html
import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from plc.demo import page
from plc.demo.link import Link
from plc.demo.simulation import Conditions, Simulation
from plc.demo.sources import Excerpt
from plc.demo.versions import CAPTIONS
from plc.evaluate import metrics
from plc.evaluate.case import Case
from plc.model.frames import runs
from transports.files.atomic import write_text
from transports.files.writer import AudioWriter

PAGE = "demo.html"
AUDIO_FILES = {"clean": "clean.wav", "silence": "lossy.wav", "streamed": "concealed.wav"}
STEPS = len(CAPTIONS) + 2
_MOST_EXPLAINED = 300  # gaps of one version; more make the page larger


class Showcase:
    """A clip in all its versions. Its `case` counts the late packets as lost too."""

    def __init__(self, excerpt: Excerpt, case: Case, conditions: Conditions) -> None:
        self._excerpt, self._conditions = excerpt, conditions
        flags = itertools.chain(case.lost.tolist(), itertools.repeat(True))
        self._gaps: dict[str, list[page.Json]] = {"causal": [], "streamed": []}
        played = []
        with Link() as self._link:
            self._run = run = Simulation(self._link, excerpt.looped(), conditions, CAPTIONS, flags)
            while run.packets < len(case.lost):
                played.append(run.step())
                if played[-1].state == "here" or run.packets == len(case.lost):
                    self._explain(case.duration_s / _MOST_EXPLAINED)
        self.case = replace(case, lost=np.array([packet.state != "here" for packet in played]))
        self.audio = {key: np.concatenate([each.audio[key] for each in played]) for key in CAPTIONS}
        self._scores: dict[str, metrics.Scores] = {}

    def write(self, chosen: Sequence[str], folder: Path, advance: Callable[[], None]) -> str:
        """Score the versions, write the files, and return the summary, in `STEPS` advances."""
        case, subtype = self.case, self._excerpt.subtype
        advance()
        for key, audio in self.audio.items():
            self._scores[key] = {} if key == "clean" else metrics.score(case, audio, chosen)
            advance()
        # The audio files are put in place only once the page is, so that a full disk mixes no runs.
        with ExitStack() as stack:
            for key, name in AUDIO_FILES.items():
                writer = AudioWriter(folder / name, case.sample_rate, case.channels, subtype)
                stack.enter_context(writer).write(self.audio[key])
            write_text(folder / PAGE, self._page())
        advance()
        return self._summary(folder)

    def _explain(self, spacing_s: float) -> None:
        for key, gaps in self._gaps.items():
            if gap := page.explained(self._run.ours[key], spacing_s):
                gaps.append(gap | {"model": page.model(self._run.ours[key])})

    def _page(self) -> str:
        case, clean, scored = self.case, page.pcm(self.case.clean), self._scores["streamed"]
        data = {
            "rate": case.sample_rate,
            "channels": case.channels,
            "packetSize": case.packet_size,
            "gaps": runs(case.missing()).tolist(),
            "clean": page.encoded(clean),
            "scoreTitles": {key: title for key, title in metrics.TITLES.items() if key in scored},
            "versions": {key: self._version(key, clean) for key in CAPTIONS},
            "explained": self._gaps,
            "lastModel": page.model(self._run.ours["streamed"]),
        }
        facts = "".join(f"<li>{html.escape(fact)}</li>" for fact in self._facts())
        name, notes = html.escape(self._excerpt.name), html.escape(" ".join(self._excerpt.notes))
        return page.render("page.html", data, name=name, facts=facts, notes=notes)

    def _version(self, key: str, clean: np.ndarray) -> page.Json:
        """A version as the spans where it differs from the clean clip, to keep the page small."""
        audio, cpu_s = page.pcm(self.audio[key]), self._run.cpu_s.get(key)
        differs = (audio != clean).any(axis=1)
        return {
            "scores": self._scores[key],
            "cpuShare": cpu_s and cpu_s / self.case.duration_s,
            "spans": runs(differs).tolist(),
            "patch": page.encoded(audio[differs]),
        }

    def _facts(self) -> list[str]:
        case, late, jitter_ms = self.case, self._run.packets_late, self._conditions.jitter_ms
        gaps = [stop - start for start, stop in runs(case.lost).tolist()]
        lost = f"{sum(gaps)} of {len(case.lost)} packets lost ({case.lost.mean():.1%})"
        facts = [lost + (f", {late} of them late" if late else "")]
        if gaps:
            most = f"{max(gaps) * case.packet_ms:.0f} ms"
            facts.append(f"{len(gaps)} gaps, the longest {most}" if gaps[1:] else f"a {most} gap")
        facts += [f"{case.packet_ms:.4g} ms packets", f"{self._conditions.delay_ms:.4g} ms buffer"]
        if jitter_ms:
            facts.append(f"jitter up to {jitter_ms:g} ms")
        layout = "mono" if case.channels == 1 else "stereo"
        return [*facts, f"{case.duration_s:.1f} s of {case.sample_rate / 1000:g} kHz {layout}"]

    def _summary(self, folder: Path) -> str:
        def row(key: str) -> str:
            value = self._scores[key]["gap_snr_db"]
            snr = "      -" if value is None else f"{value:z4.1f} dB"
            return f"{snr}  {', '.join(CAPTIONS[key])}"

        case, facts, delay_ms = self.case, self._facts(), self._conditions.delay_ms
        rows = [
            ("Audio", f"{facts[-1]} in {case.packet_ms:.4g} ms packets"),
            ("Loss", "; ".join(facts[: 2 if case.lost.any() else 1])),
            ("Gap SNR", row("streamed")),
            *(("", row(key)) for key in ("mean", "causal", "burg", "repeat", "silence")),
            ("Delay", f"{delay_ms:.4g} ms in the jitter buffer; concealment adds none"),
            ("CPU", f"{self._run.cpu_s['streamed'] / case.duration_s:.1%} of one core"),
        ]
        return "\n".join(
            [
                f"Streamed {self._excerpt.name} through ZeroMQ at {self._link.url}.",
                "",
                *(f"  {label:<9}{text}" for label, text in rows),
                "",
                *self._excerpt.notes,
                f"Wrote {', '.join(AUDIO_FILES.values())} and {PAGE} to {folder}.",
                f"To hear and see it, open {(folder / PAGE).resolve().as_uri()}",
                "To change the loss while it plays, run: plc demo --web",
            ]
        )
