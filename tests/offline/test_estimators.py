"""The paper's estimators through `plc.fit`, against the literal algorithms and the theory."""

import numpy as np
import pytest

import plc
from tests.offline import literal

RATE, LENGTH = 8000, 32
SMALL = {"frame_length": LENGTH, "components": 3, "nmf_iterations": 3}


def problem(samples=330):
    """Tones in noise, with gaps at both ends, a wholly missing frame and scattered samples."""
    rng = np.random.default_rng(1)
    t = np.arange(samples)
    clean = 0.3 * np.sin(0.4 * t) + 0.2 * np.sin(1.3 * t) + 0.2 * rng.standard_normal(samples)
    missing = np.isin(t, np.r_[0:4, 40:47, 70:73, 78:82, 126:162, samples - 5 : samples])
    missing[200:280] = rng.random(80) < 0.6
    return clean, missing


def fit(method, **options):
    clean, missing = problem()
    return plc.fit(np.where(missing, np.nan, clean), RATE, missing, method=method, **options)


@pytest.mark.parametrize("bins", [LENGTH, 2 * LENGTH])
@pytest.mark.parametrize("method", ["em-tf", "em-t", "am", "am-em-tf"])
def test_matches_the_literal_algorithm(method, bins):
    clean, missing = problem()
    steps = ["am"] * 5 + ["em-tf"] * 2 if method == "am-em-tf" else [method] * 4
    start = fit(method, bins=bins, iterations=1, **SMALL)
    fast = fit(method, bins=bins, iterations=len(steps), **SMALL)
    audio, deviation, W, H, objectives = literal.run(
        clean, missing, literal.mirror(start.W, bins), start.H, steps, LENGTH, 3
    )
    exact = {"rtol": 1e-8, "atol": 1e-8}
    np.testing.assert_allclose(fast.audio, audio, **exact)
    np.testing.assert_allclose(fast.deviation, deviation, **exact)
    np.testing.assert_allclose(literal.mirror(fast.W, bins), W, **exact)
    np.testing.assert_allclose(fast.H, H, **exact)
    np.testing.assert_allclose(fast.objectives, objectives, **exact)


@pytest.mark.parametrize("bins", [LENGTH, 2 * LENGTH])
@pytest.mark.parametrize("method", ["em-tf", "em-t", "am", "am-em-tf"])
def test_inpaint_gives_the_audio_of_fit(method, bins):
    clean, missing = problem()
    options = {"bins": bins, "iterations": 7, **SMALL}
    audio = plc.inpaint(clean, RATE, missing, method=method, **options)
    np.testing.assert_allclose(audio, fit(method, **options).audio, atol=1e-9)


def test_em_t_equals_em_tf_only_without_redundancy():
    def difference(bins):
        em_t, em_tf = (fit(name, bins=bins, iterations=8, **SMALL) for name in ("em-t", "em-tf"))
        return np.abs(em_t.audio - em_tf.audio).max()

    assert difference(LENGTH) < 1e-10
    assert difference(2 * LENGTH) > 1e-2


# AM and EM-t with F = 2M are heuristics, of which the theory promises nothing.
@pytest.mark.parametrize(
    ("method", "bins"), [("em-tf", LENGTH), ("em-tf", 2 * LENGTH), ("em-t", LENGTH), ("am", LENGTH)]
)
def test_the_objective_never_rises(method, bins):
    objectives = fit(method, bins=bins, iterations=30, **SMALL).objectives
    assert len(objectives) == 30
    assert np.diff(objectives).max() <= 1e-8
    assert objectives[-1] < objectives[0] - 100


def test_the_switch_comes_after_five_iterations():
    am, switched = (fit(name, iterations=12, **SMALL).objectives for name in ("am", "am-em-tf"))
    np.testing.assert_array_equal(switched[:5], am[:5])
    assert switched[5] != am[5]
    assert np.diff(switched[5:]).max() <= 1e-8


def test_defaults_are_the_papers():
    clean, missing = problem(5000)
    missing[:40] = missing[50:] = False
    paper = {"frame_length": 4096, "hop": 2048, "bins": 4096, "components": 20}
    found = plc.fit(clean, RATE, missing)
    spelt = plc.fit(clean, RATE, missing, method="em-tf", iterations=3, nmf_iterations=10, **paper)
    assert (found.W.shape, found.H.shape, len(found.objectives)) == ((2049, 20), (20, 4), 100)
    np.testing.assert_array_equal(found.objectives[:3], spelt.objectives)


def test_the_solution_rule_stops_at_the_first_small_change():
    seen = []
    found = fit("am", solution_tolerance=3e-3, callback=lambda *call: seen.append(call), **SMALL)
    counts, estimates = zip(*seen, strict=True)
    changes = np.linalg.norm(np.diff(estimates, axis=0), axis=1)
    changes /= np.linalg.norm(estimates[:-1], axis=1)
    assert counts == tuple(range(1, len(found.objectives) + 1))
    assert changes[-1] <= 3e-3 < changes[:-1].min()
    np.testing.assert_array_equal(found.audio, estimates[-1])


def test_the_objective_rule_stops_at_the_first_small_change():
    found = fit("em-tf", objective_tolerance=1e-2, **SMALL)
    changes = np.abs(np.diff(found.objectives) / found.objectives[:-1])
    assert changes[-1] <= 1e-2 < changes[:-1].min()
    clean, missing = problem()
    audio = plc.inpaint(clean, RATE, missing, method="em-tf", objective_tolerance=1e-2, **SMALL)
    np.testing.assert_array_equal(audio, found.audio)


def test_the_seed_decides_the_result():
    first, again, other = (fit("am", seed=seed, iterations=3, **SMALL).audio for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_deviation_tells_the_error():
    rng = np.random.default_rng(2)
    clean = np.convolve(rng.standard_normal(8000), np.hanning(6), "same") / 10
    missing = np.arange(8000) % 200 >= 185
    found = plc.fit(clean, RATE, missing, frame_length=128, components=2, iterations=30)
    assert not found.deviation[~missing].any()
    assert 0.7 < np.std((found.audio - clean)[missing] / found.deviation[missing]) < 1.4


def test_channels_have_their_own_models_in_the_callers_units():
    clean, missing = problem()
    stereo = (np.column_stack([clean, clean[::-1]]) * 20000).astype(np.int16)
    both = plc.fit(stereo, RATE, missing, iterations=4, **SMALL)
    each = [plc.fit(x / 32768, RATE, missing, iterations=4, **SMALL) for x in stereo.T]
    assert both.audio.dtype == np.int16
    np.testing.assert_allclose(both.objectives, each[0].objectives + each[1].objectives)
    for channel, alone in enumerate(each):
        np.testing.assert_allclose(both.W[channel], alone.W)
        np.testing.assert_allclose(both.H[channel], alone.H)
        np.testing.assert_allclose(both.deviation[:, channel], alone.deviation * 32768)
        np.testing.assert_allclose(both.audio[:, channel], alone.audio * 32768, atol=0.5)


@pytest.mark.parametrize("gain", [1e-6, 1e5])
def test_audio_far_from_full_scale_is_modelled_at_full_scale(gain):
    clean, missing = problem()
    clean /= np.abs(clean[~missing]).max()
    plain, scaled = (plc.fit(clean * g, RATE, missing, iterations=5, **SMALL) for g in (1, gain))
    np.testing.assert_allclose(scaled.audio / gain, plain.audio, atol=1e-9)
    np.testing.assert_allclose(scaled.H / gain**2, plain.H, rtol=1e-6)
    np.testing.assert_allclose(scaled.deviation / gain, plain.deviation, atol=1e-9)
