"""Runs the engine on a stream, and keeps what the shaping saw of each gap beside the truth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

from plc.stream.context import stretch
from plc.stream.engine import Engine
from plc.stream.plan import ModelPlan
from plc.stream.settings import Settings
from plc.stream.shaping.bands import bands_for
from plc.stream.shaping.perceptron import Weights
from plc.stream.shaping.shaper import canvas
from plc.training.streams import Stream

MARGIN_S = 0.024  # true audio on each side, for the frames that straddle a gap's edges
_LEVEL_BAND_HZ = (350, 3250)  # each stream is brought to unit power within this band


class Kind(NamedTuple):
    """Examples of one kind have the same shapes, and make a batch."""

    name: str  # of the network
    speech: bool
    rate: int
    samples: int


Example = dict[str, np.ndarray]


def examples(stream: Stream, ahead: int, weights: Weights) -> Iterator[tuple[Kind, Example]]:
    """One example a gap. With `ahead` packets of look-ahead, they are of the two-sided network."""
    engine, size, seen = Engine(stream.rate, 1, Settings(), weights), stream.packet, None
    packets = stream.audio[: len(stream.lost) * size].reshape(-1, size, 1)
    arrived = np.where(stream.lost[:, None, None], np.nan, packets)
    band = signal.butter(2, _LEVEL_BAND_HZ, "bandpass", fs=stream.rate, output="sos")
    level = signal.sosfilt(band, stream.audio).std() + 1e-9
    for index, lost in enumerate(stream.lost):
        if not lost:
            engine.receive(packets[index])
            continue
        engine.conceal(size, arrived[index + 1 :][:ahead].reshape(-1, 1))
        plan, fresh = engine.plan, engine.plan is not seen
        seen = plan
        if fresh and isinstance(plan, ModelPlan) and plan.shaper and bool(plan.end) == bool(ahead):
            left = int(stream.lost[index:].argmin()) * size
            yield _example(stream, level, plan, index * size, left)


def _example(
    stream: Stream, level: float, plan: ModelPlan, now: int, left: int
) -> tuple[Kind, Example]:
    """The plan is heard from position `now`, for the `left` samples to the gap's end."""
    context, shaper, bands = plan.context, plan.shaper, bands_for(stream.rate)
    assert shaper
    fade = 0 if context.gap else Engine.fade_after(left, stream.rate)
    samples = context.gap or left + fade
    reach, lead = shaper.reach(samples), len(bands.window) - bands.hop
    estimates = plan.up_to(reach)
    _, noises, doubt, of_bands, of_frames = canvas(shaper.scene, *estimates, 0, samples)
    margin, gain = round(MARGIN_S * stream.rate), context.scale / level
    truth = stream.audio[context.position - margin : context.position + samples + margin]
    parts = [stretch((context.past, x, context.future), -lead, reach)[0] for x in estimates]
    played = np.ones(samples)
    played[: now - context.position] = 0
    played[samples - fade :] = np.cos(np.pi / 2 * (np.arange(fade) + 0.5) / (fade or 1)) ** 2
    example = {
        "of_bands": of_bands.astype(np.float16),
        "of_frames": of_frames.astype(np.float16),
        "doubt": doubt.astype(np.float16),
        "played": played.astype(np.float16),
        "signals": (gain * np.array([parts[0], parts[1] - parts[0]])).astype(np.float32),
        "noises": (gain * np.linalg.norm(noises[:, 0], axis=1)).astype(np.float32),
        "truth": ((truth - context.offset[0]) / level).astype(np.float32),
    }
    return Kind(shaper.name, stream.speech, stream.rate, samples), example
