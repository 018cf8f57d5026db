"""The WAV of a call: every packet in its place, and the directions on one clock."""

import random

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, calls, rtp, sdp, setup, voice
from tests.relay.rig import assert_concealed, read
from transports.rtp import header

PAYLOADS, AUDIO = voice(2)
REPLY, REPLY_AUDIO = voice(2, seed=1)


def recorded(packets, *flags):
    [call] = calls(tap.write(packets), "--out", "out", *flags)
    return read(f"out/{call['file']}"), call["streams"]


def placed(length_s, *parts):
    audio = np.zeros(round(8000 * length_s))
    for start_s, part in parts:
        audio[round(8000 * start_s) :][: len(part)] = part
    return audio


def test_the_caller_is_left_and_the_directions_are_aligned_despite_jitter():
    draw = random.Random(0)
    early = rtp(REPLY, BOB, ALICE, ssrc=2)
    jittery = [
        (at + 0.09 * draw.random() * (k != 40), p)
        for k, (at, p) in enumerate(rtp(PAYLOADS, start_s=5.5))
    ]
    audio, _ = recorded(setup("one", sdp(ALICE), sdp(BOB)) + early + jittery)
    np.testing.assert_array_equal(audio[:, 0], placed(7.5, (5.5, AUDIO)))
    np.testing.assert_array_equal(audio[:, 1], placed(7.5, (0, REPLY_AUDIO)))


@pytest.mark.parametrize("late", [[0], [10], range(10, 20), range(5, 400, 3)])
def test_a_packet_is_put_in_place_however_late(late):
    payloads, sent = voice(20)
    packets = [(at + 45 * (k in late), p) for k, (at, p) in enumerate(rtp(payloads, first=65_300))]
    audio, [stream] = recorded(packets)
    np.testing.assert_array_equal(audio[:, 0], sent)
    assert (stream["packets_lost"], stream["packets_reordered"]) == (0, len(late))
    assert stream["concealed_samples"] == 0


def test_a_stall_leaves_no_mark():
    payloads, sent = voice(6)
    audio, _ = recorded([(max(at, 4.0) if at > 1 else at, p) for at, p in rtp(payloads)])
    np.testing.assert_array_equal(audio[:, 0], sent)


def test_true_losses_are_repaired_from_both_sides():
    lost = np.isin(np.arange(100), (20, 50, 51, 80))
    packets = [packet for packet, gone in zip(rtp(PAYLOADS), lost, strict=True) if not gone]
    audio, [stream] = recorded(packets)
    assert_concealed(audio, AUDIO[:, None], lost, 160, 8000)
    assert (stream["packets_lost"], stream["concealed_samples"]) == (4, 640)
    packets[20] = rtp(REPLY)[21]  # another future gives another fill
    assert not np.array_equal(recorded(packets)[0][3200:3360], audio[3200:3360])


def test_a_long_outage_keeps_its_length():
    payloads, sent = voice(8)
    packets = rtp(payloads)
    audio, [stream] = recorded(packets[:50] + packets[350:])
    assert (stream["packets_lost"], stream["loss_bursts"]) == (300, 1)
    np.testing.assert_array_equal(audio[56_080:, 0], sent[56_080:])


@pytest.mark.parametrize(
    ("sequence", "timestamp", "ssrc", "at_s"),
    [
        (100, 56_000, 1, 7),  # a pause
        (100, 16_000, 1, 7),  # a hold that stops the timestamps
        (100, 10**9, 1, 7),
        (100, 100_000, 1, 2),
        (100, -(10**6), 1, 2),
        (0, 0, 1, 7),  # the same recording again
        (30_000, 10**9, 1, 2),
        (50_000, 77, 1, 7),
        (40, 77, 1, 2),
        (5, 5, 2, 7),
    ],
)
def test_after_a_jump_in_its_numbers_a_direction_is_still_in_time(sequence, timestamp, ssrc, at_s):
    fields = (
        (0, sequence + k, timestamp + 160 * k, ssrc, data, not k) for k, data in enumerate(REPLY)
    )
    later = [
        (at_s + k / 50, tap.udp(ALICE, BOB, header.serialise(each)))
        for k, each in enumerate(fields)
    ]
    audio, streams = recorded(rtp(PAYLOADS) + later)
    wanted, fade = placed(at_s + 2, (0, AUDIO), (at_s, REPLY_AUDIO)), slice(16_000, 16_032)
    np.testing.assert_array_equal(np.delete(audio[:, 0], fade), np.delete(wanted, fade))
    for name in ("packets_lost", "packets_duplicated", "packets_discarded"):
        assert not any(stream[name] for stream in streams)
    assert max(stream["max_jitter_ms"] for stream in streams) < 0.01


def test_one_wild_packet_is_set_aside():
    wild = rtp(REPLY, start_s=1.001, first=20_000)[:1]
    audio, [stream] = recorded(rtp(PAYLOADS) + wild)
    np.testing.assert_array_equal(audio[:, 0], AUDIO)
    assert (stream["packets_lost"], stream["packets_discarded"]) == (0, 1)


@pytest.mark.parametrize("pace", [0, 0.25, 1.5])
def test_a_sender_with_the_wrong_pace_loses_nothing(pace):
    audio, _ = recorded([(pace * at, packet) for at, packet in rtp(PAYLOADS)])
    np.testing.assert_array_equal(audio[:, 0], AUDIO)


def test_a_party_that_moves_keeps_its_channel():
    moved = tap.signal(2.5, tap.sip("200 OK", "one", sdp(CAROL), "2 INVITE", "b"))
    packets = [*setup("one", sdp(ALICE), sdp(BOB)), moved, *rtp(PAYLOADS)]
    packets += rtp(REPLY, BOB, ALICE, ssrc=2) + rtp(PAYLOADS, CAROL, ALICE, 3, ssrc=3)
    audio, streams = recorded(packets + rtp(REPLY, ALICE, CAROL, 3.5, first=100))
    assert [stream["channel"] for stream in streams] == [1, 2, 2, 1]
    np.testing.assert_array_equal(audio[:, 0], placed(5.5, (0, AUDIO), (3.5, REPLY_AUDIO)))
    np.testing.assert_array_equal(audio[:, 1], placed(5.5, (0, REPLY_AUDIO), (3, AUDIO)))


def two_rates():
    payloads, wide = voice(2, "s16be", 16000)
    return rtp(payloads, kind=97, ticks=320) + rtp(PAYLOADS, BOB, ALICE, 0.5), wide


def test_two_rates_are_brought_to_the_higher():
    packets, wide = two_rates()
    audio, _ = recorded(packets, "--payload-type", "97=L16/16000")
    assert audio.shape == (40_000, 2)
    np.testing.assert_array_equal(audio[:32_000, 0], wide)
    assert np.mean((audio[8000::2, 1] - AUDIO) ** 2) < 1e-3 * np.mean(AUDIO**2)


def test_a_call_that_cannot_be_written_fails_alone(capfd):
    for_a_year = rtp(PAYLOADS, CAROL, ALICE, 1) + rtp(PAYLOADS, CAROL, ALICE, 3e7, first=100)
    path = tap.write(two_rates()[0] + for_a_year + rtp(PAYLOADS, CAROL, BOB, 2))
    assert main(["calls", path, "--out", "out", "--payload-type", "97=L16/16000"]) == 1
    said = capfd.readouterr().err
    assert "call 2 has no recording: it lasts 8333.3 hours" in said and "wrote 2 rec" in said
    assert soundfile.info("out/call-003.wav").duration == 2


def test_a_direction_that_cannot_be_decoded_is_a_silent_channel():
    audio, _ = recorded(rtp([bytes(20)] * 100, kind=18) + rtp(PAYLOADS, BOB, ALICE))
    np.testing.assert_array_equal(audio, np.c_[np.zeros(16_000), AUDIO])


def test_comfort_noise_keeps_the_senders_timeline():
    payloads, wide = voice(0.4, "s16be", 16000)
    sent = [(0, 13, b"\x7f")] + [(10 + k, 97, data) for k, data in enumerate(payloads)]
    sent += [(30, 13, b"\x7f"), (60, 13, b"\x7f")]
    sent += [(180 + k, 97, data) for k, data in enumerate(payloads)]
    packets = [
        (
            at / 50 + 0.1 * (at >= 180),
            tap.udp(ALICE, BOB, header.serialise((kind, k, 320 * at, 1, data, False))),
        )
        for k, (at, kind, data) in enumerate(sent)
    ]
    audio, _ = recorded(packets, "--payload-type", "97=L16/16000")
    np.testing.assert_array_equal(audio[3200:9600, 0], wide)
    np.testing.assert_array_equal(audio[57_600:, 0], wide)


@pytest.mark.parametrize("seed", range(12))
def test_wild_numbers_and_times_never_fail_or_make_an_endless_file(seed):
    draw, packets, sequence, timestamp, at_s = random.Random(seed), [], 0, 0, 0.0
    for k in range(200):
        is_wild = k > 2 and draw.random() < 0.1
        sequence += draw.choice([0, -3, 2, 50, 20_000, -200]) if is_wild else 1
        timestamp += draw.choice([0, 160, -9000, 30_000, 2**31 - 1]) if is_wild else 160
        at_s += draw.choice([0, 0.02, 1.5]) if is_wild else 0.02
        kind = draw.choice([0, 0, 8, 13, 18, 101, 120]) if is_wild else 0
        data = PAYLOADS[k % 100][: draw.choice([0, 1, 4, 160]) if is_wild else 160]
        packets.append(
            (
                at_s,
                tap.udp(ALICE, BOB, header.serialise((kind, sequence, timestamp, 1, data, False))),
            )
        )
    audio, [stream] = recorded(packets)
    assert stream["packets_received"] == 200 and 2 < len(audio) / 8000 < at_s + 20
