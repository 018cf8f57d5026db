"""What every method promises, and what `inpaint` and `fit` refuse."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import plc
from plc.errors import InputError
from plc.offline.methods import ESTIMATORS, OPTIONS
from tests.offline.signals import RATE, chord, mask

QUICK = {"frame_length": 64, "components": 2, "iterations": 7, "order": 16, "context": 64}
SOUNDS = {
    "chord": chord,
    "silence": np.zeros,
    "dc": np.ones,
    "nyquist": lambda samples: np.resize([1.0, -1.0], samples),
    "pure tone": lambda samples: np.sin(np.pi / 8 * np.arange(samples)),
    "impulse": lambda samples: np.eye(1, samples, samples // 2)[0],
    "whisper": lambda samples: 1e-25 * chord(samples),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", OPTIONS)
@settings(max_examples=25, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(
    sound=st.sampled_from(list(SOUNDS)),
    samples=st.sampled_from([2, 3, 17, 200, 900]),
    channels=st.sampled_from([None, 1, 2]),
    dtype=st.sampled_from([np.float32, np.float64, np.int16]),
    run=st.sampled_from([1, 5, 90]),
    share=st.sampled_from([0.05, 0.5, 0.95]),
    seed=st.integers(0, 99),
)
def test_promises(method, sound, samples, channels, dtype, run, share, seed):
    rng = np.random.default_rng(seed)
    missing = np.repeat(rng.random(samples) < share, run)[:samples]
    missing[rng.integers(samples)] = False
    audio = SOUNDS[sound](samples) * (32767 if dtype == np.int16 else 1)
    audio = (np.outer(audio, (1, -0.5)[:channels]) if channels else audio).astype(dtype)
    spoilt = audio.copy()
    spoilt[missing] = 12345 if dtype == np.int16 else np.nan
    given_audio = spoilt.copy()
    options = {name: value for name, value in QUICK.items() if name in OPTIONS[method]}

    filled = plc.inpaint(spoilt, RATE, missing, method=method, **options)
    assert (filled.shape, filled.dtype) == (audio.shape, audio.dtype)
    assert np.isfinite(filled).all()
    assert filled[~missing].tobytes() == audio[~missing].tobytes()
    assert spoilt.tobytes() == given_audio.tobytes()
    np.testing.assert_array_equal(
        filled, plc.inpaint(audio, RATE, missing, method=method, **options)
    )


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("samples", [0, 100])
def test_with_nothing_missing_a_copy_comes_back(method, samples):
    audio = chord(samples)
    filled = plc.inpaint(audio, RATE, np.zeros(samples, bool), method=method)
    assert filled is not audio
    np.testing.assert_array_equal(filled, audio)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_fit_models_audio_with_nothing_missing(method):
    audio = chord(500)
    found = plc.fit(audio, RATE, np.zeros(500, bool), method=method, frame_length=64, iterations=4)
    np.testing.assert_array_equal(found.audio, audio)
    assert not found.deviation.any()
    assert found.objectives[-1] < found.objectives[0]


@pytest.mark.parametrize("bins", [1024, 2048])
@pytest.mark.parametrize("sound", ["dc", "pure tone"])
def test_spectra_with_the_widest_range_stay_stable(sound, bins):
    clean, missing = SOUNDS[sound](3000), mask(3000, (1400, 1500), (1600, 1620))
    filled = plc.inpaint(
        clean,
        RATE,
        missing,
        method="am-em-tf",
        frame_length=1024,
        bins=bins,
        iterations=12,
        components=2,
    )
    np.testing.assert_allclose(filled, clean, atol=0.05)


GAP = mask(1000, (500, 520))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "best"}, "choose from auto, am"),
        ({"iterations": 3}, "'auto' takes no option iterations.*em-tf"),
        ({"method": "am", "order": 3}, "takes no option order.*janssen"),
        ({"method": "am", "iteration": 3}, "spelling"),
        ({"method": "am", "iterations": 0}, "iterations is 0"),
        ({"method": "am", "frame_length": 64, "hop": 65}, "hop is 65"),
        ({"method": "am", "frame_length": 64, "bins": 32}, "bins is 32"),
        ({"method": "am", "frame_length": 10**6}, "to 16384"),
        ({"method": "am", "solution_tolerance": np.nan}, "solution_tolerance is nan"),
        ({"method": "am", "callback": 3}, "callback is 3"),
        ({"method": "janssen", "frame_length": 64, "order": 64}, "order is 64"),
        ({"sample_rate": 0}, "sample_rate is 0"),
        ({"missing": GAP[:-1]}, "one flag a sample"),
        ({"missing": np.ones(1000, bool)}, "every sample is missing"),
        ({"audio": np.zeros(1000, np.int32)}, "type int32"),
        ({"audio": np.full(1000, np.nan)}, "NaN"),
        ({"audio": np.full(1000, np.inf), "method": "am"}, "infinity"),
        (
            {"audio": np.zeros(20_000), "missing": mask(20_000, (800, 16_801))},
            "from 0.100 s to 2.100 s is too long to fill: the limit is 2 s",
        ),
        (
            {"audio": np.zeros(20_000), "missing": mask(20_000, (9, 17_000)), "sample_rate": 16_000}
            | {"method": "janssen-gapwise"},
            "limit is 16384",
        ),
        (
            {"audio": np.zeros(40_000), "missing": np.arange(40_000) % 2, "frame_length": 16_384}
            | {"method": "am"},
            "lower frame_length to 8192",
        ),
        (
            {"audio": np.zeros((2**21 + 1, 8), np.int16), "missing": mask(2**21 + 1, (5, 9))}
            | {"method": "am"},
            "cut it into parts",
        ),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        plc.inpaint(**{"audio": chord(1000), "sample_rate": RATE, "missing": GAP, **change})


def test_fit_refuses_what_has_no_single_model():
    with pytest.raises(InputError, match="fit takes am, em-tf, em-t, am-em-tf"):
        plc.fit(chord(1000), RATE, GAP, method="auto")
    with pytest.raises(InputError, match="empty"):
        plc.fit(np.zeros(0), RATE, np.zeros(0, bool))
