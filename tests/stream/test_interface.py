"""fill, correct, stats, factors, and the errors of the streaming interface."""

import numpy as np
import pytest

import plc
from tests.stream.signals import chord, snr_db, voice

RATE, PACKET, START = 16000, 320, 9600
SPEECH = voice(RATE, 1)


def primed(audio=SPEECH):
    concealer = plc.Concealer(RATE)
    concealer.process(audio[:START])
    return concealer


def packet(number, audio=SPEECH):
    return audio[START + number * PACKET :][:PACKET]


def test_fill_with_the_next_packet_equals_look_ahead_and_needs_no_fade():
    lost = np.arange(50) == START // PACKET
    delayed = plc.conceal(SPEECH, RATE, lost, packet_size=PACKET, lookahead_ms=20)
    concealer = primed()
    np.testing.assert_array_equal(concealer.fill(PACKET, packet(1)), packet(0, delayed))
    np.testing.assert_array_equal(concealer.process(packet(1)), packet(1))


def test_fill_with_no_future_equals_a_lost_block():
    np.testing.assert_array_equal(primed().fill(PACKET), primed().process(packet(0), lost=True))


def test_a_future_after_further_loss_helps_and_may_be_marked_either_way():
    by_offset = primed().fill(PACKET, packet(2), future_offset=PACKET)
    by_nan = primed().fill(PACKET, np.r_[np.full(PACKET, np.nan), packet(2)])
    np.testing.assert_array_equal(by_offset, by_nan)
    assert snr_db(packet(0), by_offset) > snr_db(packet(0), primed().fill(PACKET)) + 1


@pytest.mark.parametrize("future", [None, SPEECH[START + 480 :][:PACKET]])
def test_one_gap_in_pieces_is_the_same_fill(future):
    pieces = primed()
    cut = [pieces.fill(120, future, future_offset=left) for left in (360, 240, 120, 0)]
    np.testing.assert_array_equal(np.concatenate(cut), primed().fill(480, future))


@pytest.mark.parametrize("turn", ["early", "late", "other"])
def test_a_future_that_turns_out_wrong_leaves_no_step(turn):
    tone = chord(RATE, 1, [200.0])
    concealer = primed(tone)
    outs = [concealer.fill(PACKET, packet(2, tone), future_offset=PACKET)]
    if turn == "late":
        outs.append(concealer.fill(2 * PACKET))
    elif turn == "other":
        outs.append(concealer.fill(2 * PACKET, packet(3, tone)))
    outs.append(concealer.process(tone[START + sum(map(len, outs)) :]))
    assert np.abs(np.diff(np.concatenate(outs))).max() < 1.2 * np.abs(np.diff(tone)).max()


@pytest.mark.parametrize("ahead", [False, True])
def test_a_hurried_fill_is_usable_and_counted_apart(ahead):
    music = chord(RATE, 1)
    concealer = primed(music)
    fill = concealer.fill(PACKET, packet(1, music) if ahead else None, hurry=True)
    assert snr_db(packet(0, music), fill) > 20
    assert (concealer.stats.model_fills, concealer.stats.fallback_fills) == (0, 1)


def test_a_late_packet_corrects_the_history():
    def next_fill(corrected):
        concealer = primed()
        concealer.fill(3 * PACKET)
        concealer.process(packet(3)[:40])
        if corrected:
            concealer.correct(SPEECH[START:][: 3 * PACKET], age_samples=3 * PACKET + 40)
        return snr_db(packet(3)[40:200], concealer.fill(160))

    assert next_fill(corrected=True) > next_fill(corrected=False) + 2


def test_a_correction_outside_the_history_changes_nothing():
    concealer = primed()
    concealer.correct(np.ones(PACKET), age_samples=10 * RATE)
    concealer.correct(np.ones(PACKET), age_samples=0)
    np.testing.assert_array_equal(concealer.fill(PACKET), primed().fill(PACKET))


def test_stats_count_samples_gaps_and_fills():
    concealer = primed()
    for number, lost in enumerate([True, True, False, True]):
        concealer.process(packet(number), lost)
    stats = concealer.stats
    assert (stats.samples, stats.concealed_samples) == (START + 4 * PACKET, 3 * PACKET)
    assert (stats.concealment_events, stats.model_fills, stats.fallback_fills) == (2, 3, 0)


def test_the_factors_slide_to_the_present_note():
    concealer = plc.Concealer(RATE)
    for hz in (500.0, 1500.0):
        concealer.process(chord(RATE, 2, [hz]))
        W, H = concealer.factors()
        assert (W @ H[:, -1]).argmax() / (len(W) - 1) * RATE / 2 == pytest.approx(hz, abs=15)


def test_fill_comes_in_the_streams_shape_and_type():
    assert plc.Concealer(RATE).fill(5).dtype == np.float32
    concealer = plc.Concealer(RATE, 2)
    concealer.process(np.zeros((10, 2), np.int16))
    for count in (0, 7):
        out = concealer.fill(count)
        assert (out.shape, out.dtype) == ((count, 2), np.int16)


def test_empty_and_short_audio():
    assert plc.conceal(SPEECH[:0], RATE, [], packet_size=PACKET, lookahead_ms=20).shape == (0,)
    short = plc.conceal(SPEECH[:9], RATE, [0], packet_size=PACKET, lookahead_ms=20)
    np.testing.assert_array_equal(short, SPEECH[:9])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plc.Concealer(4000), "8000 to 96000"),
        (lambda: plc.Concealer("16000"), "sample_rate"),
        (lambda: plc.Concealer(RATE, 9), "1 to 8"),
        (lambda: plc.Concealer(RATE, lookahead_ms=-1), "0 to 1000"),
        (lambda: plc.Concealer(RATE, lookahead_ms=float("nan")), "lookahead_ms"),
        (lambda: plc.Concealer(RATE, settings={"quality": "low"}), "plc.Settings"),
        (lambda: plc.Settings(quality="best"), "low, medium, high"),
        (lambda: plc.Settings(iterations=1.5), "whole number"),
        (lambda: plc.Settings(nmf="no"), "True or False"),
        (lambda: primed().process(np.zeros(9, np.int32)), "float32, float64 or int16"),
        (lambda: primed().process(np.zeros((9, 2))), r"\(samples, 1\)"),
        (lambda: primed().process(np.zeros((2, 99))), "transpose"),
        (lambda: primed().process(np.zeros(9), [True]), "9 in all"),
        (lambda: primed().process(np.zeros(9), "yes"), "0 and 1"),
        (lambda: primed().process(None, lost=True), r"fill\(samples\)"),
        (lambda: primed().fill(-1), "samples"),
        (lambda: plc.Concealer(RATE, lookahead_ms=5).fill(9), "lookahead_ms=0"),
        (lambda: plc.conceal(SPEECH, RATE, [0] * 49, packet_size=PACKET), "50 in all"),
        (lambda: plc.conceal(SPEECH, RATE, [0], packet_size=0), "packet_size"),
    ],
)
def test_bad_arguments_name_the_cause_and_the_fix(call, words):
    with pytest.raises(ValueError, match=words):
        call()
