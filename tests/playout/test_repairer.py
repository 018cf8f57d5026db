"""`plc.Repairer` on datagrams, with no clock."""

import gc
import math
import random
import sys

import numpy as np
import pytest

import plc
from plc.errors import InputError
from plc.playout.repaired_stream import RepairedStream
from plc.playout.repairer import ProxyRepairer
from tests.playout.network import rms, vowel
from transports.codecs import pcm
from transports.rtp import header

AUDIO = vowel(60)


def stream(encoding="pcmu", payload_type=0, sequence=65_520, timestamp=2**32 - 3000):
    payloads = [pcm.encode(packet, encoding) for packet in AUDIO.reshape(-1, 160)]
    return [
        header.serialise((payload_type, sequence + k, timestamp + 160 * k, 7, payload, k == 0))
        for k, payload in enumerate(payloads)
    ]


def feed(repairer, sent, order):
    return [repairer.feed(sent[k], step / 50) for step, k in enumerate(order)]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("pcmu", "PCMU/8000"), ("pcma", "PCMA/8000"), ("s16be", "L16/8000"), ("s24be", "L24/8000")],
)
def test_the_missing_packets_go_just_ahead_of_the_one_that_shows_the_hole(encoding, name):
    repairer, sent = plc.Repairer(payload_types={96: name}), stream(encoding, 96)
    came = [k for k in range(60) if k not in (15, 16, 40)]
    outs = feed(repairer, sent, came)
    assert [out[-1] for out in outs] == [sent[k] for k in came]
    heard = [each for out in outs for each in out]
    assert [each[:12] for each in heard] == [each[:12] for each in sent]
    audio = pcm.decode(b"".join(each[12:] for each in heard), encoding, 1)[:, 0]
    for hole in (slice(2400, 2720), slice(6400, 6560)):
        assert rms(audio[hole] - AUDIO[hole]) < 0.5 * rms(AUDIO[hole])
    stats = repairer.stats
    assert (stats.packets_lost, stats.packets_repaired, stats.codec) == (3, 3, name)


def test_once_a_stream_has_reordered_a_late_packet_is_waited_for():
    repairer, sent = plc.Repairer(), stream()
    order = [*range(10), 11, 10, *range(12, 20), 21, 22, 23, 20, *range(24, 30), *range(31, 45)]
    order += range(46, 60)
    outs = feed(repairer, sent, order)
    assert [len(out) for out in outs[10:12]] == [2, 0]  # the first surprise
    assert outs[20:24] == [[sent[k]] for k in order[20:24]]  # later than any before it
    # The first loss is waited for with packets to spare, and the next only as long as was needed.
    assert [k for k, out in zip(order, outs, strict=True) if len(out) == 2] == [11, 37, 49]
    assert (repairer.stats.packets_repaired, repairer.stats.packets_discarded) == (3, 1)


def test_a_long_hole_encrypted_audio_and_rubbish_are_left_alone():
    draw, sent = random.Random(0), stream()
    secret = [each[:12] + draw.randbytes(170) for each in sent]
    rubbish = [draw.choice((b"", b"\x80\0")) + draw.randbytes(draw.randrange(99)) for _ in sent]
    for datagrams, lost in ((sent, range(20, 25)), (secret, [20]), (rubbish, [])):
        came = [k for k in range(60) if k not in lost]
        assert feed(plc.Repairer(), datagrams, came) == [[datagrams[k]] for k in came]


def packet(sequence, at, payload=None, kind=0, marker=False, ssrc=7):
    payload = pcm.encode(AUDIO[at % 9000 :][:160], "pcmu") if payload is None else payload
    return header.serialise((kind, sequence, at, ssrc, payload, marker))


def made_among(datagrams, **options):
    """The packets that are added to a clean start and `datagrams`, all of which must pass."""
    repairer, made = plc.Repairer(**options), []
    for step, data in enumerate([packet(k, 160 * k) for k in range(10)] + datagrams):
        *more, last = repairer.feed(data, step / 50)
        assert last == data
        made += [header.parse(each)[:3] for each in more]
    return made


KEY, NOISE = {"payload": b"\1\x0a\0\xa0", "kind": 101}, {"payload": b"\x40", "kind": 13}


@pytest.mark.parametrize(
    ("datagrams", "made"),
    [
        pytest.param([packet(11, 1600)], [], id="a lost key beside the audio"),
        pytest.param(
            [packet(10, 1600, **KEY), packet(12, 1600, **KEY), packet(13, 2080)],
            [],
            id="a lost key in place of the audio",
        ),
        pytest.param(
            [packet(11, 1600, **KEY), packet(12, 1760)], [(0, 10, 1600)], id="audio before a key"
        ),
        pytest.param(
            [packet(10, 1600, **KEY), packet(12, 1760)], [(0, 11, 1600)], id="audio after a key"
        ),
        pytest.param([packet(10, 2240, marker=True)], [], id="a pause"),
        pytest.param([packet(11, 1760, marker=True)], [], id="lost comfort noise"),
        pytest.param([packet(10, 1600, **NOISE), packet(12, 1920)], [], id="a loss in a pause"),
        pytest.param([packet(9000, 5), packet(9001, 165)], [], id="a restart"),
        pytest.param(
            [packet(9000, 5), packet(9001, 165), packet(9003, 485)],
            [(0, 9002, 325)],
            id="a hole after a restart",
        ),
        pytest.param([packet(11, 1760, ssrc=8)], [], id="another SSRC"),
        pytest.param(
            [packet(3, 0, ssrc=8), packet(11, 1760)], [(0, 10, 1600)], id="two SSRCs at once"
        ),
        pytest.param([packet(11, 1760, kind=8)], [], id="a change of codec"),
        pytest.param(
            [packet(10, 1600, bytes(33), 3), packet(11, 1760)], [], id="a foreign payload"
        ),
        pytest.param([packet(9, 1440), packet(10, 1600)], [], id="a duplicate"),
        pytest.param(
            [packet(14, 2240)], [(0, k, 160 * k) for k in range(10, 14)], id="the longest gap"
        ),
    ],
)
def test_only_lost_audio_is_made(datagrams, made):
    assert made_among(datagrams) == made


def with_a_hole(make, lost=(20, 21)):
    return [make(k) for k in range(40) if k not in lost]


@pytest.mark.parametrize(
    ("datagrams", "options", "reason"),
    [
        (with_a_hole(lambda k: packet(k, 160 * k, bytes(33), 3)), {}, "codec"),
        (with_a_hole(lambda k: packet(k, 160 * k, bytes(33), 99)), {}, "codec"),
        (with_a_hole(lambda k: packet(k, 160 * k, kind=8 * (k > 20))), {}, "codec"),
        (with_a_hole(lambda k: packet(k, 160 * k, kind=3 * (18 < k < 25))), {}, "codec"),
        (
            with_a_hole(lambda k: packet(k, 160 * k, random.Random(k).randbytes(170))),
            {},
            "encryption",
        ),
        (
            with_a_hole(lambda k: packet(k, 160 * k, random.Random(k).randbytes(160))),
            {},
            "encryption",
        ),
        (with_a_hole(lambda k: packet(k, 160 * k)), {"encrypted": True}, "encryption"),
        (with_a_hole(lambda k: packet(k, 160 * k)), {"longest_gap_ms": 20}, "length"),
        (with_a_hole(lambda k: packet(k, 160 * k + 800 * (k > 20))), {}, "timestamps"),
        (with_a_hole(lambda k: packet(k, 160 * k)), {}, "time"),
    ],
)
def test_a_hole_that_is_left_is_counted_with_its_reason(datagrams, options, reason):
    repairer = ProxyRepairer(**options)
    for step, data in enumerate(datagrams):
        assert repairer.feed(data, step / 50, hurry=reason == "time") == [data]
    assert (repairer.stats.packets_lost, repairer.stats.unrepaired) == (2, {reason: 2})


@pytest.mark.parametrize(("channels", "fills"), [(2, (1, 0)), (8, (0, 1))])
def test_in_a_proxy_a_hole_too_large_for_the_model_gets_the_fallback(channels, fills):
    repairer = ProxyRepairer(payload_types={96: f"L16/48000/{channels}"})
    audio = np.tile(0.3 * np.sin(np.arange(960 * 40) / 30)[:, None], channels).reshape(40, 960, -1)
    sent = [packet(k, 960 * k, pcm.encode(each, "s16be"), 96) for k, each in enumerate(audio)]
    made, _ = feed(repairer, sent, [*range(30), 31])[-1]
    assert rms(pcm.decode(made[12:], "s16be", channels) - audio[30]) < 0.5 * rms(audio[30])
    [stream] = repairer._streams.values()
    assert stream._filler._fills_so_far() == fills


def test_the_longest_gap_is_the_callers():
    assert made_among([packet(11, 1760)], longest_gap_ms=0) == []
    assert len(made_among([packet(16, 2560)], longest_gap_ms=120)) == 6


def test_a_made_packet_has_none_of_its_neighbours_extras():
    def dressed(data):
        extras = b"csrc" + b"\xbe\xde\0\1" + b"\x10\x7f\0\0"
        return b"\xb1" + data[1:12] + extras + data[12:] + b"\0\2"

    sent, came = stream(), [k for k in range(30) if k != 20]
    outs = feed(plc.Repairer(), list(map(dressed, sent)), came)
    assert outs[20] == [feed(plc.Repairer(), sent, came)[20][0], dressed(sent[21])]


def test_stereo_in_packets_of_one_millisecond():
    time_s = np.arange(48 * 600)[:, None] / 48_000
    audio = 0.3 * np.sin(2 * np.pi * np.array([440, 660]) * time_s)
    payloads = [pcm.encode(each, "s24be") for each in np.split(audio, 600)]
    repairer = plc.Repairer(payload_types={96: "L24/48000/2"})
    for k in (*range(590), 593):
        out = repairer.feed(packet(k, 48 * k, payloads[k], 96), k / 1000)
    fill = pcm.decode(b"".join(each[12:] for each in out[:3]), "s24be", 2)
    assert rms(fill - audio[48 * 590 : 48 * 593]) < 0.02


def test_a_codec_that_is_not_repaired_is_still_named_and_counted():
    repairer = plc.Repairer()
    for k in (*range(100), *range(102, 120), 119):
        assert len(repairer.feed(packet(k, 160 * k, bytes(33), 3), k / 50)) == 1
    stats = repairer.stats
    assert (stats.codec, stats.packets_received, stats.packets_lost) == ("GSM/8000", 119, 2)
    assert (stats.packets_duplicated, stats.packets_repaired) == (1, 0)


@pytest.mark.parametrize(
    ("first", "kind", "ticks"), [(0, 0, 160), (3, 3, 160), (0, 3, 160), (97, 97, 320)]
)
def test_jitter_is_that_of_rfc_3550_in_any_codec(first, kind, ticks):
    repairer = plc.Repairer(payload_types={97: "AMR-WB/16000"})
    for k in range(300):
        at = 2**32 - 9000 + ticks * k + 10**6 * (k > 50)
        repairer.feed(packet(k, at, kind=kind if k else first), k / 50 + 0.004 * (k % 2))
    assert repairer.stats.jitter == pytest.approx(0.004)


def repairs_of(audio, lost):
    """The fill of each lost packet, and how many of them the engine made."""
    repairer, fills = plc.Repairer(payload_types={96: "L16/8000"}), []
    for k, samples in enumerate(audio.reshape(-1, 160)):
        if k not in lost:
            made = repairer.feed(packet(k, 160 * k, pcm.encode(samples, "s16be"), 96), k / 50)[:-1]
            fills += [pcm.decode(each[12:], "s16be", 1)[:, 0] for each in made]
    return fills, repairer._streams[7]._filler._engine.model_fills


def test_a_hole_in_a_pause_gets_the_rooms_noise_and_spares_the_engine():
    room = np.random.default_rng(0).normal(0, 0.001, 3200)
    audio = np.concatenate([AUDIO[:3200], room, AUDIO[:3200]])
    # In speech, at its end, twice in the pause, at the next onset, and in speech again.
    fills, by_engine = repairs_of(audio, (10, 20, 25, 35, 39, 50))
    assert len(fills) == 6 and by_engine == 4
    assert [rms(fill) for fill in fills[2:4]] == pytest.approx([0.001, 0.001], rel=0.2)
    assert fills[2][[0, -1]] == pytest.approx(audio[[25 * 160 - 1, 26 * 160]], abs=1e-4)
    assert rms(fills[5] - audio[8000:8160]) < 0.5 * rms(audio[8000:8160])


def test_a_receiver_fills_a_hole_in_a_pause_as_the_repairer_does():
    audio = np.concatenate([AUDIO[:3200], np.random.default_rng(0).normal(0, 0.001, 3200)])
    assembler, pieces = plc.Assembler(8000, payload_types={96: "L16/8000"}), []
    for k, samples in enumerate(audio.reshape(-1, 160)):
        if k not in (10, 25):
            pieces.append(assembler.push(packet(k, 160 * k, pcm.encode(samples, "s16be"), 96)))
    fill = repairs_of(audio, (10, 25))[0][1]
    np.testing.assert_allclose(np.concatenate(pieces)[4000:4160], fill, atol=2**-15)
    assert (assembler.stats.concealed_samples, assembler.stats.model_fills) == (320, 1)


def test_a_faint_stream_is_no_pause():
    faint = AUDIO * 0.001 / rms(AUDIO)
    fills, by_engine = repairs_of(faint, (20, 40))
    assert by_engine == 2 and rms(fills[1] - faint[6400:6560]) < 0.0005


def test_a_caller_may_reuse_its_buffer():
    repairer, buffer, sent = plc.Repairer(), bytearray(172), stream()
    came = [k for k in range(30) if k != 20]
    outs = []
    for step, k in enumerate(came):
        buffer[:] = sent[k]
        outs.append(repairer.feed(memoryview(buffer), step / 50))
    assert outs == feed(plc.Repairer(), sent, came)


@pytest.mark.parametrize(("datagram", "now_s"), [("text", 0.0), (b"", math.nan), (b"", None)])
def test_a_callers_mistake_is_named(datagram, now_s):
    with pytest.raises(InputError, match=r"datagram has type|now_s is"):
        plc.Repairer().feed(datagram, now_s)


def unruly(draw, count):
    """One sender's packets, with everything that senders and networks do to them."""
    sequence, at, kind, ssrc, size, held = 65_000, 2**32 - 9000, 0, 7, 160, []
    for _ in range(count):
        luck = draw.random()
        sequence, at = sequence + 1, at + size
        if luck < 0.01:
            sequence, at = draw.choice([(sequence, at + 8000), (draw.getrandbits(16), 0)])
        elif luck < 0.02:
            kind, ssrc = draw.choice([0, 0, 8, 3, 10, 96]), draw.choice([7, draw.randrange(20)])
            size = draw.choice([160, 160, 80, 4])
        payload = bytes(draw.choices(b"\x10\x20\x90\xa0", k=size * {10: 4, 96: 2}.get(kind, 1)))
        data = packet(sequence, at, payload, kind, ssrc=ssrc)
        if luck > 0.99:
            data = packet(sequence, at, **draw.choice([KEY, NOISE]), ssrc=ssrc)
        elif luck > 0.98:
            data = bytes([draw.getrandbits(8)]) + data[1 : draw.randrange(len(data))]
        if 0.5 < luck < 0.505:
            held.append(data)
        elif not 0.6 < luck < 0.64:
            yield data
        if held and draw.random() < 0.3:
            yield held.pop()


@pytest.mark.parametrize("seed", range(4))
def test_whatever_comes_passes_unless_it_was_made_and_reading_late_changes_nothing(seed):
    lazy, eager = (plc.Repairer(payload_types={96: "L16/16000"}) for _ in range(2))
    made = set()
    for step, data in enumerate(unruly(random.Random(seed), 1500)):
        out = lazy.feed(data, step / 50)
        assert out == eager.feed(data, step / 50) and eager.stats.packets_lost >= 0
        assert out[-1:] == [data] or data[2:12] in made
        new = [each[2:12] for each in out if each != data]
        assert made.isdisjoint(new)
        made.update(new)
    assert lazy.stats == eager.stats and lazy.stats.packets_repaired == len(made) > 10


def test_a_steady_run_is_read_just_as_its_packets_would_be(monkeypatch):
    def results():
        repairer, draw = plc.Repairer(), random.Random(0)
        came = [k for k in range(400) if k not in (90, 97, 300)]
        sent = [packet(65_500 + k, 2**32 - 9000 + 160 * k) for k in range(400)]
        return [repairer.feed(sent[k], k / 50 + draw.random() / 99) for k in came], repairer.stats

    in_runs = results()
    monkeypatch.setattr(RepairedStream, "read_steady_run", lambda *_: False)
    assert in_runs == results() and in_runs[1].packets_repaired == 3


def test_memory_does_not_grow_with_time_or_with_senders():
    repairer, levels = plc.Repairer(), []
    for batch in range(3):
        for k in range(4000 * batch, 4000 * (batch + 1)):
            repairer.feed(packet(k + k // 3, 160 * k, bytes(160)), k / 50)
            repairer.feed(packet(k, 0, bytes(160), ssrc=k), k / 50) if k % 10 == 0 else None
        gc.collect()
        levels.append(sys.getallocatedblocks())
    assert levels[2] - levels[1] < 2000 and len(repairer.stats.repaired_by_ssrc) == 8
