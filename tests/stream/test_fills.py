"""What the fills sound like, on signals whose right answer is known."""

import numpy as np
import pytest

import plc
from plc.stream.history import History
from tests.stream.signals import chord, conceal, noise, rms, snr_db, voice

formats = pytest.mark.parametrize(("rate", "packet"), [(8000, 160), (16000, 320), (44100, 512)])
lookaheads = pytest.mark.parametrize("ahead", [0, 1])


@formats
@lookaheads
def test_a_sine_goes_on_in_phase(rate, packet, ahead):
    sine = chord(rate, 2, [440.0])
    out, gaps = conceal(sine, rate, packet, ahead, slice(19, None, 20))
    assert snr_db(sine, out, gaps) > 25
    assert np.abs(np.diff(out)).max() < 1.1 * np.abs(np.diff(sine)).max()


@formats
def test_the_next_packet_improves_the_fill(rate, packet):
    speech, lost = voice(rate, 3), slice(rate // packet // 2, None, 9)  # once it is known as speech
    blind, gaps = conceal(speech, rate, packet, 0, lost)
    seeing, _ = conceal(speech, rate, packet, 1, lost)
    assert snr_db(speech, seeing, gaps) > snr_db(speech, blind, gaps) + 2 > 5


@pytest.mark.parametrize("quality", ["low", "medium", "high"])
def test_the_posterior_fills_with_no_help_from_ar_or_pitch(quality):
    music = chord(44100, 2)
    out, gaps = conceal(
        music, 44100, 512, 1, slice(40, None, 20), quality=quality, blend=False, first_guess=False
    )
    assert snr_db(music, out, gaps) > 20


@pytest.mark.parametrize(
    "change",
    [
        {"nmf": False},
        {"iterations": 0},
        {"first_guess": False},
        {"blend": False},
        {"quality": "low"},
    ],
)
@lookaheads
def test_every_setting_reaches_the_fill(change, ahead):
    speech = voice(16000, 1)
    default, gaps = conceal(speech, 16000, 320, ahead, 30)
    changed, _ = conceal(speech, 16000, 320, ahead, 30, **change)
    assert not np.array_equal(default[gaps], changed[gaps])
    assert snr_db(speech, changed, gaps) > 0


@pytest.mark.parametrize("source", [voice, chord])
def test_high_quality_reaches_both_time_scales(source):
    audio = source(16000, 1)
    default, gaps = conceal(audio, 16000, 320, 1, 40)
    high, _ = conceal(audio, 16000, 320, 1, 40, quality="high")
    assert not np.array_equal(default, high)
    assert snr_db(audio, high, gaps) > 10


@formats
@lookaheads
@pytest.mark.parametrize("source", [voice, chord])
def test_a_long_loss_fades_out_and_back_in(rate, packet, ahead, source):
    audio, first = source(rate, 3.5), rate // packet
    out, gaps = conceal(audio, rate, packet, ahead, slice(first, 3 * first))
    fill, level = out[gaps], rms(audio)
    assert rms(fill[: rate // 50]) > 0.3 * level
    assert rms(fill[rate // 2 :][: rate // 10]) < 0.4 * level
    assert not fill[round(0.9 * rate) : -rate // 10].any()
    assert np.abs(np.diff(out)).max() < 1.5 * np.abs(np.diff(audio)).max()


@formats
@lookaheads
def test_loss_at_the_very_start_is_quiet_and_the_model_recovers(rate, packet, ahead):
    music = chord(rate, 1.5)
    out, _ = conceal(music, rate, packet, ahead, slice(3), 50)
    assert not out[: 2 * packet].any()
    assert np.abs(out).max() < 1.3 * np.abs(music).max()
    assert snr_db(music, out, slice(50 * packet, 51 * packet)) > 15


@formats
@lookaheads
@pytest.mark.parametrize("level", [0.0, 0.25, -1.0])
def test_silence_and_dc_are_kept(rate, packet, ahead, level):
    audio = np.full(rate, level)
    out, _ = conceal(audio, rate, packet, ahead, 5, slice(30, 33))
    np.testing.assert_allclose(out, audio, atol=1e-6 * abs(level))


@formats
@lookaheads
@pytest.mark.parametrize("level", [1e-4, 1e-12, 3e4])
def test_the_level_of_the_input_does_not_matter(rate, packet, ahead, level):
    speech = voice(rate, 1)
    usual, gaps = conceal(speech, rate, packet, ahead, 30)
    scaled, _ = conceal(speech * level, rate, packet, ahead, 30)
    assert snr_db(usual, scaled / level + 1e-20, gaps) > 40


@lookaheads
@pytest.mark.parametrize("level", [1e-300, 1e300])
@pytest.mark.filterwarnings("error")
def test_absurd_levels_do_not_poison_the_model(ahead, level):
    music = chord(16000, 3)
    music[8000:12000] *= level
    out, _ = conceal(music, 16000, 320, ahead, 24, 30, 38, 140)
    assert np.isfinite(out).all()
    assert snr_db(music, out, slice(140 * 320, 141 * 320)) > 8


@formats
@lookaheads
def test_a_clipped_crescendo_stays_in_range_and_near_its_peak(rate, packet, ahead):
    audio = (chord(rate, 1, [200.0]) * np.linspace(0, 8, rate)).clip(-1, 1)
    out, gaps = conceal(audio, rate, packet, ahead, 40)
    assert 0.7 < np.abs(out[gaps]).max() <= 1
    assert snr_db(audio, out, gaps) > 8


@lookaheads
def test_an_empty_upper_band_stays_empty(ahead):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=48000)) * (np.arange(24001) < 3000)
    out, _ = conceal(0.3 * np.fft.irfft(spectrum), 48000, 480, ahead, slice(30, 90, 10))
    power = np.abs(np.fft.rfft(out * np.hanning(len(out)))) ** 2
    assert power[6000:].sum() < 1e-5 * power.sum()


@formats
@pytest.mark.parametrize("quiet", [0.0, 1e-5, 1e-3])
@pytest.mark.parametrize("delay", [0, 40])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("burst", [1, 10])
def test_an_onset_in_the_next_packet_causes_no_burst(rate, packet, quiet, delay, noisy, burst):
    rng, start = np.random.default_rng(1), 41 * packet + delay
    audio = quiet * chord(rate, 1)
    audio[start:] += (rng.uniform(-0.8, 0.8, rate) if noisy else chord(rate, 1, [300.0]))[start:]
    out, gaps = conceal(audio, rate, packet, 1, slice(41 - burst, 41))
    assert np.abs(out[gaps]).max() <= 2 * np.abs(audio[:start]).max() + 1e-8


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_block_that_is_not_finite_counts_as_lost(bad):
    speech = voice(16000, 1)
    expected, _ = conceal(speech, 16000, 320, 1, 30)
    speech[30 * 320 + 7] = bad
    np.testing.assert_array_equal(conceal(speech, 16000, 320, 1)[0], expected)


@formats
@lookaheads
def test_the_stereo_image_holds_through_a_gap(rate, packet, ahead):
    pan = np.array([0.9, -0.3, 0.0])
    out, gaps = conceal(voice(rate, 1)[:, None] * pan, rate, packet, ahead, slice(30, 34))
    fill = out[gaps]
    assert rms(fill[:, 0]) > 0.02
    np.testing.assert_allclose(fill, fill[:, :1] * pan / pan[0], atol=3e-5)  # one step of int16


@lookaheads
def test_unrelated_channels_each_keep_their_own_sound(ahead):
    audio = np.stack([chord(48000, 1, [440.0]), chord(48000, 1, [655.0])], axis=1)
    out, gaps = conceal(audio, 48000, 480, ahead, 70)
    assert min(snr_db(audio[:, c], out[:, c], gaps) for c in (0, 1)) > 25


def test_scattered_samples_are_filled_from_their_neighbours():
    speech, concealer = voice(16000, 1), plc.Concealer(16000, lookahead_ms=5)
    lost = (np.random.default_rng(2).random(16000) < 0.05) & (np.arange(16000) > 4000)
    calls = zip(speech.reshape(-1, 320), lost.reshape(-1, 320), strict=True)
    out = np.concatenate([*(concealer.process(*call) for call in calls), concealer.flush()])[80:]
    assert snr_db(speech, out, lost) > 20


def through_mask(audio, rate, lost):
    concealer = plc.Concealer(rate)
    calls = zip(audio.reshape(-1, 320), lost.reshape(-1, 320), strict=True)
    return np.concatenate([concealer.process(*call) for call in calls])


@pytest.mark.parametrize("first", [0, 3200])
def test_every_second_sample_lost_is_interpolated(first):
    speech, times = voice(16000, 0.3), np.arange(4800)
    lost = (times % 2 == 0) & (times >= first)
    assert snr_db(speech, through_mask(speech, 16000, lost), lost & (times >= 3200)) > 15


@pytest.mark.parametrize("source", [voice, chord, noise])
@pytest.mark.parametrize(
    "mask", [(3, 1), (4, 3), (8, 7), (64, 32), (64, 60), (200, 190), 0.5, 0.95]
)
def test_no_mask_gives_a_fill_that_is_loud_or_worse_than_a_draw(source, mask):
    audio, times = source(16000, 0.3), np.arange(4800)
    chances = np.random.default_rng(0).random(len(times))
    lost = (chances < mask if np.isscalar(mask) else times % mask[0] < mask[1]) & (times >= 3200)
    out = through_mask(audio, 16000, lost)
    assert np.abs(out).max() <= 1.6 * np.abs(audio).max()
    assert rms(out[lost]) < 1.5 * rms(audio[lost])
    assert snr_db(audio, out, lost) > -4.5  # an unrelated sound of the right level gives -3


@lookaheads
def test_a_short_gap_is_filled_well_and_a_burst_of_short_packets_goes_on_smoothly(ahead):
    music = np.stack([chord(48000, 1), chord(48000, 1, [440.0, 990.0])], axis=1)
    out, gaps = conceal(music, 48000, 128, ahead, 150, 153, 154, slice(250, 270))
    assert snr_db(music, out, gaps & (np.arange(48000) < 251 * 128)) > 40
    assert snr_db(music, out, gaps) > 20
    assert np.abs(np.diff(out, axis=0)).max() < 1.1 * np.abs(np.diff(music, axis=0)).max()


@pytest.mark.parametrize("rate", [16000, 48000])
@pytest.mark.parametrize(("source", "steady"), [(voice, False), (chord, True), (noise, True)])
def test_the_time_scale_follows_the_audio_and_not_the_rate(rate, source, steady):
    history = History(rate, 1, plc.Settings())
    history.append(source(rate, 2)[:, None], lost=False)
    assert history.steady == steady


@pytest.mark.parametrize("rate", [8000, 16000, 48000, 96000])
@pytest.mark.parametrize("packet_ms", [1, 20])
@pytest.mark.parametrize("source", [voice, chord])
@lookaheads
def test_the_model_and_the_loop_are_in_every_default_fill(rate, packet_ms, source, ahead):
    audio, size = source(rate, 0.6), rate * packet_ms // 1000
    fills = []
    for nmf in (True, False):
        concealer = plc.Concealer(rate, settings=plc.Settings(nmf=nmf))
        concealer.process(audio[: rate // 2])
        fills.append(concealer.fill(size, audio[rate // 2 + size :][: ahead * size]))
        once = not ahead or packet_ms == 1 or (rate, source) == (8000, voice)
        assert len(concealer.explain().iterations) == (1 if once else 2)
    assert not np.array_equal(*fills)
