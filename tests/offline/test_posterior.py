"""The fast forms of the frame posterior against the paper's dense formulas."""

import numpy as np
import pytest

from plc.model.frames import Framing, runs
from plc.model.gap_solver import GapSolver, Runs
from plc.model.posterior import Rule, Wiener
from tests.offline import literal

RULES = {"am": Rule.AM, "em-t": Rule.EM_T, "em-tf": Rule.EM_TF}


def masks(length, rng):
    def gaps(*spans):
        return np.isin(np.arange(length), np.r_[spans])

    return np.array(
        [
            gaps(np.s_[20:31]),
            gaps(np.s_[7:8]),
            gaps(np.s_[0:9]),
            gaps(np.s_[length - 9 : length]),
            gaps(np.s_[0:5], np.s_[length - 9 : length]),
            gaps(np.s_[3 : length - 2]),
            gaps(np.s_[1:length]),
            gaps(np.s_[4:10], np.s_[20:24], np.s_[30:33]),
            gaps(np.s_[0:3], np.s_[20:24], np.s_[length - 4 : length]),
            gaps(np.s_[0:3], np.s_[20:24]),
            gaps(np.s_[20:24], np.s_[length - 4 : length]),
            rng.random(length) < 0.2,
            rng.random(length) < 0.7,
            np.ones(length, bool),
            np.zeros(length, bool),
        ]
    )


def problem(length, fft_size):
    rng = np.random.default_rng(length + fft_size)
    missing = masks(length, rng)
    V = 10 ** rng.uniform(-2, 2, (len(missing), fft_size // 2 + 1))  # 40 dB
    return rng.standard_normal(missing.shape) * ~missing, missing, V


@pytest.mark.parametrize("method", RULES)
@pytest.mark.parametrize(("length", "fft_size"), [(48, 48), (48, 96), (45, 45), (45, 64), (40, 61)])
def test_every_mask_matches_the_dense_formulas(method, length, fft_size):
    frames, missing, V = problem(length, fft_size)
    wiener = Wiener(missing, fft_size)
    fast = wiener.posterior(frames, V, RULES[method], cost=True, variance=True)
    for n, v in enumerate(V):
        x, p, cost, variance = literal.e_step(
            frames[n], missing[n], literal.mirror(v, fft_size), method
        )
        found = (fast.mean[n], literal.mirror(fast.P[n], fft_size), fast.cost[n], fast.variance[n])
        for ours, theirs in zip(found, (x, p, cost, variance), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8, err_msg=f"mask {n}")


def test_conjugate_gradients_reach_the_exact_mean_of_several_gaps():
    frames, missing, V = (part[:-2] for part in problem(48, 48))
    exact = Wiener(missing, 48).posterior(frames, V, Rule.AM).mean
    solver = GapSolver(Runs(missing), V)
    assert np.abs(solver.step(frames) - exact).max() > 1e-2
    np.testing.assert_allclose(solver.refine(frames, 100), exact, atol=1e-8)


@pytest.mark.parametrize(
    ("samples", "length", "hop"), [(100, 16, 8), (1, 16, 4), (97, 15, 4), (50, 16, 16), (5, 64, 33)]
)
def test_folding_undoes_splitting(samples, length, hop):
    signal = np.random.default_rng(0).standard_normal(samples)
    framing = Framing(samples, length, hop)
    folded = framing.fold(framing.split(signal), np.arange(framing.count))
    np.testing.assert_allclose(folded, signal, atol=1e-12)


def test_runs_include_those_at_the_ends():
    assert runs(np.array([1, 1, 0, 1, 0, 0, 1], bool)).tolist() == [[0, 2], [3, 4], [6, 7]]
    assert runs(np.zeros(0, bool)).shape == (0, 2)
