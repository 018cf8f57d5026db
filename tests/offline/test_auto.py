"""What the default method recovers, and what it does with awkward audio."""

import tracemalloc

import numpy as np
import pytest
import soundfile

import plc
from plc.model.frames import flags, runs
from plc.offline import auto, envelope, probes
from tests.offline.signals import RATE, chord, gap_snr_db, mask, vowel
from tests.support import shared

SAMPLES = 2 * RATE
RNG = np.random.default_rng(0)
PACKETS = mask(SAMPLES, *((start, start + 160) for start in range(1500, SAMPLES - 1000, 1700)))
MASKS = {
    "one gap": mask(SAMPLES, (8000, 8160)),
    "a long gap": mask(SAMPLES, (7000, 9000)),
    "both ends": mask(SAMPLES, (0, 160), (SAMPLES - 160, SAMPLES)),
    "dense packets": np.repeat(RNG.random(SAMPLES // 160) < 0.35, 160),
    "tiny packets": np.repeat(RNG.random(SAMPLES // 8) < 0.3, 8),
    "clicks": RNG.random(SAMPLES) < 0.002,
    "scattered": RNG.random(SAMPLES) < 0.5,
    "clicks and a gap": (RNG.random(SAMPLES) < 0.02) | mask(SAMPLES, (8000, 8300)),
}


def repair(clean, missing, rate=RATE):
    return plc.inpaint(np.where(missing, np.nan, clean), rate, missing)


@pytest.mark.parametrize("name", MASKS)
def test_held_tones_are_recovered_under_every_mask(name):
    clean, missing = chord(SAMPLES), MASKS[name]
    assert gap_snr_db(clean, repair(clean, missing), missing) > 20


@pytest.mark.parametrize("rate", [11025, 44100, 96000])
def test_other_rates(rate):
    clean, missing = chord(rate // 2, rate), mask(rate // 2, (rate // 4, rate // 4 + rate // 50))
    assert gap_snr_db(clean, repair(clean, missing, rate), missing) > 30


def test_a_moving_pitch_is_followed_better_than_by_the_baselines():
    clean = vowel(SAMPLES)
    ours = gap_snr_db(clean, repair(clean, PACKETS), PACKETS)
    for method in ("extrapolation", "janssen-gapwise"):
        theirs = plc.inpaint(clean, RATE, PACKETS, method=method, order=128, context=320)
        assert ours > gap_snr_db(clean, theirs, PACKETS) + 2


def test_the_signal_picks_the_frame_lengths():
    def typical_frame_s(clean):
        choice = auto._choose(clean, probes.beside_gaps(PACKETS, runs(PACKETS), RATE), RATE)
        return np.average(list(choice.recipes), weights=choice.weights[:-1]) / RATE

    assert typical_frame_s(vowel(SAMPLES)) < 0.1 < typical_frame_s(chord(SAMPLES))


def test_the_model_improves_on_its_first_guess(monkeypatch):
    clean, rate = soundfile.read(shared("corpus/music/solo_guitar_acoustic.flac"), frames=66_000)
    clean = clean.reshape(len(clean), -1)[:, 0]
    missing = mask(len(clean), *((start, start + 882) for start in range(9000, 60_000, 12_000)))
    refined = gap_snr_db(clean, repair(clean, missing, rate), missing)
    monkeypatch.setattr(auto, "refine", lambda guess, _, wanted, *__: guess[wanted])
    assert refined > gap_snr_db(clean, repair(clean, missing, rate), missing) + 1


@pytest.mark.parametrize("name", MASKS)
def test_probes_are_received_samples(name):
    missing = MASKS[name]
    ranges = probes.beside_gaps(missing, runs(missing), RATE)
    assert not (flags(ranges, SAMPLES) & missing).any()
    held = probes.among_specks(missing, runs(missing), RATE)
    assert not (held & missing).any()
    assert len(ranges) or held.any()


def test_a_dip_is_raised_towards_its_surroundings():
    clean = vowel(SAMPLES)
    restored = envelope.restore(np.where(PACKETS, 0.2 * clean, clean), PACKETS, RATE)
    assert 0.5 < np.std(restored) / np.std(clean[PACKETS]) < 1


@pytest.mark.parametrize("level", [0.0, 0.25, -1.0])
@pytest.mark.parametrize("name", ["one gap", "both ends", "scattered"])
def test_silence_and_dc_stay_as_they_are(level, name):
    np.testing.assert_allclose(repair(np.full(SAMPLES, level), MASKS[name]), level, atol=1e-12)


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (3e4, 0), (1e-3, 0.5)])
def test_level_and_offset_do_not_matter(gain, offset):
    clean, missing = chord(SAMPLES), MASKS["one gap"]
    moved = (repair(gain * clean + offset, missing) - offset) / gain
    np.testing.assert_allclose(moved, repair(clean, missing), atol=1e-4)


def test_a_gap_in_digital_silence_stays_silent_beside_sound():
    clean = chord(SAMPLES) * (np.arange(SAMPLES) > 9000)
    assert not repair(clean, mask(SAMPLES, (8000, 8160)))[:9000].any()


def test_an_onset_after_the_gap_causes_no_burst():
    clean = chord(SAMPLES) * np.where(np.arange(SAMPLES) < 8160, 1e-3, 1)
    missing = MASKS["one gap"]
    fill = repair(clean, missing)[missing]
    assert np.std(fill) < 0.7 * np.std(clean[8160:])
    assert np.std(fill[:20]) < 0.1 * np.std(clean[8160:])


def test_clipped_audio_is_filled_within_range():
    clean = np.clip(6 * chord(SAMPLES), -1, 1)
    filled = repair(clean, PACKETS)
    assert np.abs(filled).max() <= 1
    assert gap_snr_db(clean, filled, PACKETS) > 10


def test_the_longest_gap_in_noise_fades():
    clean = 0.1 * np.random.default_rng(1).standard_normal(4 * RATE)
    filled = repair(clean, mask(4 * RATE, (RATE, 3 * RATE)))
    assert np.std(filled[2 * RATE - 800 : 2 * RATE + 800]) < 0.01


def test_a_panned_source_keeps_its_place():
    stereo = vowel(SAMPLES)[:, None] * np.array([1.0, -0.3, 0.0])
    filled = plc.inpaint(stereo, RATE, PACKETS)
    np.testing.assert_allclose(filled[:, 1], -0.3 * filled[:, 0], atol=1e-4)
    assert not filled[:, 2].any()


def test_only_the_surroundings_of_a_gap_are_converted():
    audio = np.resize((chord(SAMPLES) * 32767).astype(np.int16), 10_000_000)
    missing = mask(len(audio), (5_000_000, 5_000_160))
    tracemalloc.start()
    plc.inpaint(audio, RATE, missing)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * audio.nbytes  # the copy and scans of the mask; float64 alone would be 4
