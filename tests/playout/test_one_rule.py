"""Every way of receiving counts the same packets alike, and copes with a sender's odd clock."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
import soundfile

import plc
from plc.cli.main import main
from tests.capture import tap
from tests.playout.network import vowel
from tests.playout.voices import voice
from tests.relay.virtual import HOME, Bench
from tests.support import need_libopus
from transports.codecs import g722, open_codec, pcm
from transports.packet import AudioFormat
from transports.rtp import header

pytestmark = pytest.mark.usefixtures("scratch")
PAYLOADS = [pcm.encode(each, "pcmu") for each in vowel(200).reshape(-1, 160)]
AUDIO = pcm.decode(b"".join(PAYLOADS), "pcmu", 1)[:, 0].astype(np.float32)
LOST = set(range(20, 200, 20))
COUNTERS = ("packets_received", "packets_lost", "packets_duplicated", "packets_reordered")


def stream(stamp=lambda k: 160 * k, number=lambda k: k, lose=(), payloads=PAYLOADS, kind=0):
    """(arrival time, datagram) on an even path."""
    return [
        (k / 50, header.serialise((kind, number(k), stamp(k), 1, payload, False)))
        for k, payload in enumerate(payloads)
        if k not in lose
    ]


def repaired(sent, **options):
    repairer = plc.Repairer(**options)
    return [each for at, data in sent for each in repairer.feed(data, at)], repairer.stats


def assembled(sent, rate=8000, **options):
    assembler = plc.Assembler(rate, settings=plc.Settings(quality="low"), **options)
    pieces = [assembler.push(data) for _, data in sent]
    return np.concatenate([*pieces, assembler.flush()]), assembler.stats


def captured(sent):
    return tap.write([(at, tap.udp(tap.ALICE, tap.BOB, data)) for at, data in sent])


def recordings(sent, *flags):
    """The audio that `plc calls` and the relay write."""
    tap.calls(captured(sent), "--out", "out", *flags)
    words = ["--from", "call.pcap", "--to", "out.wav", "--stats", "stats.json", "--quiet"]
    assert main(["relay", *words, *flags]) == 0
    return [soundfile.read(path, dtype="float32")[0] for path in ("out/call-001.wav", "out.wav")]


def counted(sent):
    """The counters that all five agree on."""
    receiver = plc.Receiver(8000)
    for at, data in sent:
        receiver.push(data, at)
    [relay] = (
        Bench("--quality", "low").run([(*each, HOME) for each in sent], drain_s=0).calls.active()
    )
    [call] = tap.calls(captured(sent))
    timed = [vars(receiver.stats), vars(repaired(sent, longest_gap_ms=0)[1]), relay]
    first = call["streams"][0]
    for other in [*timed, vars(assembled(sent)[1])]:
        assert [other[name] for name in COUNTERS] == [first[name] for name in COUNTERS]
    assert [each["jitter"] for each in timed] == pytest.approx([first["jitter"]] * 3, abs=1e-5)
    return first


def eventful(draw):
    """A stream with what senders and networks do, and how many packets it lost and repeated."""
    sequence, timestamp, at_s = draw.getrandbits(16), draw.getrandbits(32), 0.0
    sent, lost, copies = [], 0, 0
    for _ in range(6):
        for k in range(24):
            payload, is_inner = PAYLOADS[k], 6 < k < 18
            data = header.serialise((0, sequence, timestamp, 1, payload, False))
            if is_inner and draw.random() < 0.1:
                lost += 1
            else:
                twice = is_inner and draw.random() < 0.1
                sent += [(at_s + draw.uniform(0, 0.06 * is_inner), data) for _ in range(1 + twice)]
                copies += twice
            sequence, timestamp, at_s = sequence + 1, timestamp + 160, at_s + 0.02
        packets = draw.choice([12, 80, 150])
        match draw.choice(["outage", "unseen outage", "pause", "numbers", "clock", "restart"]):
            case "outage" | "unseen outage" as kind:
                sequence, timestamp = sequence + packets, timestamp + 160 * packets
                at_s, missed = at_s + packets / 50 * (kind == "outage"), packets
            case "pause":
                timestamp, at_s, missed = timestamp + 160 * packets, at_s + packets / 50, 0
            case "numbers":
                sequence, missed = sequence + draw.choice([packets, -packets]), 0
            case "clock":
                timestamp, missed = timestamp + draw.choice([-1, 1]) * 160 * 10**5, 0
            case "restart":
                sequence, timestamp, missed = draw.getrandbits(16), draw.getrandbits(32), 0
        lost += missed
    return sorted((round(at, 6), data) for at, data in sent), lost - missed, copies


@pytest.mark.parametrize("seed", range(40, 60))
def test_all_receivers_count_what_really_happened(seed):
    sent, lost, copies = eventful(random.Random(seed))
    counts = counted(sent)
    assert (counts["packets_lost"], counts["packets_duplicated"]) == (lost, copies)
    assert (counts["packets_received"], counts["packets_discarded"]) == (len(sent), 0)


@pytest.mark.parametrize("jump", [20, 80, 5000, -80])
def test_numbers_that_jump_while_time_runs_on_are_no_loss(jump):
    counts = counted(stream(number=lambda k: k + jump * (k >= 100)))
    assert counts["packets_lost"] == 0 and counts["jitter"] < 1e-5


@pytest.mark.parametrize("pace", [0, 1], ids=["all at once", "in real time"])
def test_a_long_loss_keeps_its_length_however_the_packets_arrived(pace):
    sent = stream(lose=range(50, 450), payloads=(PAYLOADS * 3)[:500])
    sent = [(pace * at, data) for at, data in sent]
    for audio in (assembled(sent)[0], *recordings(sent)):
        assert len(audio) == 500 * 160
    assert json.loads(Path("stats.json").read_text())["totals"]["packets_lost"] == 400


@pytest.mark.parametrize("wild_s", [30, 0.7, -0.1, -0.7, -30, 50_000])
def test_one_wild_timestamp_moves_nothing(wild_s):
    sent = stream(lambda k: 160 * k + round(8000 * wild_s) * (k == 100))
    for audio in (assembled(sent)[0], *recordings(sent)):
        np.testing.assert_array_equal(audio, AUDIO)


def test_an_unmarked_pause_is_believed_once_the_next_packet_follows_it():
    audio, stats = assembled(stream(lambda k: 160 * k + 240_000 * (k >= 100)))
    assert len(audio) == len(AUDIO) + 240_000 and stats.concealed_samples == 0


@pytest.mark.parametrize("miss_ms", [1, 4])
def test_timestamps_that_miss_a_little_neither_stop_a_repair_nor_invent_a_loss(miss_ms):
    draw = random.Random(0)
    stamps = [1000 + 160 * k + draw.randint(-8 * miss_ms, 8 * miss_ms) for k in range(200)]
    out, stats = repaired(stream(stamps.__getitem__, lose=LOST))
    assert stats.packets_lost == stats.packets_repaired == 9
    assert [(each[2:4], len(each)) for each in out] == [(k.to_bytes(2), 172) for k in range(200)]
    assembler = plc.Assembler(8000)
    for stamp, payload in zip(stamps, PAYLOADS, strict=True):
        assembler.push(plc.Packet(None, stamp, payload, encoding="pcmu"))
    assert assembler.stats.packets_lost == assembler.stats.concealed_samples == 0


def coded(form, size):
    codec, audio = open_codec(form), np.resize(voice(form.sample_rate), (200, size, 1))
    return [codec.encode(each) for each in audio]


@pytest.mark.parametrize(
    ("name", "rate", "ticks"),
    [("g722", 16_000, 320), ("opus", 48_000, 320), ("pcmu", 8000, 960), ("pcmu", 8000, 80)],
)
def test_a_clock_at_a_wrong_ratio_is_learnt_and_reported_once(name, rate, ticks, caplog, capfd):
    if name == "opus":
        need_libopus()
    kind, types = {"pcmu": 0, "g722": 9, "opus": 111}[name], {111: "opus/48000/2"}
    payloads = coded(AudioFormat(rate, 1, name), rate // 50)
    sent = stream(lambda k: ticks * k, lose=LOST, payloads=payloads, kind=kind)
    audio, stats = assembled(sent, rate, payload_types=types)
    assert (len(audio), stats.concealed_samples) == (4 * rate, 9 * rate // 50)
    assert len(caplog.records) == 1 and "timestamps run" in caplog.text
    if name != "opus":  # whose CELT packets are left to the phone
        out, stats = repaired(sent, payload_types=types)
        assert [header.parse(each).timestamp for each in out] == [ticks * k for k in range(200)]
        assert stats.jitter < 1e-4
    assert [len(each) for each in recordings(sent, "--payload-type", "111=opus/48000/2")] == [
        4 * rate
    ] * 2
    assert capfd.readouterr().err.count("timestamps run") == 2


def test_the_steady_pauses_of_opus_are_no_wrong_clock(caplog):
    need_libopus()
    payloads = coded(AudioFormat(48_000, 1, "opus"), 960)[:20]
    sent = stream(lambda k: 19_200 * k, payloads=payloads, kind=111)
    audio, _ = assembled(sent, 48_000, payload_types={111: "opus/48000/2"})
    assert len(audio) == 19 * 19_200 + 960 and not caplog.records


@pytest.mark.parametrize("form", [AudioFormat(48_000, 1, "opus"), g722.FORMAT], ids=str)
def test_a_change_of_codec_is_not_srtp_and_drops_nothing(form, capfd):
    if form.encoding == "opus":
        need_libopus()
    kind, ticks = (111, 960) if form.encoding == "opus" else (9, 160)
    later = stream(lambda k: ticks * k, payloads=coded(form, form.sample_rate // 50), kind=kind)
    sent, flags = stream()[:100] + later[100:], ("--payload-type", "111=opus/48000/2")
    [call] = tap.calls(captured(sent), *flags)
    assert call["streams"][0]["packets_undecoded"] == 0 and not capfd.readouterr().err
    bench = Bench(*flags).run([(*each, HOME) for each in sent])
    assert not bench.senders.dropped and not bench.notices and not bench.dropped
    assert [(each["packets_received"], each["packets_discarded"]) for each in bench.ended] == [
        (100, 0)
    ] * 2


@pytest.mark.parametrize(
    "read_at",
    [lambda at: max(at, 2 * at - 0.6), lambda at: max(at, 1.0), lambda at: at + 1.0 * (at > 0.4)],
    ids=["ever further behind", "a backlog at the start", "a stall"],
)
def test_a_reader_that_is_short_of_cpu_sees_no_wrong_rate(read_at):
    sent = stream(lambda k: 320 * k, payloads=[bytes(640)] * 200, kind=96)
    bench = Bench("--payload-type", "96=L16/16000", "--quality", "low")
    bench.run([(read_at(at), data, HOME) for at, data in sent])
    assert not [each for each in bench.notices if "runs at" in each]
