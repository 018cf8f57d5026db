"""The autoregressive methods."""

import numpy as np
import pytest
from scipy.linalg import convolution_matrix

import plc
from plc.model.ar import burg
from plc.offline.autoregressive import least_squares_fill
from tests.offline.signals import RATE, chord, gap_snr_db, mask

SMALL = {
    "janssen": {"order": 64, "frame_length": 512},
    "janssen-gapwise": {"order": 64, "context": 512},
    "extrapolation": {"order": 64, "context": 512},
}


@pytest.mark.parametrize(
    "gaps", [[(40, 60)], [(0, 5), (95, 100)], [(10, 14), (17, 18), (25, 30), (70, 75)]]
)
def test_janssens_step_minimises_the_prediction_error(gaps):
    x = np.random.default_rng(0).standard_normal(100).cumsum()
    missing, a = mask(100, *gaps), burg(x, 8)
    A = convolution_matrix(a, 100)
    expected = np.linalg.lstsq(A[:, missing], -A[:, ~missing] @ x[~missing])[0]
    np.testing.assert_allclose(least_squares_fill(x, missing, a), expected, atol=1e-7)


@pytest.mark.parametrize("method", SMALL)
@pytest.mark.parametrize("gaps", [[(1000, 1080)], [(1000, 1040), (1090, 1130)]])
def test_tones_are_recovered(method, gaps):
    clean, missing = chord(2400), mask(2400, *gaps)
    filled = plc.inpaint(clean, RATE, missing, method=method, **SMALL[method])
    assert gap_snr_db(clean, filled, missing) > 20


@pytest.mark.parametrize("method", ["janssen-gapwise", "extrapolation"])
def test_gaps_at_the_ends_are_extrapolated(method):
    clean, missing = chord(2400), mask(2400, (0, 60), (2340, 2400))
    filled = plc.inpaint(clean, RATE, missing, method=method, **SMALL[method])
    assert gap_snr_db(clean, filled, missing) > 15


@pytest.mark.parametrize("method", ["janssen", "janssen-gapwise"])
def test_iterating_helps_janssen(method):
    clean, missing, scores = chord(2400), mask(2400, (1000, 1120)), []

    def record(_, estimate):
        scores.append(gap_snr_db(clean, estimate, missing))

    plc.inpaint(clean, RATE, missing, method=method, callback=record, **SMALL[method])
    assert len(scores) == 20
    assert scores[-1] > scores[0] + 6


def test_extrapolation_fades_from_the_left_sound_to_the_right():
    t = np.arange(2400)
    left, right = 0.5 * np.sin(0.2 * t), 0.5 * np.sin(0.5 * t)
    missing = mask(2400, (1100, 1300))
    filled = plc.inpaint(np.where(t < 1200, left, right), RATE, missing, method="extrapolation")
    rise = np.sin(np.linspace(0, np.pi / 2, 200)) ** 2
    np.testing.assert_allclose(
        filled[missing], left[missing] * (1 - rise) + right[missing] * rise, atol=0.02
    )
