"""Real senders' habits, through the relay's calls on a virtual clock."""

import random
import struct

import numpy as np
import pytest

from tests.relay.rig import chord
from tests.relay.virtual import HOME, Bench, call, datagram, steps
from tests.support import need_libopus
from transports.codecs import pcm
from transports.rtp import header

NEXT_PORT, OTHER_HOST = ("127.0.0.1", 4010), ("127.0.0.9", 4000)
AUDIO = pcm.encode(chord(4), "pcmu")


def retimed(arrivals, time_of):
    return [(time_of(k), data, address) for k, (_, data, address) in enumerate(arrivals)]


def restamped(arrivals, stamp_of):
    packets = [(time_s, header.parse(data), address) for time_s, data, address in arrivals]
    return [
        (time_s, header.serialise(packet._replace(timestamp=stamp_of(packet.sequence))), address)
        for time_s, packet, address in packets
    ]


def test_a_clean_speech_stream_is_neither_decoded_nor_learnt(monkeypatch):
    monkeypatch.setattr("plc.playout.fill.pcm.Engine", None)
    monkeypatch.setattr(pcm, "decode", None)
    monkeypatch.setattr(pcm, "encode", None)
    assert Bench().run(call(4, payload=AUDIO)).audio() == AUDIO


@pytest.mark.parametrize("flags", [(), ("--multi",)], ids=["single", "multi"])
def test_a_sender_whose_port_changes_is_followed_without_a_seam(flags):
    sent = call(4)
    sent[100:] = [(time_s, data, NEXT_PORT) for time_s, data, _ in sent[100:]]
    bench = Bench("--delay-ms", 60, *flags, to="reply").run(sent)
    [record] = bench.ended
    assert bench.audio(None) == AUDIO and record["address"] == "127.0.0.1:4010"
    assert (bench.addresses[0], bench.addresses[-1]) == (HOME, NEXT_PORT)


def test_a_sender_that_moves_to_another_host_stays_one_call():
    sent = call(4)
    sent[100:] = [(time_s, data, OTHER_HOST) for time_s, data, _ in sent[100:]]
    [record] = Bench("--multi").run(sent).ended
    assert (record["packets_received"], record["packets_lost"]) == (200, 0)


@pytest.mark.parametrize("second", [NEXT_PORT, OTHER_HOST])
@pytest.mark.parametrize("lost_just_then", [(), (50, 51, 52)], ids=["whole", "lossy"])
def test_two_senders_with_one_ssrc_are_two_calls(second, lost_just_then):
    other = AUDIO[::-1][:16000]
    sent = call(4, lose=lost_just_then) + call(2, start_s=1.005, address=second, payload=other)
    bench = Bench("--multi", "--delay-ms", 120).run(sent)
    counts = sorted(record["packets_received"] for record in bench.ended)
    assert counts == [100, 200 - len(lost_just_then)]
    [ours] = {packet.ssrc for _, packet in bench.sent} - {1}
    assert bench.audio(ours).startswith(other) and bench.audio(1).endswith(AUDIO[9000:])


@pytest.mark.parametrize("flags", [(), ("--multi",)], ids=["single", "multi"])
def test_a_caller_that_changes_its_ssrc_gets_one_stream_back(flags):
    bench = Bench(*flags, to="reply").run(call(1) + call(2, ssrc=2, start_s=1))
    packets = [packet for _, packet in bench.sent]
    [ours] = {packet.ssrc for packet in packets}
    assert ours not in (1, 2) and steps(packets, "sequence", 16) == {1}
    assert sum(record["packets_received"] for record in bench.ended) == 150
    assert len(packets) < 170


def test_calls_that_share_a_socket_are_each_answered():
    bench = Bench("--multi", to="reply").run(call(2) + call(1, ssrc=2, start_s=0.51))
    assert len({packet.ssrc for _, packet in bench.sent}) == 2


@pytest.mark.parametrize("pace", [1.05, 1.3, 2.0])
def test_a_slow_senders_packets_are_all_played(pace):
    bench = Bench().run(retimed(call(4), lambda k: k * 0.02 * pace))
    assert bench.ended[0]["packets_discarded"] == 0 and not bench.notices


@pytest.mark.parametrize("delay", [(), ("--delay-ms", 60)], ids=["adaptive", "fixed"])
@pytest.mark.parametrize("speed", [2, 4, 1e6])
def test_a_sender_that_runs_ahead_is_played_whole_and_unchanged(speed, delay):
    bench = Bench(*delay).run(retimed(call(4), lambda k: k * 0.02 / speed), drain_s=5)
    assert bench.ended[0]["packets_discarded"] == 0
    assert bench.audio()[-24000:] == AUDIO[-24000:] and len(bench.audio()) > 0.99 * len(AUDIO)


def test_each_utterance_of_a_synthesiser_is_played_whole():
    bench = Bench().run(retimed(call(4), lambda k: k // 100 * 5 + k % 100 / 1000), drain_s=5)
    assert bench.ended[0]["packets_discarded"] == 0
    assert bench.audio().startswith(AUDIO[:16000]) and bench.audio().endswith(AUDIO[16100:])


@pytest.mark.parametrize(
    ("flags", "time_of", "advice"),
    [(("--delay-ms", 20), lambda k: k * 0.03, "--delay-ms"), ((), lambda k: 0, "--no-pace")],
    ids=["too late", "too early"],
)
def test_a_large_share_of_discards_is_explained(flags, time_of, advice):
    bench = Bench(*flags).run(retimed(call(14), time_of), drain_s=12)
    [notice] = bench.notices
    assert bench.ended[0]["packets_discarded"] > 100 and "discarded" in notice and advice in notice


@pytest.mark.parametrize("lose", [(), (50, 120, 121)], ids=["whole", "lossy"])
def test_timestamps_from_a_wall_clock_are_joined(lose):
    draw = random.Random(0)
    sent = restamped(call(4, lose=lose), lambda k: 1000 + 160 * k + draw.randrange(-40, 41))
    bench = Bench("--delay-ms", 80).run(sent)
    assert len(bench.audio()) == len(AUDIO) and bench.audio()[-12000:] == AUDIO[-12000:]
    assert bench.ended[0]["concealed_samples"] == 160 * len(lose)


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_a_wrong_clock_is_named_with_the_flag_that_mends_it(rate):
    size, flags = rate // 100, ("--payload-type", "96=L16/24000")
    sent = [(k / 100, datagram(k, k * size, bytes(2 * size), 96), HOME) for k in range(200)]
    [notice] = Bench(*flags).run(sent, drain_s=5).notices
    assert f"runs at {rate} Hz" in notice and notice.endswith(f"--payload-type 96=L16/{rate}")


@pytest.mark.parametrize("tag_bytes", [4, 10, 16])
@pytest.mark.parametrize("plain_packets", [0, 50], ids=["from the start", "midway"])
def test_encrypted_payloads_are_never_played(tag_bytes, plain_packets):
    draw, sent = random.Random(0), call(2)
    sent[plain_packets:] = [
        (time_s, data[:12] + draw.randbytes(160 + tag_bytes), address)
        for time_s, data, address in sent[plain_packets:]
    ]
    sent.append((2.0, datagram(100, 16000, b"\5" + draw.randbytes(3 + tag_bytes), 101), HOME))
    bench = Bench().run(sent)
    assert sum(record["packets_received"] for record in bench.ended) == plain_packets
    assert bench.senders.dropped == {"encrypted": 101 - plain_packets}
    assert "encrypted" in bench.senders.refusals[0]


def test_comfort_noise_before_the_first_audio_takes_that_audios_format():
    sent = [(k / 50, datagram(k, k * 320, b"\x50", 13), HOME) for k in range(3)]
    sent += [(k / 50, datagram(k, k * 320, bytes(640), 96), HOME) for k in range(3, 50)]
    [record] = Bench("--payload-type", "96=L16/16000").run(sent).ended
    assert (record["sample_rate"], record["packets_received"]) == (16000, 50)


@pytest.mark.parametrize("flags", [(), ("--packet-ms", 20)], ids=["as they come", "longer"])
def test_packets_of_an_eighth_of_a_millisecond_are_played_at_a_short_delay(flags):
    audio = pcm.encode(chord(0.2, 48000), "s24be")
    sent = [(k / 8000, datagram(k, k * 6, audio[k * 18 :][:18], 96), HOME) for k in range(1600)]
    bench = Bench("--payload-type", "96=L24/48000", "--delay-ms", 10, *flags).run(sent)
    assert bench.audio() == audio


def event(code, duration, ended=False):
    return struct.pack(">BBH", code, 10 | 0x80 * ended, duration)


def with_events(reports, *flags, payload_type=0, size=160):
    """Audio, and then (timestamp, payload, marker) as events that are 20 ms apart."""
    sent = [(k / 50, datagram(k, k * size, bytes(size), payload_type), HOME) for k in range(5)]
    for k, (timestamp, payload, marker) in enumerate(reports, 5):
        sent.append((k / 50, header.serialise((101, k, timestamp, 1, payload, marker)), HOME))
    bench = Bench(*flags).run(sent)
    return bench.ended[0]["dtmf"], [each for _, each in bench.sent if each.payload_type == 101]


PRESS = [(800, event(1, 160), True), (800, event(1, 320), False)]
ENDS = [(800, event(1, 480, True), False)] * 3
HABITS = {
    "tidy": (PRESS + ENDS, "1"),
    "ends retimed": (PRESS + [(800 + 160 * k, *ENDS[0][1:]) for k in range(3)], "1"),
    "all retimed": ([(800 + 160 * k, *each[1:]) for k, each in enumerate(PRESS + ENDS)], "1"),
    "all marked": ([(*each[:2], True) for each in PRESS + ENDS], "1"),
    "start lost": (PRESS[1:] + ENDS, "1"),
    "twice": (PRESS + ENDS + [(1600, *each[1:]) for each in PRESS + ENDS], "11"),
    "twice, unmarked": (PRESS + ENDS + [(1600, each[1], False) for each in PRESS + ENDS], "11"),
    "twice, ends lost": (PRESS + [(1600, *each[1:]) for each in PRESS + ENDS], "11"),
    "packed": ([(800, event(1, 400, True) + event(2, 400, True), True)] * 3, "12"),
    "one timestamp": ([(0, event(key, 400, True), True) for key in (3, 3, 4, 4)], "34"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_each_press_of_a_key_counts_once_and_goes_out_tidy(habit):
    reports, keys = HABITS[habit]
    heard, sent_on = with_events(reports)
    assert heard == keys
    assert len({each.timestamp for each in sent_on}) == len(keys)
    assert "".join(str(each.payload[0]) for each in sent_on if each.marker) == keys


def test_a_long_press_is_one_key_whose_segments_follow_each_other():
    segments = [(800, event(9, 160), True), (800, event(9, 0xFFFF), False)]
    segments += [(800 + 0xFFFF, event(9, 300, ended), False) for ended in (False, True)]
    keys, sent_on = with_events(segments)
    assert keys == "9" and [each.marker for each in sent_on] == [True, False, False, False]
    assert sent_on[2].timestamp - sent_on[0].timestamp == 0xFFFF


@pytest.mark.parametrize(
    ("flags", "duration"),
    [
        (("--payload-type", "101=telephone-event/8000"), 480),
        (
            (
                "--payload-type",
                "101=telephone-event/8000",
                "--payload-type",
                "100=telephone-event/48000",
            ),
            2880,
        ),
    ],
    ids=["the peer's clock is kept", "the audio's is preferred"],
)
def test_an_event_with_a_clock_of_its_own_keeps_its_length(flags, duration):
    bench = Bench("--payload-type", "96=L16/48000", *flags)
    sent = [(k / 100, datagram(k, k * 480, bytes(960), 96), HOME) for k in range(5)]
    sent += [(0.05, datagram(5 + k, k * 9999, event(k, 480, True), 101), HOME) for k in (0, 1)]
    one, two = [each for _, each in bench.run(sent).sent if each.payload_type != 96]
    assert int.from_bytes(one.payload[2:]) == duration
    assert two.timestamp - one.timestamp == 2880  # 60 ms on the audio's clock


def test_a_sender_that_is_ignored_is_mentioned():
    bench = Bench().run(call(2) + call(1, ssrc=2, start_s=0.51, address=OTHER_HOST))
    assert ["--multi" in notice for notice in bench.notices] == [True]
    assert np.isclose(len(bench.audio()), 16000, atol=160)


def test_encrypted_opus_is_refused():
    need_libopus()
    draw, played = random.Random(0), []
    for _ in range(30):
        sent = [(k / 50, datagram(k, k * 960, draw.randbytes(80), 111), HOME) for k in range(50)]
        bench = Bench("--payload-type", "111=opus/48000/2").run(sent, drain_s=0.2)
        played.append(
            sum(each["packets_received"] for each in (*bench.ended, *bench.calls.active()))
        )
        assert "encrypted" in bench.senders.refusals[0]
    # By chance, a sender's first packets may fit their timestamps.
    assert played.count(0) > 20 and max(played) < 8
