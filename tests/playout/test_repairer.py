"""`plc.Repairer` on datagrams, with no clock."""

import random

import pytest

import plc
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
    order = [*range(10), 11, 10, *range(12, 20), 21, 20, *range(22, 30), *range(31, 40)]
    outs = feed(repairer, sent, order)
    assert [len(out) for out in outs[10:12]] == [2, 0]  # the first surprise
    assert outs[20:22] == [[sent[21]], [sent[20]]]
    assert [len(out) for out in outs[30:33]] == [1, 2, 1]
    assert (repairer.stats.packets_repaired, repairer.stats.packets_discarded) == (2, 1)


def test_a_long_hole_encrypted_audio_and_rubbish_are_left_alone():
    draw, sent = random.Random(0), stream()
    secret = [each[:12] + draw.randbytes(170) for each in sent]
    rubbish = [draw.choice((b"", b"\x80\0")) + draw.randbytes(draw.randrange(99)) for _ in sent]
    for datagrams, lost in ((sent, range(20, 25)), (secret, [20]), (rubbish, [])):
        came = [k for k in range(60) if k not in lost]
        assert feed(plc.Repairer(), datagrams, came) == [[datagrams[k]] for k in came]
