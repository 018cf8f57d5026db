"""`Concealer.explain`."""

import numpy as np
import pytest
from scipy.signal import lfilter

import plc
from tests.stream.signals import chord, noise, snr_db, voice

RATE, PACKET, START = 16000, 320, 32000
sources = pytest.mark.parametrize("source", [voice, chord, noise])
futures = pytest.mark.parametrize("ahead", [0, PACKET])


def after_a_fill(audio, ahead, samples=PACKET, hurry=False, **settings):
    channels = audio.shape[1] if audio.ndim == 2 else 1
    concealer = plc.Concealer(RATE, channels, settings=plc.Settings(**settings))
    concealer.process(audio[:START])
    future = audio[START + samples :][:ahead] if ahead else None
    return concealer, concealer.fill(samples, future, hurry=hurry)


def test_there_is_nothing_to_explain_before_a_fill_or_after_a_reset():
    concealer = plc.Concealer(RATE)
    concealer.process(voice(RATE, 1))
    assert concealer.explain() is None
    concealer.fill(PACKET)
    assert concealer.explain().position == RATE
    concealer.reset()
    assert concealer.explain() is None


@sources
def test_the_mean_is_the_fill_that_blend_false_gives(source):
    audio = source(RATE, 3)
    _, plain = after_a_fill(audio, PACKET, blend=False)
    assert snr_db(plain + 1e-12, after_a_fill(audio, PACKET)[0].explain().mean) > 60


@pytest.mark.parametrize("count", [0, 1, 4])
def test_there_is_an_estimate_for_each_iteration(count):
    seen = after_a_fill(chord(RATE, 3), PACKET, iterations=count)[0].explain()
    assert len(seen.iterations) == count
    np.testing.assert_array_equal(seen.mean, (seen.guess, *seen.iterations)[-1])


@futures
@pytest.mark.parametrize(("samples", "hurry"), [(PACKET, False), (PACKET, True), (16, False)])
def test_audio_comes_in_the_streams_shape_and_type(ahead, samples, hurry):
    audio = (noise(RATE, 3)[:, None] * [20_000, 2000]).astype(np.int16)
    seen = after_a_fill(audio, ahead, samples, hurry)[0].explain()
    for each in (seen.guess, seen.mean, seen.std, *seen.iterations):
        assert (each.shape, each.dtype) == ((samples, 2), np.int16)
    assert seen.std[:, 0].mean() / seen.std[:, 1].mean() == pytest.approx(10, rel=0.05)


def test_the_variances_peak_at_the_tone():
    variances = after_a_fill(chord(RATE, 3, [1000.0]), PACKET)[0].explain().variances
    assert variances.argmax() / (len(variances) - 1) * RATE / 2 == pytest.approx(1000, abs=5)


def test_the_band_opens_away_from_what_was_received():
    audio = 0.01 * lfilter([1], [1, -0.97], np.random.default_rng(0).normal(size=3 * RATE))
    blind, bridged = (after_a_fill(audio, ahead)[0].explain().std for ahead in (0, PACKET))
    assert blind[-1] > 2.5 * blind[0]
    assert bridged[PACKET // 2] > 2.5 * max(bridged[0], bridged[-1])


@futures
def test_the_band_holds_most_of_a_gaussian_stream(ahead):
    audio, inside = noise(RATE, 8), []
    concealer = plc.Concealer(RATE, lookahead_ms=ahead / 16)
    for number, packet in enumerate(audio.reshape(-1, PACKET)):
        concealer.process(packet, number > 100 and number % 10 == 0)
        if number > 110 and number % 10 == 5:
            seen = concealer.explain()
            inside += list(abs(audio[seen.position :][:PACKET] - seen.mean) < 2 * seen.std)
    assert 0.9 < np.mean(inside) < 0.995


@sources
@pytest.mark.parametrize("lookahead_ms", [0, 20])
def test_asking_changes_no_audio(source, lookahead_ms):
    audio = source(RATE, 3).reshape(-1, PACKET)

    def run(asking):
        concealer = plc.Concealer(RATE, lookahead_ms=lookahead_ms)
        for number, packet in enumerate(audio):
            yield concealer.process(packet, number > 90 and number % 20 < 7)
            if asking:
                concealer.explain()

    np.testing.assert_array_equal(list(run(True)), list(run(False)))


def test_scattered_loss_and_silence_are_explained_too():
    for audio in (voice(RATE, 0.2), np.zeros(3200)):
        concealer = plc.Concealer(RATE)
        concealer.process(audio, (np.arange(3200) % 7 == 0) & (np.arange(3200) > 3000))
        seen = concealer.explain()
        assert (seen.position, seen.mean.shape) == (3199, (1,))
        assert np.isfinite([*seen.std, *seen.variances]).all()


def test_the_band_stays_open_at_the_end_of_a_gap_too_long_to_bridge():
    audio, concealer = noise(RATE, 4), plc.Concealer(RATE)
    concealer.process(audio[:START])
    concealer.fill(RATE, audio[START + RATE :][:PACKET])
    seen = concealer.explain()
    assert seen.position > START
    assert np.median(seen.std) == pytest.approx(audio.std(), rel=0.35)
    assert seen.std[-1] < 0.6 * seen.std[0]
