from dataclasses import replace

import numpy as np
import pytest

from plc.evaluate import cost, metrics
from plc.evaluate.baselines import Silence
from plc.evaluate.metrics import score
from tests.evaluate.cases import vowel
from tests.support import need_module


def syllables(rate):
    case = vowel(rate, rate // 50, packets=120, lost=range(3, 120, 6))
    envelope = np.sin(np.linspace(0, 5 * np.pi, len(case.clean)))[:, None] ** 2
    return replace(case, clean=(case.clean * envelope).astype(np.float32))


def test_gap_snr_counts_the_lost_samples_alone():
    case = vowel()
    output = np.where(case.missing()[:, None], 0.9 * case.clean, 0)
    assert score(case, output, ["snr"])["gap_snr_db"] == pytest.approx(20, abs=1e-4)
    assert score(case, case.clean, ["snr"])["gap_snr_db"] == pytest.approx(150)
    assert score(vowel(lost=()), output, ["snr"]) == {"gap_snr_db": None}


def test_the_image_errors_see_a_swap_and_an_inversion():
    case = vowel(channels=2)

    def errors(output):
        return list(score(case, output, ["image"]).values())

    assert errors(case.clean / 2) == pytest.approx([0, 0], abs=1e-3)
    assert errors(case.clean[:, ::-1]) == pytest.approx([12.04, 0], abs=0.01)
    assert errors(case.clean * [1, -1]) == pytest.approx([0, 2], abs=0.01)
    assert errors(case.lossy()) == [None, None]


@pytest.mark.parametrize(
    ("metric", "module", "rate", "key"),
    [
        ("pesq", "pesq", 8_000, "pesq_nb"),
        ("pesq", "pesq", 48_000, "pesq_wb"),
        ("stoi", "pystoi", 16_000, "stoi"),
        ("plcmos", "speechmos", 48_000, "plcmos"),
        ("visqol", "visqol", 16_000, "visqol"),
    ],
)
def test_holes_score_below_the_clean_clip(metric, module, rate, key):
    need_module(module)
    case = syllables(rate)
    assert score(case, case.lossy(), [metric])[key] < score(case, case.clean, [metric])[key]


def test_clips_with_nothing_to_judge_get_no_score():
    for module in ("pesq", "pystoi", "visqol"):
        need_module(module)
    case = syllables(16_000)
    for unfit in (replace(case, clean=0 * case.clean), vowel(packets=10)):
        assert set(score(unfit, unfit.clean, ["pesq", "stoi", "visqol"]).values()) == {None}
    assert score(case, 0 * case.clean, ["pesq"]) == {"pesq_wb": None}


def test_a_long_clip_is_judged_in_pieces(monkeypatch):
    monkeypatch.setitem(metrics._JUDGES, "stoi", lambda case, clean, _: len(clean) / 8000)
    case = vowel(8000, 8000, packets=75)
    assert score(case, case.clean, ["stoi"]) == {"stoi": 25}


def test_cost_finds_the_slow_packet_and_the_memory():
    class Wasteful(Silence):
        def step(self, packet, lost):
            if lost:
                np.sort(np.random.default_rng(0).random(500_000))
            return packet

    stream = Wasteful(vowel(lost=(30,)))
    _, seconds = cost.timed_run(stream)
    assert len(seconds) == 50 and seconds[30] > 10 * np.median(seconds)
    assert 8_000_000 <= cost.peak_stream_bytes(stream) < 8_200_000
