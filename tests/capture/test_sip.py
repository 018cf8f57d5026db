"""What a capture's own SIP says of its streams, in `plc relay` and `plc calls` alike."""

import random
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, calls, rtp, sdp, setup, signal, sip, voice
from tests.relay.rig import read
from tests.relay.test_captures import relay
from transports.signalling.sip import parse, split_stream

WIDE = "97 L16/16000"
PAYLOADS, AUDIO = voice(0.4, "s16be", 16000)
WIDE_RTP = rtp(PAYLOADS, kind=97, ticks=320)
PLAIN = voice(0.4)[0]
INVITE = sip("INVITE", "one", sdp(BOB, WIDE))
MULTIPART = (
    "--b 1\r\nContent-Type: application/isup\r\n\r\n\0\1m=audio 9 RTP/AVP 8\r\n"
    f"--b 1\r\nContent-Type: application/sdp\r\n\r\n{sdp(BOB, WIDE)}\r\n--b 1--\r\n"
)


def compact(message):
    for name, letter in (
        (b"Call-ID", b"i"),
        (b"From", b"f"),
        (b"Content-Type", b"C"),
        (b"Content-Length", b"l"),
    ):
        message = message.replace(name + b": ", letter + b" :")
    return message


def over_tcp(data, size, order=lambda segments: segments):
    ends, first = ((ALICE[0], 40000), (BOB[0], 5060)), 2**32 - 100
    segments = [
        tap.tcp(*ends, first + at, data[at : at + size]) for at in range(0, len(data), size)
    ]
    opening = tap.tcp(*ends, first - 1, b"", flags=2)
    return [(-1.0, segment) for segment in (opening, *order(segments))]


OPTIONS = sip("OPTIONS", "ping", sdp(BOB, "97 L16/8000"), cseq="1 OPTIONS")
WAYS = {
    "UDP": [signal(-1, INVITE), signal(-0.5, OPTIONS)],
    "compact": [signal(-1, compact(INVITE))],
    "folded": [signal(-1, INVITE.replace(b"Call-ID: ", b"call-id:\r\n\t"))],
    "bare line feeds": [signal(-1, INVITE.replace(b"\r\n", b"\n"))],
    "multipart": [
        signal(-1, sip("INVITE", "one", MULTIPART, kind='multipart/mixed; boundary="b 1"'))
    ],
    "in the ACK": [
        signal(-1, sip("INVITE", "one")),
        signal(-0.5, sip("ACK", "one", sdp(BOB, WIDE), "1 ACK", "b")),
    ],
    "after the first packets": [
        signal(-1, sip("INVITE", "one")),
        signal(0.2, sip("200 OK", "one", sdp(BOB, WIDE))),
    ],
    "in a later INVITE": [signal(0.3, sip("INVITE", "one", sdp(BOB, WIDE), "7 INVITE", "b"))],
    "by the sender alone": [signal(-1, sip("INVITE", "one", sdp(ALICE, WIDE)))],
    "TCP": over_tcp(b"\r\n\r\n" + OPTIONS + compact(INVITE) + OPTIONS, 1400),
    "TCP in crumbs": over_tcp(OPTIONS + INVITE, 7),
    "TCP backwards and twice": over_tcp(INVITE, 50, lambda segments: segments[::-1] * 2),
    "TCP after a hole": over_tcp(OPTIONS + INVITE, 50, lambda each: each[:3] + each[4:]),
    "TCP from midway": over_tcp(OPTIONS + INVITE, 50)[3:],
}


@pytest.mark.parametrize("way", WAYS)
def test_the_sdp_is_found_however_it_came(way):
    path = tap.write(WAYS[way] + WIDE_RTP)
    relay(path)
    np.testing.assert_array_equal(read("out.wav")[:, 0], AUDIO)
    [call] = calls(path)
    assert (call["call_id"], call["from"]) == ("one", "<sip:alice@a.example>")
    assert (call["streams"][0]["codec"], call["streams"][0]["sample_rate"]) == ("L16", 16000)


def test_the_users_types_win():
    path = tap.write([signal(-1, sip("INVITE", "one", sdp(BOB, "97 L16/8000/2"))), *WIDE_RTP])
    relay(path, "--payload-type", "97=L16/16000")
    np.testing.assert_array_equal(read("out.wav")[:, 0], AUDIO)


def test_each_direction_has_its_receivers_numbers():
    packets = setup("one", sdp(ALICE, "97 PCMA/8000", "98 L16/16000"), sdp(BOB, WIDE))
    [call] = calls(tap.write(packets + WIDE_RTP + rtp(PLAIN, BOB, ALICE, kind=97)))
    assert [stream["codec"] for stream in call["streams"]] == ["L16", "PCMA"]


def test_video_is_counted_and_never_taken_for_the_users_audio_type():
    video = "m=video 5002 RTP/AVP 97\r\na=rtpmap:97 H264/90000\r\n"
    packets = setup("one", sdp(ALICE), sdp(BOB, more=video))
    packets += rtp(PAYLOADS, (ALICE[0], 4002), (BOB[0], 5002), kind=97, ticks=1800)
    [call] = calls(tap.write(packets), "--payload-type", "97=L16/16000", "--out", "out")
    assert (call["streams"][0]["codec"], call["file"]) == ("H264", None)


KEY = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:abc\r\n"
SECURE = sdp(ALICE, protocol="RTP/SAVP")
REFUSED = [
    signal(-2, sip("INVITE", "one", sdp(CAROL) + SECURE, "0 INVITE")),
    signal(-1, sip("488 No", "one", "", "0 INVITE")),
]


@pytest.mark.parametrize(
    ("packets", "encrypted"),
    [
        (setup("one", SECURE, sdp(BOB, protocol="RTP/SAVP")), True),
        (setup("one", sdp(ALICE, protocol="UDP/TLS/RTP/SAVPF"), ""), True),
        (setup("one", sdp(ALICE, more=KEY), sdp(BOB, more=KEY)), True),
        (setup("one", sdp(ALICE, more=KEY), sdp(BOB)), False),
        (setup("one", SECURE + "m=audio 4000 RTP/AVP 0\r\n", sdp(BOB)), False),
        (REFUSED + setup("one", sdp(ALICE), sdp(BOB)), False),
    ],
)
def test_what_the_sdp_says_is_encrypted_is_never_played(capfd, packets, encrypted):
    path = tap.write(packets + rtp(PLAIN))  # nothing in the packets gives it away
    relay(path, "--payload-type", "0=PCMU/8000")
    assert ("SRTP" in capfd.readouterr().err) == encrypted != Path("out.wav").exists()
    [call] = calls(path, "--out", "out")
    assert call["streams"][0]["encrypted"] == encrypted == (call["file"] is None)
    assert call["streams"][0]["packets_received"] == 20


def test_a_call_that_turns_to_srtp_is_played_up_to_there():
    secure = signal(0.39, sip("INVITE", "one", SECURE, "2 INVITE", "b"))
    payloads, audio = voice(0.8)
    relay(tap.write([*setup("one", sdp(ALICE), sdp(BOB)), secure, *rtp(payloads)]))
    np.testing.assert_array_equal(read("out.wav")[:, 0], audio[:3200])


def test_a_later_call_on_the_same_ports_and_ssrc_is_another_call():
    packets = setup("one", sdp(ALICE), sdp(BOB, "97 PCMA/8000")) + rtp(PLAIN, kind=97)
    packets += setup("two", sdp(ALICE), sdp(BOB, WIDE), 1.0)
    packets += rtp(PAYLOADS, start_s=1.0, kind=97, ticks=320, first=20)
    found = calls(tap.write(packets), "--out", "out")
    assert [(call["call_id"], call["streams"][0]["codec"]) for call in found] == [
        ("one", "PCMA"),
        ("two", "L16"),
    ]
    assert soundfile.info("out/call-002-two.wav").samplerate == 16000


def test_rtp_after_a_calls_end_is_not_that_calls(capfd):
    packets = [*setup("one", sdp(ALICE), sdp(BOB)), signal(1, sip("BYE", "one", "", "2 BYE", "b"))]
    [call] = calls(tap.write(packets + rtp(PLAIN, start_s=60)))
    assert call["call_id"] is None
    assert "no RTP for these SIP calls: one" in capfd.readouterr().err


def test_two_call_ids_around_the_same_media_make_one_call():
    packets = setup("outer", sdp(ALICE), "", -0.05) + setup("inner", sdp(ALICE), sdp(BOB))
    packets.append(signal(-0.01, sip("200 OK", "outer", sdp(BOB), to_tag="b")))
    [call] = calls(tap.write(packets + rtp(PLAIN) + rtp(PLAIN, BOB, ALICE)))
    assert len(call["streams"]) == 2


def test_calls_that_share_a_servers_port_stay_apart():
    packets = setup("one", sdp(ALICE), sdp(BOB)) + setup("two", sdp(CAROL), sdp(BOB), 0.3)
    packets += rtp(voice(1)[0]) + rtp(PLAIN, BOB, ALICE, 0.5) + rtp(PLAIN, CAROL, BOB, 0.3, ssrc=2)
    found = calls(tap.write(packets))
    assert [(call["call_id"], len(call["streams"])) for call in found] == [("one", 2), ("two", 1)]


def test_a_phone_behind_a_nat_is_known_by_the_other_end():
    packets = setup("one", sdp(("10.0.0.9", 16384)), sdp(BOB))
    [call] = calls(tap.write(packets + rtp(PLAIN, BOB, ALICE) + rtp(PLAIN, start_s=0.1)))
    assert [stream["channel"] for stream in call["streams"]] == [2, 1]


def test_damaged_sip_never_raises_and_keeps_little():
    draw, whole = (
        random.Random(0),
        sip("INVITE", "one", MULTIPART, kind='multipart/mixed;boundary="b 1"'),
    )
    found = 0
    for _ in range(1000):
        data = bytearray(whole)
        for _ in range(5):
            data[draw.randrange(len(data))] = draw.choice(b'\0\xff\r\n:;"<> 9')
        found += parse(bytes(data)) is not None
        split_stream(bytes(data) * 2)
    assert 300 < found < 1000
    endless = b"INVITE sip:a SIP/2.0\r\n" + b"x" * 70_000
    assert len(split_stream(endless)[1]) <= 1024
    assert split_stream(INVITE.replace(b"Length: ", b"Length: 99999") + INVITE)[0] == [
        parse(INVITE)
    ]


def test_a_number_that_is_given_a_new_meaning_is_read_with_it():
    again = signal(0.39, sip("200 OK", "one", sdp(BOB, WIDE), "2 INVITE", "b"))
    packets = [*setup("one", sdp(ALICE), sdp(BOB, "97 PCMA/8000")), again, *rtp(PLAIN, kind=97)]
    [call] = calls(tap.write(packets + rtp(PAYLOADS, start_s=0.4, kind=97, ticks=320, first=20)))
    assert [(each["codec"], each["channel"]) for each in call["streams"]] == [
        ("PCMA", 1),
        ("L16", 1),
    ]


@pytest.mark.parametrize(("retried", "call_id"), [(False, None), (True, "one")])
def test_a_refused_call_is_over_unless_it_is_tried_again(retried, call_id):
    packets = [signal(-60, INVITE), signal(-59, sip("407 Password", "one", to_tag="b"))]
    packets += [signal(-58, sip("INVITE", "one", cseq="2 INVITE"))] * retried
    assert calls(tap.write(packets + rtp(PLAIN)))[0]["call_id"] == call_id


def test_a_described_stream_may_start_with_an_outage():
    packets = rtp(voice(2)[0])
    [call] = calls(tap.write([signal(-1, INVITE), packets[0], *packets[60:]]))
    assert [call["streams"][0][name] for name in ("packets_received", "packets_lost")] == [41, 59]
