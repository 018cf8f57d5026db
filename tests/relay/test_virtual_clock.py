"""RTP through the relay's calls and sinks, with no socket and no real time."""

import itertools
import random
import struct
from types import SimpleNamespace

import numpy as np
import pytest

from plc.relay.io.read_ahead import pace
from plc.stream.engine import Engine
from tests.relay.rig import chord
from tests.relay.virtual import ELSEWHERE, HOME, Bench, call, datagram, steps
from transports.codecs import pcm
from transports.device import CUSHION_S


def test_the_output_is_gapless_evenly_paced_and_keeps_the_received_bytes():
    payload = bytearray(pcm.encode(chord(2), "pcmu"))
    payload[::7] = bytes(itertools.islice(itertools.cycle(b"\x7f\xff\x00\x80"), len(payload[::7])))
    draw, lost = random.Random(0), {20, 50, 51}
    arrivals = [
        (t + draw.random() / 100, *rest) for t, *rest in call(2, lose=lost, payload=payload)
    ]
    bench = Bench("--delay-ms", 80).run(arrivals)
    times, packets = zip(*bench.sent, strict=True)
    assert np.diff(times) == pytest.approx(0.02)
    assert (steps(packets, "sequence", 16), steps(packets, "timestamp", 32)) == ({1}, {160})
    assert [packet.marker for packet in packets] == [True] + [False] * 99
    for index in set(range(100)) - lost:
        fade = 80 * (index - 1 in lost)
        assert packets[index].payload[fade:] == payload[index * 160 + fade : (index + 1) * 160]


def test_a_dtmf_event_is_no_loss_and_goes_out_under_the_relays_numbers():
    audio = pcm.encode(chord(0.6), "pcmu")
    arrivals, sequence = [], itertools.count()
    for k in range(30):
        arrivals.append((k / 50, datagram(next(sequence), k * 160, audio[k * 160 :][:160]), HOME))
        if k in (10, 11, 20):
            event = struct.pack(">BBH", 11 if k == 20 else 5, 10 | 0x80 * (k != 10), 160)
            arrivals.append((k / 50, datagram(next(sequence), k // 10 * 1600, event, 101), HOME))
    bench = Bench("--delay-ms", 60).run(arrivals)
    packets = [packet for _, packet in bench.sent]
    events = [packet for packet in packets if packet.payload_type == 101]
    assert [event.payload[:2] for event in events] == [b"\x05\x0a", b"\x05\x8a", b"\x0b\x8a"]
    assert [event.marker for event in events] == [True, False, True]
    assert events[0].timestamp == events[1].timestamp
    assert events[2].timestamp - events[0].timestamp == pytest.approx(1600, abs=160)
    assert steps(packets, "sequence", 16) == {1} and bench.audio() == audio
    assert (bench.ended[0]["packets_lost"], bench.ended[0]["dtmf"]) == (0, "5#")


def test_padding_extensions_csrcs_rtcp_and_an_empty_payload_leave_the_audio_exact():
    audio = pcm.encode(chord(0.4), "pcmu")
    arrivals = [(0.1, b"\x80\xc8\x00\x06" + bytes(24), HOME), (0.19, datagram(10, 1600, b""), HOME)]
    for k in range(20):
        plain = datagram(k + (k >= 10), k * 160, audio[k * 160 :][:160])
        dressed = b"\xb2" + plain[1:12] + b"csrccsrc" + b"\xbe\xde\0\1ext." + plain[12:] + b"\0\0\3"
        arrivals.append((k / 50, dressed, HOME))
    bench = Bench("--delay-ms", 60).run(arrivals)
    assert bench.audio() == audio and bench.senders.dropped == {"rtcp": 1}
    assert (bench.ended[0]["packets_received"], bench.ended[0]["packets_lost"]) == (21, 0)


def test_a_comfort_noise_packet_gives_noise_at_its_level():
    arrivals = [*call(0.2), (0.2, datagram(10, 1600, bytes([40]), 13), HOME)]
    arrivals += [
        (1 + k / 50, datagram(11 + k, 8000 + k * 160, b"\xff" * 160), HOME) for k in (0, 1)
    ]
    bench = Bench().run(arrivals)
    pause = pcm.decode(bench.audio(), "pcmu", 1)[1800:8000]
    assert 10 * np.log10(np.mean(pause**2)) == pytest.approx(-40, abs=0.5)
    assert bench.ended[0]["concealed_samples"] == 0


@pytest.mark.parametrize("flags", [(), ("--multi",)], ids=["single", "multi"])
def test_a_live_stream_stays_tied_to_its_address_until_it_falls_silent(flags):
    ours, theirs = pcm.encode(chord(1), "pcmu"), random.Random(0).randbytes(8000)
    impostor = call(0.4, start_s=0.1, address=ELSEWHERE, payload=bytes(3200))
    moved = call(1, start_s=1.0, address=("127.0.0.1", 4004), payload=theirs)
    bench = Bench("--delay-ms", 60, *flags).run([*call(1), *impostor, *moved])
    assert bench.audio().startswith(ours) and bench.audio().endswith(theirs)
    assert bytes(160) not in bench.audio()
    packets = [packet for _, packet in bench.sent if packet.ssrc == 1]
    if flags:  # the other sender is a call of its own, which goes out under another SSRC
        [other] = {packet.ssrc for _, packet in bench.sent} - {1}
        assert bench.audio(other).startswith(bytes(3200)) and not bench.dropped
    else:
        assert bench.dropped == {"other_sender": 20}
    assert (steps(packets, "sequence", 16), steps(packets, "timestamp", 32)) == ({1}, {160})


@pytest.mark.parametrize(("seconds", "notices"), [(0.4, 0), (0.9, 1)])
def test_a_second_sender_that_keeps_on_is_named_once(seconds, notices):
    bench = Bench().run([*call(2), *call(seconds, ssrc=2, start_s=0.1, address=ELSEWHERE)])
    assert bench.dropped == {"other_sender": seconds * 50}
    assert ["give --multi" in each for each in bench.notices] == [True] * notices


def test_the_cap_refuses_new_calls_without_harm_and_idle_ones_make_room():
    arrivals = [each for ssrc in (1, 2, 3) for each in call(1, ssrc=ssrc, start_s=ssrc / 1000)]
    bench = Bench("--multi", "--max-streams", 2, "--expire", 1, "--delay-ms", 60)
    bench.run([*arrivals, *call(1, ssrc=4, start_s=3)])
    audio = pcm.encode(chord(1), "pcmu")
    assert [bench.audio(ssrc)[:8000] for ssrc in (1, 2, 3, 4)] == [audio, audio, b"", audio]
    assert bench.dropped == {"over_capacity": 50}
    assert [record["concealed_samples"] for record in bench.ended] == [0, 0, 0]


def slow_model(monkeypatch, bench, cost_s):
    conceal = Engine.conceal

    def timed(self, count, later, offset, hurry):
        bench.now_s += 0.0001 if hurry else cost_s
        return conceal(self, count, later, offset, hurry)

    monkeypatch.setattr(Engine, "conceal", timed)


def test_when_the_model_overruns_a_cheap_fill_goes_out_on_time_and_the_miss_is_counted(monkeypatch):
    bench = Bench("--multi", "--delay-ms", 100)
    slow_model(monkeypatch, bench, 0.03)
    first, second = bench.run(call(1, lose={20}) + call(1, ssrc=2, lose={20}, start_s=0.015)).ended
    counters = ("model_fills", "fallback_fills", "missed_deadlines")
    assert [first[name] for name in counters] == [1, 0, 1]
    assert [second[name] for name in counters] == [0, 1, 0]
    assert (first["max_lateness_ms"], second["max_lateness_ms"]) == pytest.approx((30, 15.1))


def test_overload_degrades_the_fills_and_builds_no_delay(monkeypatch):
    bench = Bench("--multi", "--delay-ms", 60)
    slow_model(monkeypatch, bench, 0.004)  # 20 calls at 50% loss would need two cores
    lose = {ssrc: range(5 + ssrc % 2, 45, 2) for ssrc in range(20)}
    bench.run([each for ssrc in lose for each in call(1, ssrc=ssrc, lose=lose[ssrc])])
    assert sum(record["fallback_fills"] for record in bench.ended) > 150
    assert sum(record["model_fills"] for record in bench.ended) > 100
    assert max(record["max_lateness_ms"] for record in bench.ended) < 21
    assert bench.sent[-1][0] == pytest.approx(0.98 + 0.06, abs=0.001)


def test_a_relay_that_was_frozen_goes_on_at_its_delay():
    arrivals = call(4)
    bench = Bench().run(arrivals[:50], finish=False)
    bench.now_s = 3.0
    [record] = bench.run([(max(time_s, 3.0), *rest) for time_s, *rest in arrivals[50:]]).ended
    assert record["missed_deadlines"] >= 100
    assert bench.sent[-1][0] < 3.98 + 0.08


@pytest.mark.parametrize("ppm", [2000, -2000])
def test_the_relay_follows_a_sound_card_whose_clock_is_off(monkeypatch, ppm):
    levels = []

    class Card(SimpleNamespace):
        def write(self, audio):
            self.start_s = self.start_s or bench.now_s + CUSHION_S
            self.written_s += len(audio) / 8000
            self.queued_s = self.written_s - (bench.now_s - self.start_s) * (1 + ppm / 1e6) - 0.02
            levels.append(self.queued_s)

    card = Card(
        sample_rate=8000, start_s=0, written_s=0, underruns=0, overruns=0, finish=lambda: None
    )
    monkeypatch.setattr("plc.relay.io.sinks.Speaker", lambda *_: card)
    monkeypatch.setattr("plc.relay.io.output.find_device", lambda *_: None)
    bench = Bench(to="speaker")
    [record] = bench.run(call(60)).ended
    assert (
        np.abs(np.array(levels[:-1]) - CUSHION_S).max() < 0.03
    )  # unsteered, it would move by 0.12
    assert record["concealed_samples"] == 0


def test_five_hundred_paced_packets_take_ten_seconds_however_late_each_sleep_ends():
    clock = SimpleNamespace(now_s=100.0)

    def oversleep(seconds):
        clock.now_s += seconds + 0.007

    timed = [(k * 0.02, None) for k in range(501)]
    assert len(list(pace(timed, lambda: clock.now_s, oversleep))) == 501
    assert 10 <= clock.now_s - 100 < 10.02
