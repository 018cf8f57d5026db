"""Runs the engine on a stream, and keeps what the shaping saw of each gap beside the truth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from plc.stream.engine import Engine
from plc.stream.plan import ModelPlan
from plc.stream.settings import Settings
from plc.training.streams import Stream

MARGIN_S = 0.024  # true audio on each side, for the frames that straddle a gap's edges
_FADE_S = 0.0015


class Kind(NamedTuple):
    """Examples of one kind have the same shapes, and make a batch."""

    network: str
    speech: bool
    rate: int
    samples: int


Example = dict[str, np.ndarray]


def examples(stream: Stream, ahead: int) -> list[tuple[Kind, Example]]:
    """One example a gap, with `ahead` packets of look-ahead."""
    found = list(_gaps(stream, ahead))
    # Scores are taken clip by clip, so an error counts against the stream's usual error.
    usual = np.mean([example["error"] for _, example in found]) if found else 0.0
    for _, example in found:
        example["error"] = np.array(usual + 1e-4, np.float32)
    return found


def _gaps(stream: Stream, ahead: int) -> Iterator[tuple[Kind, Example]]:
    engine, size, seen = Engine(stream.rate, 1, Settings()), stream.packet, None
    packets = stream.audio[: len(stream.lost) * size].reshape(-1, size, 1)
    arrived = np.where(stream.lost[:, None, None], np.nan, packets)
    for index, lost in enumerate(stream.lost):
        if not lost:
            engine.receive(packets[index])
            continue
        engine.conceal(size, arrived[index + 1 :][:ahead].reshape(-1, 1), 0, hurry=False)
        plan = engine.plan
        if (
            plan is not seen
            and isinstance(plan, ModelPlan)
            and plan.scene.position > 0.1 * stream.rate
        ):
            yield _example(stream, plan, int(stream.lost[index:].argmin()) * size)
        seen = plan


def _example(stream: Stream, plan: ModelPlan, burst: int) -> tuple[Kind, Example]:
    scene, shaper = plan.scene, plan.shaper
    assert shaper
    fade = 0 if scene.gap else int(_FADE_S * stream.rate)
    samples = scene.gap or burst + fade
    estimate = plan.up_to(shaper.reach(samples))
    canvas = shaper.canvas(estimate, 0, samples)
    margin = round(MARGIN_S * stream.rate)
    level = stream.audio.std() + 1e-9
    truth = stream.audio[scene.position - margin : scene.position + samples + margin] / level
    posterior = scene.restored(estimate.posterior[:, :samples])[0] / level
    gain = np.float32(scene.scale / level)
    example = {
        "features": canvas.features,
        "doubt": canvas.doubt,
        "spectra": gain * np.concatenate([canvas.posterior, canvas.to_guess, canvas.noise]),
        "posterior": posterior,
        "taper": shaper.taper(0, samples),
        "played": np.minimum(1, np.arange(samples, 0, -1) / (fade + 1)),
        "truth": truth,
        "error": np.mean((posterior - truth[margin:-margin]) ** 2),
    }
    kind = Kind(shaper.network_name, stream.speech, stream.rate, samples)
    return kind, {
        name: np.asarray(x, np.complex64 if np.iscomplexobj(x) else np.float32)
        for name, x in example.items()
    }
