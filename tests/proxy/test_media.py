"""What becomes of the datagrams of a call, in both forms of the proxy."""

import random
import struct
import time
from contextlib import closing

import numpy as np
import pytest

from plc.playout.repairer import Repairer
from plc.proxy import loop
from tests.proxy.rig import CONTROL, LOOPBACK, describe, free_pair, tone
from tests.transports.test_parsers import mutants
from transports.codecs import pcm
from transports.rtp import header
from transports.rtp.rtcp import LossRestorer, report_blocks

CRYPTO = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + "A" * 40
CNAME = b"\x81\xca\x00\x02\0\0\0\2\x01\x01x\0"


def report(ssrc, highest, fraction=0, lost=0, sender=False):
    """A compound RTCP packet from SSRC 2, with one block."""
    block = struct.pack(">IB3sI", ssrc, fraction, lost.to_bytes(3, signed=True), highest)
    head = struct.pack(">BBHI", 0x81, 201 - sender, 7 + 5 * sender, 2) + bytes(20 * sender)
    return head + block + b"jitrlsr.dlsr" + CNAME


def say(phone, listener, indices=range(20), lost=(10,), **options):
    """The sequence numbers that `listener` hears."""
    for index in indices:
        phone.rig.now_s += 0.02
        if index not in lost:
            phone.send(tone(index, **options))
    return [header.parse(data).sequence for data in listener.heard()]


@pytest.fixture(params=["control", "gateway"])
def phones(request, start):
    if request.param == "control":
        return start(*CONTROL).call()
    pair = free_pair(LOOPBACK)
    rig = start("--listen", "rtp://:0", "--to", f"rtp://:{pair.port}")
    alice, bob = rig.phone(), rig.phone(pair=pair)
    alice.to = rig.address
    assert alice.reaches(bob)
    [bob.to] = bob.sources
    return alice, bob


def test_both_directions_are_repaired_and_each_phone_hears_from_where_it_sends(phones):
    for speaker, listener in (phones, phones[::-1]):
        sent = [tone(index) for index in range(20)]
        for data in (*sent[:10], *sent[12:]):
            speaker.rig.now_s += 0.02
            speaker.send(data)
        heard = listener.heard()
        assert heard[:10] == sent[:10] and heard[12:] == sent[12:]
        assert [data[:12] for data in heard] == [data[:12] for data in sent]
        true, made = (pcm.decode(x[10][12:] + x[11][12:], "pcmu", 1) for x in (sent, heard))
        assert np.sum((true - made) ** 2) < 0.1 * np.sum(true**2)
        assert listener.sources == {listener.to}


def test_what_is_not_audio_passes_byte_for_byte(phones):
    alice, bob = phones
    stun = b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12)
    key = header.serialise(header.RtpPacket(101, 5, 0, 1, b"\1\x8a\1\x40"))
    others = [stun, key, b"", b"\x80", b"\x16\xfe\xfd", report(7, 1), b"\xff" * 9000]
    alice.send(*others, bytes(16_385))
    assert bob.heard() == others and alice.rig.loop.dropped == {"oversized": 1}


@pytest.mark.parametrize("muxed", [False, True])
def test_reports_show_the_sender_the_true_loss(phones, muxed):
    alice, bob = phones
    say(alice, bob, range(100), lost=range(10, 100, 18))
    bob.send(report(1, 99), rtcp=not muxed)
    say(alice, bob, range(100, 200), lost=range(105, 200, 10))
    bob.send(report(1, 199, fraction=5, lost=2, sender=True), report(9, 50), rtcp=not muxed)
    assert alice.heard(rtcp=not muxed) == [
        report(1, 99, fraction=12, lost=5),
        report(1, 199, fraction=30, lost=17, sender=True),
        report(9, 50),
    ]
    assert alice.sources == {(alice.to[0], alice.to[1] + (not muxed))}


@pytest.mark.parametrize("reinvite", [False, True])
def test_a_deadline_makes_overdue_packets_and_keeps_numbers_and_reports_true(start, reinvite):
    rig = start(*CONTROL, "--deadline-ms", 25)
    alice, bob = rig.call()

    def wait(ticks):
        for _ in range(4 * ticks):
            rig.now_s += 0.005
            rig.loop.step(0)
        return [header.parse(data).sequence for data in bob.heard()]

    assert say(alice, bob, range(60)) == list(range(60))
    assert wait(4) == [60, 61]  # 25 ms after each was due
    rig.now_s -= 0.02
    assert say(alice, bob, range(63, 70), lost=()) == list(range(62, 70))
    assert wait(4) == [70, 71]
    if reinvite:
        rig.call(lambda phone: phone.sdp("RTP/AVP 0"), phones=(alice, bob))
    # It was a pause, so the sender goes on from 70, and the listener from 72.
    alice.send(*(b"\x80\x80" + (70 + k).to_bytes(2) + tone(73 + k)[4:] for k in range(3)))
    assert [header.parse(data).sequence for data in bob.heard()] == [72, 73, 74]
    bob.send(report(1, 74), rtcp=True)
    [block] = report_blocks(*alice.heard(rtcp=True))
    assert (block.highest_sequence, block.packets_lost) == (72, 4)
    rig.ng("delete", delete_delay=0)
    assert wait(10) == [] and not rig.loop.dropped
    assert [rig.records[0][f"packets_{x}"] for x in ("overdue", "inserted")] == [4, 2]


def test_corrected_loss_stays_within_its_fields():
    restorer = LossRestorer()
    assert restorer.correct(report(1, 9, 250, 2**23 - 2), {1: 5}, 10) == report(
        1, 9, 255, 2**23 - 1
    )
    assert restorer.correct(report(1, 9, 0, -7), {1: 5}, 10) == report(1, 9, 0, -2)


def test_fuzzed_reports_change_only_in_their_loss_fields():
    restorer, corrected = LossRestorer(), 0
    for data in mutants([report(1, 99), report(1, 7, 3, -1, sender=True)], 20_000):
        expected = bytearray(data)
        out = restorer.correct(data, {1: 5}, 100)
        for block in report_blocks(data):
            loss = slice(block.offset + 4, block.offset + 8)
            expected[loss] = out[loss]
        assert out == expected
        corrected += out != data
    assert corrected > 5000 and len(restorer._last) <= 32


def test_encrypted_reports_are_never_read():
    for trailer in (8, 14, 20):
        assert report_blocks(report(1, 99) + b"\x80\0\0\1" + bytes(trailer - 4)) == []


def test_a_proxy_that_is_behind_forwards_and_skips_the_repair(phones, monkeypatch):
    monkeypatch.setattr(loop, "BEHIND_S", -1.0)
    assert say(*phones) == [*range(10), *range(11, 20)]
    phones[0].rig.wait(0)
    assert phones[0].rig.calls.report()["totals"]["repairs_skipped"] == 1


@pytest.mark.parametrize("stall_s", [0.05, 1.05])
def test_the_loop_knows_when_it_is_behind_also_under_load(stall_s):
    proxy, (port, link, sender), flags = loop.Loop(print), free_pair(LOOPBACK), []

    def handle(data, source, now_s, behind):
        flags.append(behind)
        if data == b"slow":
            time.sleep(stall_s)

    proxy.watch(link, handle)
    with closing(proxy), sender:
        for batch in ([b""] * 100, [], [b"slow", b"", b""]):
            for data in batch:
                sender.sendto(data, (LOOPBACK, port))
            proxy.run_for(0.005)
        while len(flags) < 103:
            proxy.run_for(0.005)
    assert flags[-2:] == [True, True]


def test_a_stream_whose_repairs_take_too_long_loses_only_its_own(phones, monkeypatch):
    alice, bob = phones
    feed = Repairer.feed

    def slow(*args, **options):
        out = feed(*args, **options)
        alice.rig.now_s += 0.2 * (len(out) > 1)
        return out

    alice.rig.now_s += 10
    monkeypatch.setattr(Repairer, "feed", slow)
    made = len(say(alice, bob, range(61), lost=range(5, 60, 2))) - 33
    assert 3 <= made <= 6 and len(say(bob, alice)) == 20


def test_a_fault_in_a_repair_costs_the_call_no_packet(phones, monkeypatch):
    monkeypatch.setattr(Repairer, "feed", lambda *_, **__: 1 / 0)
    assert say(*phones, lost=()) == list(range(20))
    assert ["ZeroDivisionError" in notice for notice in phones[0].rig.notices] == [True]


@pytest.mark.parametrize(
    ("offered", "answered", "is_repaired"),
    [
        (("RTP/SAVP 0", CRYPTO), ("RTP/SAVP 0", CRYPTO), False),
        (("UDP/TLS/RTP/SAVPF 0",), ("UDP/TLS/RTP/SAVPF 0",), False),
        (("RTP/AVP 0", CRYPTO), ("RTP/AVP 0", CRYPTO), False),
        (("RTP/AVP 0", CRYPTO), ("RTP/AVP 0",), True),
    ],
)
def test_an_encrypted_call_is_only_forwarded(rig, offered, answered, is_repaired):
    alice, bob = rig.call(lambda phone: phone.sdp(*offered), lambda phone: phone.sdp(*answered))
    assert len(say(alice, bob)) == 19 + is_repaired
    figures = rig.ng("query")["tags"]["a"]["medias"][0]["repair"]
    assert (figures["packets_lost"], figures["unrepaired_encryption"]) == (1, not is_repaired)


def test_each_phone_sends_with_the_numbers_that_its_listener_chose(rig):
    alice, bob = rig.call(
        lambda phone: phone.sdp("RTP/AVP 96 97", "a=rtpmap:96 L16/8000\na=rtpmap:97 AMR/8000"),
        lambda phone: phone.sdp("RTP/AVP 97 96", "a=rtpmap:97 L16/8000\na=rtpmap:96 AMR/8000"),
    )
    assert len(say(alice, bob, number=97, encoding="s16be")) == 20
    assert len(say(bob, alice, number=96, encoding="s16be")) == 20
    assert len(say(bob, alice, range(20, 40), (30,), number=97, encoding="s16be")) == 19


def test_a_new_codec_is_repaired_and_the_counts_carry_on(rig):
    alice, bob = rig.call()
    say(alice, bob)
    rig.call(lambda phone: phone.sdp("RTP/AVP 98", "a=rtpmap:98 L16/8000"), phones=(alice, bob))
    assert len(say(alice, bob, range(20, 40), (30,), number=98, encoding="s16be")) == 20
    bob.send(report(1, 39), rtcp=True)
    assert alice.heard(rtcp=True) == [report(1, 39, fraction=12, lost=2)]
    figures = rig.ng("query")["tags"]["a"]["medias"][0]["repair"]
    rig.ng("delete")
    [record] = rig.records
    stream = record["streams"][0]
    assert (record["call_id"], record["ended_by"]) == ("call", "delete")
    assert (stream["from"], stream["to"]) == (f"{LOOPBACK}:{alice.port}", f"{LOOPBACK}:{bob.port}")
    for each in (figures, stream, record):
        assert [each[f"packets_{x}"] for x in ("received", "lost", "repaired")] == [38, 2, 2]
    assert figures["codec"] == stream["codec"] and stream["codec"].startswith("L16")


def test_each_sender_gets_a_path_of_its_own_until_it_falls_silent(start):
    pair = free_pair(LOOPBACK)
    rig = start(
        *("--listen", "rtp://:0", "--to", f"rtp://:{pair.port}", "--max-calls", 2),
        *("--payload-type", "96=L16/8000"),
    )
    server, stranger, senders = rig.phone(pair=pair), rig.phone("127.0.0.9"), []
    for _ in range(3):
        senders.append(rig.phone())
        senders[-1].to = rig.address
    for sender in senders[:2]:
        server.sources.clear()
        assert len(say(sender, server, number=96, encoding="s16be")) == 20
        [server.to] = [stranger.to] = server.sources
        assert not stranger.reaches(sender) and server.reaches(sender)
    assert not senders[2].reaches(server) and "--max-calls" in rig.notices[0]
    rig.wait(59)
    senders[0].send(b"still here")
    rig.wait(2)
    assert [record["call_id"] for record in rig.records] == [f"{LOOPBACK}:{senders[1].port}"]
    assert senders[2].reaches(server)


def test_a_report_that_comes_first_and_from_any_port_finds_its_sender(start):
    pair = free_pair(LOOPBACK)
    rig = start("--listen", "rtp://:0", "--to", f"rtp://:{pair.port}")
    server, sender, reporter = rig.phone(pair=pair), rig.phone(), rig.phone()
    sender.to = reporter.to = rig.address
    reporter.send(report(5, 0, sender=True), rtcp=True)
    sender.send(tone(0, ssrc=2))
    reporter.send(report(5, 1), rtcp=True)
    assert server.heard(rtcp=True) == [report(5, 0, sender=True), report(5, 1)]
    server.to = min((host, port - 1) for host, port in server.sources)
    server.send(report(2, 0), rtcp=True)
    assert reporter.heard(rtcp=True) == [report(2, 0)]


NAT, ELSEWHERE = "127.0.0.2", "127.0.0.9"


def behind_nat(rig, **fields):
    alice, bob, stranger = rig.phone(NAT), rig.phone(), rig.phone(ELSEWHERE)
    # No datagram is to leave this machine, so Bob stays quiet until Alice has been heard.
    bob.take(rig.ng("offer", sdp=describe("192.168.0.5", 4000), **fields))
    alice.take(rig.ng("answer", "a", "b", sdp=bob.sdp()))
    stranger.to = alice.to
    return alice, bob, stranger


@pytest.mark.parametrize("seen", [NAT, None], ids=["by its SIP source", "by coming first"])
def test_a_phone_behind_nat_is_found_and_no_stranger_takes_its_call(rig, seen):
    alice, bob, stranger = behind_nat(rig, received_from=seen and ["IP4", seen])
    assert alice.reaches(bob) and bob.reaches(alice)
    alice.send(report(7, 1), rtcp=True)
    bob.send(report(7, 2), rtcp=True)
    assert alice.heard(rtcp=True) == [report(7, 2)]
    for pause_s in (0, 2, 20):
        rig.wait(pause_s)
        alice.send(tone(0))
        rig.wait(1)
        bob.heard(), bob.heard(rtcp=True)
        stranger.send(tone(1))
        stranger.send(report(7, 1), rtcp=True)
        assert bob.heard() == bob.heard(rtcp=True) == [] and bob.reaches(alice)
    assert rig.loop.dropped == {"stranger": 6}


def test_a_stranger_who_comes_first_does_not_keep_the_phone_out(rig):
    alice, bob, stranger = behind_nat(rig, received_from=["IP4", NAT])
    assert not stranger.reaches(bob)
    rig.wait(2)
    stranger.send(tone(0))
    assert alice.reaches(bob) and bob.reaches(alice) and not stranger.reaches(bob)


def test_a_phone_at_its_signalled_address_gives_way_only_to_its_own_stream(rig):
    alice, bob = rig.call()
    stranger, neighbour = rig.phone(ELSEWHERE), rig.phone()
    stranger.to = neighbour.to = alice.to
    assert not stranger.reaches(bob)
    alice.send(tone(0))
    rig.wait(5)
    neighbour.send(tone(1, ssrc=2))
    stranger.send(tone(1))
    assert bob.heard() == [tone(0)] and bob.reaches(alice)
    alice.send(b"keep-alive")
    rig.wait(1)
    neighbour.send(tone(1))
    assert bob.heard()[-1] == tone(1) and bob.reaches(neighbour)


def test_a_nat_may_move_the_phone_to_a_new_port(rig):
    alice, bob, _ = behind_nat(rig, received_from=["IP4", NAT])
    moved = rig.phone(NAT)
    moved.to = alice.to
    rig.wait(20)
    alice.send(tone(0))
    moved.send(tone(1))
    rig.wait(1)
    moved.send(tone(7, ssrc=99))
    assert bob.heard() == [tone(0)]
    moved.send(tone(1))
    assert bob.heard() == [tone(1)] and bob.reaches(moved)


def test_an_asymmetric_phone_is_sent_to_where_it_asked(rig):
    alice, bob = rig.call(flags=["asymmetric"])
    mouth = rig.phone()
    mouth.to = alice.to
    assert mouth.reaches(bob) and bob.reaches(alice)


def test_random_datagrams_never_disturb_a_call(rig):
    (alice, bob), draw = rig.call(), random.Random(1)
    for data in mutants([tone(draw.randrange(9)) for _ in range(9)] + [report(1, 5)], 1500):
        alice.send(data, rtcp=draw.random() < 0.2)
    assert alice.reaches(bob) and not rig.notices
