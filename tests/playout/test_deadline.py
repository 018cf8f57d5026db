"""`plc.Repairer` with a deadline, on a virtual clock."""

import random
import struct

import numpy as np
import pytest

import plc
from plc.errors import InputError
from plc.evaluate.coded import CODINGS, payloads_of
from plc.playout.repairer import ProxyRepairer
from tests.playout.network import rms, through_repairer, vowel
from tests.playout.voices import case_of
from tests.support import need_libopus
from transports.codecs import open_codec, pcm
from transports.rtp import header, rtcp
from transports.rtp.renumbering import Renumbering

AUDIO, FIRST = vowel(150).reshape(-1, 160), 65_490
PAYLOADS = [pcm.encode(each, "pcmu") for each in AUDIO]
KEY = {"kind": 101, "payload": b"\1\x0a\0\xa0"}


def packet(number, slot, kind=0, payload=None, marker=False):
    fields = (kind, FIRST + number, 2**32 - 5000 + 160 * slot, 7)
    return header.serialise((*fields, payload or PAYLOADS[slot % 150], marker))


def evenly(count, lost=()):
    return [(k / 50, packet(k, k)) for k in range(count) if k not in lost]


def numbers(sent):
    return [(header.parse(data).sequence - FIRST) % 2**16 for _, data in sent]


def fed(repairer, arrivals):
    """As `through_repairer`, up to the last arrival."""
    return [each for each in through_repairer(repairer, arrivals) if each[0] <= arrivals[-1][0]]


def test_a_burst_is_made_packet_by_packet_and_its_last_one_from_both_sides():
    repairer = plc.Repairer(deadline_ms=25)
    sent = fed(repairer, evenly(60, (10, 40, 41, 42)))
    assert [data[:12] for _, data in sent] == [data[:12] for _, data in evenly(60)]
    assert [time_s for time_s, _ in sent[39:44]] == pytest.approx([0.78, 0.825, 0.845, 0.86, 0.86])
    for k in (40, 42):
        assert rms(pcm.decode(sent[k][1][12:], "pcmu", 1)[:, 0] - AUDIO[k]) < 0.5 * rms(AUDIO[k])
    stats = repairer.stats
    assert (stats.packets_lost, stats.packets_repaired, stats.packets_inserted) == (4, 4, 0)


def test_a_long_burst_fades_out_and_ends():
    repairer = plc.Repairer(deadline_ms=25)
    sent = through_repairer(repairer, evenly(40, [10]))
    levels = [rms(pcm.decode(data[12:], "pcmu", 1)) for _, data in sent[40:]]
    assert len(levels) == repairer.stats.packets_overdue == 43 and repairer.due_s is None
    assert levels[0] > 0.5 * rms(AUDIO) and levels[-1] < 0.01 * rms(AUDIO)


@pytest.mark.parametrize("jitter_s", [0, 0.004, 0.05, 0.5])
def test_a_stream_that_has_lost_nothing_is_never_touched(jitter_s):
    draw = random.Random(0)
    times_s = sorted(k / 50 + jitter_s * draw.expovariate(1) + 3 * (k > 99) for k in range(300))
    arrivals = [(time_s, packet(k, k)) for k, time_s in enumerate(times_s)]
    assert through_repairer(plc.Repairer(deadline_ms=0), arrivals) == arrivals


@pytest.mark.parametrize(
    ("options", "arrivals"),
    [
        pytest.param({}, evenly(60, [10]), id="no deadline"),
        pytest.param({"deadline_ms": 5, "longest_gap_ms": 0}, evenly(60, [10]), id="no repair"),
        pytest.param({"deadline_ms": 5}, evenly(600, [10]), id="an old loss"),
        pytest.param(
            {"deadline_ms": 5},
            [(time_s + (-k % 4) / 50, data) for k, (time_s, data) in enumerate(evenly(60, [10]))],
            id="jitter",
        ),
        pytest.param(
            {"deadline_ms": 5},
            [*evenly(40, [10]), (0.8, packet(40, 40, 13, b"\x40"))],
            id="comfort noise",
        ),
    ],
)
def test_nothing_is_due(options, arrivals):
    repairer = plc.Repairer(**options)
    for time_s, data in arrivals:
        repairer.feed(data, time_s)
    assert repairer.due_s is None and repairer.poll(99) == []


def test_a_late_packet_is_not_sent_twice_and_is_no_loss():
    repairer, arrivals = plc.Repairer(deadline_ms=5), evenly(60, [10])
    arrivals[39] = (0.815, arrivals[39][1])
    assert numbers(fed(repairer, arrivals)) == list(range(60))
    stats = repairer.stats
    assert (stats.packets_discarded, stats.repaired_by_ssrc) == (1, {7: 1})


def talk(number, slot, start_s, marker=False):
    return [
        (start_s + k / 50, packet(number + k, slot + k, marker=marker and not k)) for k in range(30)
    ]


BREAKS = {
    "a short pause": talk(40, 43, 0.86),
    "a long pause": talk(40, 140, 2.8, marker=True),
    "a hold that stops the clock": talk(40, 40, 5),
    "a short hold that stops the clock": talk(40, 40, 0.9, marker=True),
    "a key": [(0.85 + k / 50, packet(40 + k, 40, **KEY)) for k in range(4)] + talk(44, 47, 0.94),
    "late comfort noise": [(0.85, packet(40, 40, 13, b"\x40")), *talk(41, 60, 1.2)],
    "another codec": [(0.85 + k / 50, packet(40 + k, 40 + k, kind=8)) for k in range(30)],
}


@pytest.mark.parametrize("name", BREAKS)
def test_after_a_break_every_real_packet_passes_under_the_next_number(name):
    repairer, arrivals = plc.Repairer(deadline_ms=5), evenly(40, [10]) + BREAKS[name]
    sent = fed(repairer, arrivals)
    assert numbers(sent) == list(range(len(sent)))
    after = [(time_s, data[:2] + data[4:]) for time_s, data in sent[-len(BREAKS[name]) :]]
    assert after == [(time_s, data[:2] + data[4:]) for time_s, data in BREAKS[name]]
    stats = repairer.stats
    assert stats.packets_inserted == len(sent) - len(arrivals) - 1 > 0
    assert (stats.packets_lost, stats.repaired_by_ssrc) == (1, {7: 1})


@pytest.mark.parametrize("seed", range(3))
def test_no_number_is_used_twice_and_only_a_replaced_packet_is_held_back(seed):
    draw, arrivals, slot = random.Random(seed), [], 0
    for number in range(500):
        slot += 1 + (draw.random() < 0.04) * draw.randrange(8)
        late_s = draw.uniform(0, 0.002) + (draw.random() < 0.004) * draw.uniform(0, 0.07)
        data = packet(number, slot, **(KEY if draw.random() < 0.02 else {}))
        arrivals += [(slot / 50 + late_s, data)] * (draw.random() > 0.1)
    repairer = plc.Repairer(deadline_ms=3)
    sent = through_repairer(repairer, sorted(arrivals))
    assert len(set(numbers(sent))) == len(sent) and repairer.stats.packets_inserted > 10
    assert {data[4:8] for _, data in arrivals} <= {data[4:8] for _, data in sent}
    audio = [each for each in sorted(header.parse(d)[:3] for _, d in sent) if not each[0]]
    assert len({timestamp for *_, timestamp in audio}) == len(audio)


def report(highest):
    return struct.pack(">BBHIIIIIII", 0x81, 201, 7, 9, 7, 0, highest, 0, 0, 0)


def nack(number):
    return struct.pack(">BBHIIHH", 0x81, 205, 3, 9, 7, number % 2**16, 1)


def test_reports_and_nacks_go_back_under_the_senders_numbers():
    repairer = plc.Repairer(deadline_ms=5)
    fed(repairer, evenly(40, [10]) + talk(40, 43, 0.86) + talk(70, 75, 1.5))
    theirs = [*range(40), 39, 39, 39, *range(40, 70), 69, 69, *range(70, 100)]
    for ours, number in enumerate(theirs):
        mapped = repairer.map_rtcp(report(FIRST + ours) + nack(FIRST + ours))
        assert mapped == report(FIRST + number) + nack(FIRST + number)
    assert rtcp.report_blocks(mapped)[0].highest_sequence > 2**16
    assert repairer.map_rtcp(report(FIRST + 90) + b"srtcp") == report(FIRST + 90) + b"srtcp"


def test_the_numbers_stay_shifted_for_good_and_under_the_next_repairer():
    renumbering = Renumbering()
    first = ProxyRepairer(deadline_ms=5, renumbering=renumbering)
    assert len(through_repairer(first, evenly(40, [10]))) == 83
    first.retire()
    second = ProxyRepairer(renumbering=renumbering)
    assert numbers(through_repairer(second, talk(40, 200, 4))) == list(range(83, 113))
    later = [(0, renumbering.forward(packet(k, k))) for k in range(70, 140_000, 7)]
    assert numbers(later) == [(k + 43) % 2**16 for k in range(70, 140_000, 7)]


@pytest.mark.parametrize(
    ("name", "kind", "ticks", "overdue"),
    [
        ("g722", 9, 160, 2),
        ("opus-silk", 111, 960, 2),
        ("opus-hybrid", 111, 960, 2),
        ("opus-celt", 111, 960, 0),
    ],
)
def test_coded_streams_have_the_deadline_too(name, kind, ticks, overdue):
    need_libopus()
    case, coding = case_of(name), CODINGS[name]
    arrivals = [
        (k / 50, header.serialise((kind, k, k * ticks, 7, payload, False)))
        for k, payload in enumerate(payloads_of(case, coding))
        if k not in (10, 40, 41, 42)
    ]
    sent = fed(plc.Repairer(payload_types={111: "opus/48000/2"}, deadline_ms=25), arrivals)
    assert sum(0.8 < time_s < 0.85 for time_s, _ in sent) == overdue
    if overdue:
        packets, codec = [header.parse(d) for _, d in sent], open_codec(coding.format(16_000, 1))
        assert [each[1:3] for each in packets] == [(k, k * ticks) for k in range(80)]
        levels = np.array([rms(codec.decode(each.payload)) for each in packets])
        assert levels[40:46] == pytest.approx(levels[39], rel=0.6)


def test_a_caller_in_a_hurry_gets_the_ordinary_repair():
    repairer = plc.Repairer(deadline_ms=5)
    for time_s, data in evenly(40, [10]):
        repairer.feed(data, time_s)
    assert repairer.poll(0.8) == [] and repairer.due_s == pytest.approx(0.805)
    assert repairer.poll(0.81, hurry=True) == [] and repairer.due_s is None
    assert len(repairer.feed(packet(41, 41), 0.82)) == 2


@pytest.mark.parametrize("deadline_ms", [-1, 501, "5", float("nan")])
def test_a_bad_deadline_is_named(deadline_ms):
    with pytest.raises(InputError, match="deadline_ms is"):
        plc.Repairer(deadline_ms=deadline_ms)
