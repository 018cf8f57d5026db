import ctypes.util
import os
import re
from dataclasses import replace

import numpy as np
import pytest

import plc
from plc.errors import InputError
from plc.evaluate.baselines import Burg, Repetition, Silence, classic_burg
from plc.evaluate.case import Unsupported
from plc.evaluate.contenders import gather, parse_settings
from plc.evaluate.metrics import score
from plc.evaluate.opus import OpusPeer, has_deep_plc
from plc.evaluate.spandsp import Spandsp, load_spandsp
from tests.evaluate.cases import vowel
from tests.support import need, need_libopus
from transports.codecs.libopus import Libopus


@pytest.fixture
def libopus():
    need_libopus()
    return Libopus()


def gap_snr(case, output):
    return score(case, output, ["snr"])["gap_snr_db"]


def test_silence_and_repetition():
    case = vowel(lost=(0, 40, 41))
    np.testing.assert_array_equal(Silence(case).run(), case.lossy())
    clean, repeated = (audio.reshape(50, 320) for audio in (case.clean, Repetition(case).run()))
    np.testing.assert_array_equal(repeated[39:43], clean[[39, 39, 39, 42]])
    assert not repeated[0].any()


def test_the_classic_recursion_finds_a_known_predictor():
    from scipy.signal import lfilter

    a = [1, -1.2, 0.9, -0.3]
    x = lfilter([1], a, np.random.default_rng(1).normal(size=50_000))
    np.testing.assert_allclose(classic_burg(x, 5), [*a, 0, 0], atol=0.02)


def test_burg_continues_a_tone_and_fades_for_64_samples():
    case = vowel(channels=2)
    output = Burg(case).run()
    assert gap_snr(case, output) > 30
    changed = (output != case.clean).any(axis=1)
    np.testing.assert_array_equal(changed, case.missing() | np.roll(case.missing(), 64))


def test_burg_survives_loss_at_the_start_and_silence():
    case = vowel(lost=(0, 2, 30))
    assert np.abs(Burg(case).run()).max() < 1
    assert not Burg(replace(case, clean=0 * case.clean)).run().any()


def test_spandsp_repeats_the_pitch():
    need(ctypes.util.find_library("spandsp"), "libspandsp2")
    case = vowel(8000, 160, lost=(30,), channels=2)
    output = Spandsp(load_spandsp(), case).run()
    assert gap_snr(case, output) > 5
    np.testing.assert_allclose(output[:4800], case.clean[:4800], atol=2**-15)


@pytest.mark.parametrize(
    ("rate", "size", "channels", "speech"),
    [
        (8_000, 160, 1, True),
        (16_000, 480, 1, True),
        (48_000, 960, 1, True),
        (44_100, 512, 2, False),
        (48_000, 128, 2, False),
    ],
)
def test_opus_is_in_line_with_the_clip_and_its_losses(libopus, rate, size, channels, speech):
    whole = vowel(rate, size, packets=100, lost=(), channels=channels, speech=speech)
    decoded = OpusPeer(libopus, whole, deep=False).run()
    # Slopes, because the encoder's high-pass filter turns the phase of the low harmonics.
    true, heard = np.diff(whole.clean[:, 0]), np.diff(decoded[:, 0])
    lag = max(range(-rate // 400, rate // 400), key=lambda lag: true @ np.roll(heard, lag))
    assert abs(lag) <= rate / 4000
    lossy = OpusPeer(libopus, replace(whole, lost=np.arange(100) == 80), deep=False).run()
    first_change = np.flatnonzero(np.abs(lossy - decoded).max(axis=1) > 1e-4)[0]
    assert 80 * size - 16 <= first_change < 81 * size
    assert np.abs(lossy[80 * size : 81 * size]).max() > 0.02


def test_opus_says_what_it_cannot_take(libopus):
    with pytest.raises(Unsupported, match="2 channels"):
        OpusPeer(libopus, vowel(channels=3), deep=False)
    with pytest.raises(Unsupported, match="no frame"):
        OpusPeer(libopus, vowel(size=16), deep=False)


def test_a_build_that_ignores_the_request_has_no_deep_plc(libopus, monkeypatch):
    monkeypatch.setattr(libopus.api, "opus_decoder_ctl", lambda *_: 0)
    assert not has_deep_plc(libopus)


def test_deep_plc_is_told_by_behaviour(libopus):
    """Debian 12 has no build with deep PLC, so that side is checked only where one is named."""
    if path := os.environ.get("PLC_TESTS_DEEP_LIBOPUS"):
        assert has_deep_plc(Libopus(path))
    version = tuple(map(int, re.findall(r"\d+", libopus.version)[:2]))
    assert version >= (1, 5) or not has_deep_plc(libopus)


def test_a_missing_library_is_reported_and_not_replaced(monkeypatch):
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: None)
    present, absent = gather(["silence", "spandsp", "opus", "opus-deep"], [0.0])
    assert [contender.name for contender in present] == ["silence"]
    assert "libspandsp2" in absent["spandsp"] and "libopus0" in absent["opus-deep"]


@pytest.mark.parametrize(("lookahead", "lookahead_ms"), [(0.0, 0), (7.0, 7), ("packet", 20)])
def test_the_engine_runs_as_the_library_call_does(lookahead, lookahead_ms):
    case = vowel()
    (engine,), _ = gather(["plc:quality=low:blend=false:iterations=0"], [lookahead])
    settings = plc.Settings(quality="low", blend=False, iterations=0)
    expected = plc.conceal(
        case.lossy(),
        16_000,
        case.lost,
        packet_size=320,
        lookahead_ms=lookahead_ms,
        settings=settings,
    )
    np.testing.assert_array_equal(engine.open(case).run(), expected)


@pytest.mark.parametrize("name", ["plc:speed=1", "plc:low", "plc:nmf=2", "plc:quality=best"])
def test_a_wrong_setting_is_refused(name):
    with pytest.raises(InputError):
        parse_settings(name)
