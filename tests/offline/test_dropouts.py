"""`plc inpaint` on dropouts that are not exact zeros at exactly known places."""

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import plc
from plc.cli.main import main
from plc.offline.detect import search
from plc.offline.detect.channel import Find
from tests.offline import harm
from tests.offline.signals import chord, gap_snr_db, mask, vowel
from tests.offline.test_recording import tape
from tests.support import need_program
from transports.files.gaps import read_gaps

RATE = 16_000
CLEAN = harm.to_16_bits(chord(RATE, RATE))
GAPS = np.array([[3210, 3290], [9605, 10_085]])
MISSING = mask(RATE, *GAPS)
ZEROED = CLEAN * ~MISSING


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def inpaint(*words):
    return main(["inpaint", *words])


def marked(audio, *options, rate=RATE):
    soundfile.write("in.wav", audio, rate, "PCM_16")
    assert inpaint("in.wav", "--dry-run", "--labels", "found.txt", *options) == 0
    return read_gaps("found.txt", rate, len(audio))


def repaired(audio, *options):
    soundfile.write("in.wav", audio, RATE, "PCM_16")
    assert inpaint("in.wav", *options, "out.wav") == 0
    return soundfile.read("out.wav")[0]


@pytest.mark.parametrize("kind", harm.KINDS)
def test_every_kind_of_damage_is_found_with_its_edges(kind):
    if kind in harm.CODECS:
        need_program("ffmpeg")
    found = marked(harm.damage(CLEAN, RATE, GAPS, kind, np.random.default_rng(0)), "--detect")
    outwards = (np.array([gap[:2] for gap in found]) - GAPS) * [-1, 1]
    exact = kind in ("zeros", "dither", "hold", "repeat")
    assert 0 <= outwards.min() <= outwards.max() <= (1 if exact else RATE // 500)


@pytest.mark.parametrize("rate", [8000, 44_100, 192_000])
def test_a_millisecond_is_found_at_any_rate(rate):
    audio, start = resample_poly(CLEAN[:8000], rate, RATE), rate // 4
    audio[start : start + rate // 1000] = 0
    assert marked(audio, "--detect", rate=rate) == [(start, start + rate // 1000, None)]


@pytest.mark.parametrize("kind", ["zeros", "hold"])
def test_a_test_tone_that_resumes_is_no_repeat(kind):
    tone = harm.to_16_bits(0.4 * np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE))
    found = marked(harm.damage(tone, RATE, np.array([[8003, 8200]]), kind, None), "--detect")
    assert [gap[:2] for gap in found] == [pytest.approx((8003, 8200), abs=1)]


def test_192_khz_is_repaired():
    clean, missing = chord(48_000, 192_000), mask(48_000, (24_000, 24_400))
    soundfile.write("in.wav", clean * ~missing, 192_000, "PCM_24")
    assert inpaint("in.wav", "out.wav", "--zeros") == 0
    assert gap_snr_db(clean, soundfile.read("out.wav")[0], missing) > 25


@pytest.mark.parametrize(
    "audio",
    [
        harm.pips(3 * RATE, RATE),
        harm.gated_drums(3 * RATE, RATE, np.random.default_rng(1)),
        harm.faded_edits(chord(4 * RATE, RATE), RATE, np.random.default_rng(1)),
        vowel(RATE, RATE),
        np.clip(4 * np.sin(2 * np.pi * 60 * np.arange(RATE) / RATE), -0.9, 0.9),
        np.concatenate([CLEAN, harm.pips(RATE // 10, RATE), CLEAN]),
        np.floor(vowel(RATE, RATE) * np.sin(np.arange(RATE) / 1000) ** 4 * 128) / 128,
        np.zeros(RATE),
        CLEAN[:1],
    ],
    ids=["pips", "gated", "fades", "vowel", "clipped", "bleep", "8 bits", "silence", "one sample"],
)
def test_what_is_meant_is_left_alone(audio):
    assert marked(audio, "--detect") == []


def test_zeros_warns_of_long_silence_and_both_modes_take_a_limit(capsys):
    assert len(marked(harm.pips(RATE + 1600, RATE), "--zeros")) == 1
    assert "1 run (at 0:00.100) of over 250 ms" in capsys.readouterr().err
    for mode in ("--zeros", "--detect"):
        assert marked(ZEROED, mode, "--max-gap-ms", "10") == [(*GAPS[0], None)]
        assert capsys.readouterr().err


def test_labels_carry_a_review_and_a_whole_channel_is_kept(folder, capsys):
    audio = np.column_stack([CLEAN[::-1], ZEROED])
    assert marked(audio, "--detect") == [(*gap, 1) for gap in GAPS]
    assert "0:00.600    30.0 ms  silence in channel 2" in capsys.readouterr().out
    assert sorted(path.name for path in folder.iterdir()) == ["found.txt", "in.wav"]
    (folder / "both.csv").write_text("start_sample,end_sample\n3210,3290\n9605,10085\n")
    detected = repaired(audio, "--detect")
    np.testing.assert_array_equal(detected[:, 0], audio[:, 0])
    assert gap_snr_db(CLEAN, detected[:, 1], MISSING) > 30
    np.testing.assert_array_equal(repaired(audio, "--gaps", "found.txt"), detected)
    np.testing.assert_array_equal(repaired(audio, "--gaps", "both.csv"), detected)
    assert "left the channels alone that are whole in 2 gaps" in capsys.readouterr().err
    assert marked(audio, "--gaps", "both.csv", "--exact") == [(*gap, None) for gap in GAPS]


@pytest.mark.parametrize("kind", ["zeros", "dither", "hold", "resampled"])
def test_short_marks_are_widened_and_padding_adds_to_that(kind, capsys):
    audio = harm.damage(CLEAN, RATE, GAPS, kind, np.random.default_rng(0))
    np.savetxt("marks.csv", (GAPS + np.array([1, -7])) / RATE, delimiter=",")
    assert gap_snr_db(CLEAN, repaired(audio, "--gaps", "marks.csv"), MISSING) > 25
    assert "widened 2 gaps" in capsys.readouterr().err
    assert marked(audio, "--gaps", "marks.csv", "--exact", "--pad-ms", "1")[0] == (3195, 3299, None)


@pytest.mark.parametrize("kind", ["zeros", "dither", "resampled"])
@pytest.mark.parametrize("short", [1, 8])
def test_the_function_keeps_to_its_marks_and_does_not_ring(kind, short):
    audio = harm.damage(CLEAN, RATE, GAPS, kind, np.random.default_rng(0))
    missing = mask(RATE, *(GAPS + np.array([short, -short])))
    result = plc.inpaint(audio, RATE, missing)
    np.testing.assert_array_equal(result[~missing], audio[~missing])
    assert gap_snr_db(CLEAN, result, missing) > 20


def test_a_dropout_on_the_border_of_two_windows_is_found_once(monkeypatch):
    monkeypatch.setattr(search, "_WINDOW_S", 1.0)
    gaps = [(RATE - 100, RATE + 100), (2 * RATE, 2 * RATE + 50), (3 * RATE - 50, 3 * RATE)]
    audio, sizes = (chord(7 * RATE, RATE) * ~mask(7 * RATE, *gaps))[:, None], []
    assert [gap[:2] for gap in search.dropouts(tape(audio, RATE, sizes))] == gaps
    assert max(sizes) < 4 * RATE


def test_a_folder_is_reviewed_and_repaired_past_a_bad_file(folder, capsys):
    (folder / "in/deeper").mkdir(parents=True)
    soundfile.write("in/deeper/a.flac", ZEROED, RATE)
    soundfile.write("in/whole.mp3", CLEAN, RATE)
    (folder / "in/bad.wav").write_text("broken")
    assert inpaint("in", "--detect", "--dry-run", "--labels", "labels", "--jobs", "1") == 1
    assert inpaint("in", "out", "--gaps", "labels", "--jobs", "1") == 1
    assert "wrote 2 of 3 files to out; 1 failed" in capsys.readouterr().out
    assert gap_snr_db(CLEAN, soundfile.read("out/deeper/a.flac")[0], MISSING) > 30
    assert soundfile.info("out/whole.mp3.wav").frames == RATE


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.wav --detect", "no output is given"),
        ("in.wav out.wav --detect --labels in.wav", "would overwrite the input"),
        ("in.wav out.wav --detect --labels out.wav", "both the output and the labels"),
        ("in.wav out.wav --detect --labels absent/a.txt", "folder does not exist"),
        ("in.wav out.wav --gaps a.txt --labels a.txt", "would overwrite the input"),
        ("in.wav out.wav --gaps a.txt", "names channel 2"),
        ("in.wav out.wav --detect --exact", "leave it out"),
        ("in.wav out.wav --detect --max-gap-ms nan", "give more than 0"),
        ("in.wav out.wav --detect --pad-ms -1", "give 0 to 100"),
    ],
)
def test_a_refusal_writes_nothing(words, message, folder, capsys):
    soundfile.write("in.wav", ZEROED, RATE)
    (folder / "a.txt").write_text("0.1\t0.2\tdip in channel 2\n")
    assert inpaint(*words.split()) == 1
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["a.txt", "in.wav"]


@pytest.mark.parametrize(
    ("company", "believed"),
    [([], False), (["silence"] * 9, False), (["dip"], False), (["dip"] * 3, True)],
)
def test_a_doubtful_find_counts_among_sure_ones_of_its_kind(company, believed, monkeypatch):
    sure = [Find(200 * k, 200 * k + 50, 9.0, kind) for k, kind in enumerate(company)]
    doubtful = [Find(9000, 9050, 1.0, "dip"), Find(9500, 9550, -0.5, "dip")]
    monkeypatch.setattr(search.channel, "find", lambda *_: sure + doubtful)
    starts = [gap.start for gap in search.dropouts(tape(CLEAN[:, None]))]
    assert starts[len(sure) :] == [9000] * believed


@pytest.mark.parametrize("rate", [8000, 16_000])
@pytest.mark.parametrize("times", [2, 3, 8])
def test_a_frame_that_is_played_over_and_over_is_found_where_no_seam_shows(rate, times):
    noisy = chord(rate, rate) / 4 + np.random.default_rng(0).normal(0, 0.05, rate)
    start, stop = rate // 2, rate // 2 + times * rate // 50
    audio = harm.looped(noisy, [(start, stop)], times)
    assert marked(audio, "--detect", rate=rate) == [(start, stop, None)]


@pytest.mark.parametrize(
    ("rate", "subtype"), [(8000, "ULAW"), (8000, "PCM_16"), (48_000, "PCM_16")]
)
def test_modems_and_text_telephones_are_left_alone(rate, subtype):
    rng = np.random.default_rng(0)
    signals = {name: harm.modem(name, 2 * rate, rate, rng) for name in harm.MODEMS}
    for name, audio in (signals | {"answer": harm.answer_tone(2 * rate, rate)}).items():
        assert marked(harm.through(audio, subtype), "--detect", rate=rate) == [], name


def test_a_test_tone_that_slips_is_marked_at_both_seams():
    tone = 0.4 * np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE)
    found = marked(harm.looped(tone, [(8003, 8263)], 1), "--detect")
    assert [gap[0] for gap in found] == pytest.approx([8003, 8263], abs=1)


@pytest.mark.parametrize("rate", [8000, 22_050, 48_000, 192_000])
def test_sixteen_zeros_are_found_at_any_rate_but_not_in_every_cycle(rate):
    audio, start = resample_poly(CLEAN[:8000], rate, RATE), rate // 4
    audio[start : start + 16] = 0
    assert marked(audio, "--detect", rate=rate) == [(start, start + 16, None)]
    if rate > 16_000:
        rectified = np.maximum(0, 0.5 * np.sin(2 * np.pi * np.arange(rate // 4) / 40))
        assert marked(rectified, "--detect", rate=rate) == []


def test_a_filter_hides_a_dropout_from_neither_channel_and_adds_none():
    bass = 0.6 * np.sin(2 * np.pi * 70 * np.arange(RATE) / RATE) + CLEAN / 20
    alone = marked(harm.high_passed(bass * ~MISSING, RATE), "--detect")
    assert not any(start <= GAPS[0, 0] and GAPS[0, 1] <= stop for start, stop, _ in alone)
    for other, channel in ((bass * ~MISSING, None), (bass, 0)):
        found = marked(harm.high_passed(np.column_stack([ZEROED, other]), RATE), "--detect")
        assert [gap[2] for gap in found] == [channel] * 2
        assert np.array([gap[:2] for gap in found]) == pytest.approx(GAPS, abs=RATE // 500)


@pytest.mark.parametrize("mode", ["--detect", "--zeros"])
def test_clipping_is_named_at_any_level_and_a_round_top_is_none(mode, capsys):
    wave = np.sin(2 * np.pi * 50 * (np.arange(RATE) - 0.5) / RATE)
    for level in (1, 0.3):
        assert marked(level * np.clip(2 * wave, -1, 1), mode) == []
        assert "clipped in 100 places, which plc does not mend" in capsys.readouterr().err
    for audio in (CLEAN, wave / 100, np.round(100 * wave) / 128, np.zeros(RATE)):
        marked(audio, mode)
        assert "clipped" not in capsys.readouterr().err


def test_a_files_name_cannot_steer_the_terminal(folder, capfd):
    (folder / "in").mkdir()
    soundfile.write("in/a\x1b[2J.wav", np.clip(9 * ZEROED, -1, 1), RATE)
    (folder / "in/b\x1b]0;\x07\x9b.wav").write_text("broken")
    assert inpaint("in", "out", "--zeros", "--jobs", "1") == 1
    assert inpaint("in/c\x1b[2J.wav", "out.wav", "--zeros") == 1
    said = "".join(capfd.readouterr())
    assert said.replace("\n", "").isprintable()
    assert all(name in said for name in ("out/a?[2J.wav", "in/b?]0;??.wav", "in/c?[2J.wav"))
