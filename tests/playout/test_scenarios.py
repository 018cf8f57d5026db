"""What real streams do to a receiver. The rows that need RTP or a relay are in tests/relay."""

import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import plc
from tests.playout.network import (
    FADE,
    RATE,
    SIZE,
    Listener,
    assert_exact,
    noise,
    rms,
    send,
    sharpest_bend,
    shifted,
    tone,
    vowel,
)
from transports.impair import loss_flags

both_delays = pytest.mark.parametrize("delay", [{"delay_ms": 60}, {}], ids=["fixed", "adaptive"])


@both_delays
def test_one_lost_packet_is_one_fill_and_leaves_the_delay(delay):
    audio = noise(30)
    listener = Listener(send(audio, lose={8}), **delay)
    stats = listener.stats
    assert (stats.packets_lost, stats.model_fills, stats.concealed_samples) == (1, 1, SIZE)
    assert stats.concealment_events == 1
    assert np.ptp(listener.delays_ms(0.1)) < 0.2
    assert_exact(listener.heard, audio, {8})


def test_sequence_and_timestamp_wrap_while_reordered():
    audio = noise(4)
    sent = send(audio, sequence=65534, timestamp=2**32 - 2 * SIZE + 7)
    assert [packet.sequence for _, packet in sent] == [65534, 65535, 0, 1]
    sent[1] = (sent[2][0] + 0.001, sent[1][1])
    listener = Listener(sent, delay_ms=60)
    assert_exact(listener.heard, audio)
    assert (listener.stats.packets_lost, listener.stats.packets_reordered) == (0, 1)


@both_delays
@pytest.mark.parametrize("timestamp_step", [0, 987_654])
def test_a_sequence_jump_is_followed_within_two_packets(delay, timestamp_step):
    audio = noise(30)
    sent = shifted(send(audio, sequence=21285), 10, sequence=-8619, timestamp=timestamp_step)
    assert [packet.sequence for _, packet in sent[9:12]] == [21294, 12676, 12677]
    listener = Listener(sent, **delay)
    assert_exact(listener.heard, audio)
    assert listener.stats.packets_lost == 0


@pytest.mark.parametrize("sequence", [12676, 21294 + 40, 21294 + 900])
def test_one_stray_packet_changes_nothing(sequence):
    audio = noise(30)
    stray = (0.19, plc.Packet(sequence, 55_555_555, np.full(SIZE, 0.9)))
    listener = Listener([*send(audio, sequence=21285), stray], delay_ms=60)
    assert_exact(listener.heard, audio)
    assert (listener.stats.packets_lost, listener.stats.packets_discarded) == (0, 1)


def test_a_new_ssrc_starts_afresh_and_stragglers_do_not_switch_back():
    old, new = tone(28), noise(60)
    first = send(old, stream_id=1, end=False)
    stragglers = [(1.0 + index * 0.1, each[1]) for index, each in enumerate(first[25:])]
    second = send(new, lose={3}, stream_id=2, sequence=40_000, timestamp=9**9, start_s=0.5)
    listener = Listener(first[:25] + second + stragglers, delay_ms=60, until_s=3)
    start = int(np.flatnonzero(listener.out == new[0])[0])
    assert 0.68 <= start / RATE <= 0.74
    # The same fill as in a receiver that never heard the old stream.
    alone = Listener(second, delay_ms=1000 * (start / RATE - 0.5))
    np.testing.assert_array_equal(listener.out[start:][: len(new)], alone.heard[: len(new)])
    assert not listener.out[start + len(new) :].any()
    assert listener.stats.packets_discarded == 3


@both_delays
@pytest.mark.parametrize("step", [3600 * RATE, -(80_000 + 15 * SIZE), RATE // 2])
def test_a_timestamp_jump_on_time_is_carried_over(delay, step):
    audio = noise(30)
    sent = shifted(send(audio, timestamp=80_000), 15, timestamp=step)
    Listener(sent[:2], **delay)  # loads what is loaded once
    tracemalloc.start()
    listener = Listener(sent, **delay)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_exact(listener.heard, audio)
    assert listener.stats.concealed_samples == 0
    assert peak < 20e6  # an hour of samples would take 230 MB


@both_delays
@pytest.mark.parametrize("clock_runs_on", [True, False])
def test_nothing_stale_plays_after_a_hold(delay, clock_runs_on):
    audio = noise(80)
    sent = shifted(send(audio), 30, timestamp=10 * RATE * clock_runs_on)
    sent[30:] = [(time_s + 10, packet) for time_s, packet in sent[30:]]
    listener = Listener(sent, **delay)
    assert rms(listener.out[3 * RATE : 10 * RATE]) < 0.25 * rms(audio)
    listener.out = listener.out[2 * RATE :]
    assert (np.diff(listener.positions(audio)) > 0).all()
    assert 30 * SIZE <= listener.positions(audio)[0] <= 30 * SIZE + FADE
    assert len(listener.positions(audio)) >= 50 * SIZE - FADE
    assert listener.at(10.9).delay_ms == pytest.approx(listener.at(0.4).delay_ms, abs=1)


@both_delays
def test_silence_suppression_is_no_loss_and_grows_no_buffer(delay):
    audio = vowel(60)
    sent = shifted(send(audio), 30, timestamp=2 * RATE)
    sent[30:] = [(time_s + 2, packet) for time_s, packet in sent[30:]]
    listener = Listener(sent, **delay)
    stats, resumes = listener.stats, 30 * SIZE + 2 * RATE
    assert (stats.packets_lost, stats.concealed_samples, stats.packets_discarded) == (0, 0, 0)
    assert rms(listener.heard[resumes - RATE // 2 : resumes]) < 0.05 * rms(audio)
    assert_exact(listener.heard[resumes + FADE :], audio[30 * SIZE + FADE :])
    assert np.ptp(listener.delays_ms(0.1)) < 0.2


def test_comfort_noise_has_the_level_that_the_sender_asks_for():
    sent = shifted(send(vowel(40)), 20, timestamp=RATE, sequence=1)
    sent[20:] = [(time_s + 1, packet) for time_s, packet in sent[20:]]
    sent.append((0.4, plc.Packet(20, 20 * SIZE, silence=True, noise_dbov=-50)))
    listener = Listener(sent, delay_ms=60)
    assert 20 * np.log10(rms(listener.heard[21 * SIZE :][:7000])) == pytest.approx(-50, abs=0.5)
    assert (listener.stats.packets_lost, listener.stats.model_fills) == (0, 0)


def test_a_packet_without_audio_only_uses_up_its_number():
    audio = noise(20)
    sent = [*shifted(send(audio), 11, sequence=1), (0.21, plc.Packet(11, 999_999))]
    listener = Listener(sent, delay_ms=60)
    assert_exact(listener.heard, audio)
    assert (listener.stats.packets_lost, listener.stats.packets_received) == (0, 21)


@both_delays
def test_packets_may_change_size(delay):
    audio = noise(1, 1046)
    edges = np.cumsum([0, 320, 320, 160, 171, 75])
    sent = [
        (start / RATE, plc.Packet(index, start, audio[start:stop], end=stop == len(audio)))
        for index, (start, stop) in enumerate(pairwise(edges))
    ]
    listener = Listener(sent, **(delay or {"min_delay_ms": 70}))
    np.testing.assert_array_equal(np.trim_zeros(listener.heard), audio)


def test_timestamps_that_miss_by_a_few_samples_are_joined():
    audio = noise(21, 960)
    stamps = np.cumsum([0, *[953, 964, 964, 960] * 5])
    sent = [
        (time_s, replace(packet, timestamp=stamp))
        for (time_s, packet), stamp in zip(send(audio, size=960), stamps, strict=True)
    ]
    listener = Listener(sent, delay_ms=60)
    assert_exact(listener.heard, audio)
    assert (listener.stats.concealed_samples, listener.stats.model_fills) == (0, 0)


@both_delays
@pytest.mark.parametrize("burst_s", [0.0, 0.05], ids=["at once", "over several pulls"])
def test_the_delay_is_back_within_a_second_of_a_stall(delay, burst_s):
    audio = noise(300)
    sent = send(audio)
    sent[50:150] = [(3 - burst_s * (1 - k / 100), sent[50 + k][1]) for k in range(100)]
    listener = Listener(sent, **delay)
    assert np.abs(listener.delays_ms(4.0) - listener.at(0.9).delay_ms).max() <= 13
    played = listener.positions(audio)
    assert (np.diff(played) > 0).all()
    assert np.isin(np.arange(200 * SIZE, 300 * SIZE), played).all()
    assert listener.stats.packets_lost == 0


def test_a_short_stall_loses_no_packet_and_the_delay_comes_back_down():
    sent = send(tone(500))
    sent[100:120] = [(2.4, packet) for _, packet in sent[100:120]]
    listener = Listener(sent)
    assert listener.stats.packets_discarded == 0
    assert listener.at(2.5).delay_ms > 300
    assert listener.at(9).delay_ms <= listener.at(1).delay_ms + 13


@pytest.mark.parametrize("delay", [{"delay_ms": 60}, {}, {"max_delay_ms": 100}], ids=str)
def test_playout_resumes_when_the_path_gets_longer_for_good(delay):
    audio = noise(300)
    sent = send(audio)
    sent[50:] = [(time_s + 0.2, packet) for time_s, packet in sent[50:]]
    listener = Listener(sent, **delay)
    played = listener.positions(audio)
    assert (np.diff(played) > 0).all()
    assert np.isin(np.arange(100 * SIZE, 300 * SIZE), played).mean() > 0.95
    assert listener.stats.concealed_samples <= 0.8 * RATE


def test_loss_without_jitter_does_not_raise_the_target():
    lost = set(np.flatnonzero(loss_flags(600, 0.05, seed=3)[1:-1]) + 1)
    audio = tone(600)
    listener = Listener(send(audio, lose=lost))
    assert listener.stats.target_delay_ms == pytest.approx(listener.at(0.1).target_delay_ms)
    assert listener.stats.packets_lost == len(lost)
    assert_exact(listener.heard, audio, lost)


@pytest.mark.parametrize("ppm", [500, -500])
@pytest.mark.parametrize(("delay", "minutes"), [({}, 60), ({"delay_ms": 160}, 5)], ids=str)
def test_clock_drift_leaves_the_delay_bounded_and_makes_no_click(ppm, delay, minutes):
    audio = tone(5)  # 100 ms, a whole number of cycles; such long packets keep the hour short
    receiver, sent, out = plc.Receiver(RATE, **delay), 0, np.zeros(2)
    bends, delays_ms = [], []
    for pull in range(minutes * 600):
        while (arrival_s := sent / 10 * (1 + ppm / 1e6)) <= pull / 10:
            receiver.push(plc.Packet(sent, sent * len(audio), audio), arrival_s)
            sent += 1
        out = np.r_[out[-2:], receiver.pull(len(audio), pull / 10)]
        bends.append(sharpest_bend(out))
        if pull % 50 == 49:  # what has been sent, less what has been played
            stats = receiver.stats
            net = stats.removed_samples_for_acceleration - stats.inserted_samples_for_deceleration
            played_s = (stats.total_samples_received + net) / RATE
            delays_ms.append(1000 * ((pull + 1) / 10 / (1 + ppm / 1e6) - played_s))
    assert np.ptp(delays_ms) < 25
    assert max(bends[5:]) < 1.1 * sharpest_bend(audio)
    assert receiver.stats.concealed_samples == 0


def test_the_buffer_shrinks_smoothly_in_a_tone():
    audio = tone(300)
    sent = [
        (max(time_s - 0.15, 0) if time_s > 0.14 else 0, packet) for time_s, packet in send(audio)
    ]
    listener = Listener(sent, until_s=5.5)
    assert listener.stats.removed_samples_for_acceleration > 0.1 * RATE
    steady = listener.heard[2:]
    assert sharpest_bend(steady) < 1.1 * sharpest_bend(audio)
    peaks = np.abs(steady[: len(steady) // 20 * 20]).reshape(-1, 20).max(axis=1)
    assert peaks.min() > 0.47


def test_two_seconds_lost_in_a_vowel_fade_out_and_in():
    audio, lost = vowel(200), range(50, 150)
    heard = Listener(send(audio, lose=lost), delay_ms=60).heard
    # Packet against packet: one holds 2.5 periods, so even the vowel's own level ripples.
    packets = [slice(number * SIZE, (number + 1) * SIZE) for number in lost]
    level = [rms(heard[packet]) / rms(audio[packet]) for packet in packets]
    assert level[0] > 0.6
    assert max(level[50:95]) < 0.02
    assert np.diff(level[:95]).max() < 0.15  # it does not come back as a buzz
    assert sharpest_bend(heard[150 * SIZE - FADE : 151 * SIZE]) < 2 * sharpest_bend(audio)
    assert_exact(heard, audio, lost)


def test_a_gap_is_filled_alike_however_it_is_cut_into_packets():
    audio = vowel(60)
    one = Listener(send(audio, size=480, lose={10}), delay_ms=200).heard[4800:5280]
    four = Listener(send(audio, size=120, lose=range(40, 44)), delay_ms=200).heard[4800:5280]
    assert rms(one) > 0.5 * rms(audio)
    assert rms(one - four) < 0.2 * rms(one)


@pytest.mark.parametrize("delay_ms", [0, 60], ids=["blind", "with the next packet"])
def test_a_sine_stays_in_phase_across_every_twentieth_packet(delay_ms):
    audio, lost = tone(125), range(20, 125, 20)
    heard = Listener(send(audio, lose=lost), delay_ms=delay_ms).out[delay_ms * RATE // 1000 :]
    for index in lost:
        for edge in (index * SIZE, (index + 1) * SIZE):
            near = slice(edge - 20, edge + 20)
            assert np.corrcoef(heard[near], audio[near])[0, 1] > 0.98
            assert sharpest_bend(heard[near]) < 1.5 * sharpest_bend(audio)


def test_the_pull_size_does_not_change_the_samples():
    sent = send(vowel(40), lose={10, 25, 26})
    outs = [Listener(sent, pull=size, delay_ms=200).out[:9000] for size in (160, 1, 128, 441)]
    assert rms(outs[0]) > 0.1
    for out in outs[1:]:
        np.testing.assert_array_equal(out, outs[0])


@pytest.mark.parametrize(
    "before",
    [
        np.zeros(20 * SIZE),
        np.full(20 * SIZE, 0.4),
        np.r_[tone(18), np.full(SIZE, np.nan), tone(1)],
        np.clip(tone(20) * np.linspace(0, 8, 20 * SIZE), -1, 1),
    ],
    ids=["silence", "DC", "NaN packet", "clipped crescendo"],
)
def test_a_loss_after_odd_audio_is_tame_and_the_model_recovers(before):
    audio = np.r_[before, before[-SIZE:], before[-SIZE:], tone(50)]
    heard = Listener(send(audio, lose={20, 65}), delay_ms=40).out[2 * SIZE :]
    assert np.isfinite(heard).all()
    peak = np.abs(before[-SIZE:]).max()
    assert 0.3 * peak <= np.abs(heard[20 * SIZE : 21 * SIZE]).max() <= 1.5 * peak + 1e-4
    later = slice(65 * SIZE, 66 * SIZE)
    assert rms(heard[later] - audio[later]) < 0.2 * rms(audio[later])


@both_delays
def test_a_device_that_opens_late_starts_at_the_target_delay(delay):
    audio = noise(100)
    listener = Listener(send(audio), from_s=1.0, **delay)
    target_s = listener.stats.target_delay_ms / 1000
    assert target_s < 0.07
    assert listener.positions(audio)[0] == pytest.approx((1 - target_s) * RATE, abs=1)
