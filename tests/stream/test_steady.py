"""The long memory and the draw, which serve steady audio."""

import numpy as np
import pytest
from scipy.signal import welch

from plc.stream.dictionary import Dictionary, trusted_change
from plc.stream.history import History
from plc.stream.settings import Settings
from tests.stream.signals import chord, conceal, noise, rms, snr_db

RATE, PACKET = 16000, 320
lookaheads = pytest.mark.parametrize("ahead", [0, 1])


def looped(seconds, loop_s):
    """Held partials over a loop of noise, which no predictor can continue."""
    bed = np.resize(noise(RATE, loop_s), round(seconds * RATE))
    return 0.3 * chord(RATE, seconds) + bed


@lookaheads
@pytest.mark.parametrize("loop_s", [1.0, 12.0])
def test_what_the_stream_played_before_fills_a_gap(ahead, loop_s):
    music, lost = looped(loop_s + 3, loop_s), slice(round(loop_s * 50) + 50, None, 17)
    remembered, gaps = conceal(music, RATE, PACKET, ahead, lost, blend=False)
    forgotten, _ = conceal(music, RATE, PACKET, ahead, lost, blend=False, nmf=False)
    assert snr_db(music, remembered, gaps) > snr_db(music, forgotten, gaps) + 3


@lookaheads
def test_a_past_that_never_repeats_does_no_harm(ahead):
    music, lost = looped(6, 6), slice(100, None, 11)
    remembered, gaps = conceal(music, RATE, PACKET, ahead, lost, blend=False)
    forgotten, _ = conceal(music, RATE, PACKET, ahead, lost, blend=False, nmf=False)
    assert snr_db(music, remembered, gaps) > snr_db(music, forgotten, gaps)


def test_the_dictionary_names_the_frame_that_is_alike_and_forgets_the_oldest():
    frames = np.random.default_rng(0).exponential(size=(9, 200)).astype(np.float32)
    dictionary, weights = Dictionary(1, 6, 200), np.ones(200, np.float32)
    for number, frame in enumerate(frames):
        dictionary.add(frame, 100 * number)
    recalled, stops = dictionary.recall(frames[7], np.ones((1, 200), np.float32), weights)
    assert stops[0] == 700
    assert sorted(stops) == [300, 400, 500, 600, 700, 800]
    assert np.corrcoef(recalled, frames[7])[0, 1] > 0.99


def test_the_memory_is_trusted_in_noise_and_not_at_a_clear_partial():
    own = np.random.default_rng(1).exponential(size=600).astype(np.float32)
    recalled = np.ones(600, np.float32)
    own[450], recalled[450] = 1e6, 1e4
    moved = own * trusted_change(own, recalled)
    assert np.log(moved[:300]).std() < 0.5 * np.log(own[:300]).std()
    assert moved[450] == pytest.approx(1e6, rel=0.1)


def test_the_memory_is_bounded_and_speech_has_none():
    wide = History(96000, 8, Settings())
    wide.append(np.tile(chord(96000, 0.5)[:, None], 8), lost=False)
    assert wide.ring.audio.nbytes == 2**24
    assert History(8000, 1, Settings()).ring.capacity == 4000


@lookaheads
def test_a_burst_in_noise_keeps_its_level_and_stays_noise(ahead):
    audio, bursts = noise(RATE, 8), [slice(at, at + 6) for at in range(100, 390, 25)]
    drawn, gaps = conceal(audio, RATE, PACKET, ahead, *bursts)
    mean, _ = conceal(audio, RATE, PACKET, ahead, *bursts, blend=False)
    assert 0.75 < rms(drawn[gaps]) / rms(audio[gaps]) < 1.1
    assert rms(mean[gaps]) < 0.6 * rms(audio[gaps])
    ratio = welch(drawn[gaps], nperseg=128)[1] / welch(audio[gaps], nperseg=128)[1]
    assert np.abs(10 * np.log10(ratio[1:-1])).max() < 4.5
    first, second = drawn[gaps].reshape(len(bursts), 2, -1).transpose(1, 0, 2)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.15


@lookaheads
def test_a_draw_keeps_the_stereo_image(ahead):
    pan = np.array([0.9, -0.3])
    out, gaps = conceal(noise(RATE, 3)[:, None] * pan, RATE, PACKET, ahead, slice(120, 124))
    np.testing.assert_allclose(out[gaps], out[gaps][:, :1] * pan / pan[0], atol=1e-4)
