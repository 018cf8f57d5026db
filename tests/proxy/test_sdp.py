"""Session descriptions: read for `--sdp`, written for players, and rewritten by the proxy."""

import subprocess
import time
from itertools import takewhile

import numpy as np
import pytest

from tests.relay.rig import Peer, free_port, is_listening_on_udp, wait_for
from tests.support import need_program
from tests.transports.test_parsers import mutants
from transports.errors import TransportError
from transports.rtp.header import RtpPacket
from transports.rtp.payloads import PayloadType
from transports.signalling.sdp import media_sections, named_payloads, parse_sdp, redirect, write_sdp

OFFER = """v=0
o=alice 1 2 IN IP4 192.0.2.1
s= 
c=IN IP4 192.0.2.1
t=0 0
a=ice-lite
a=group:BUNDLE 0 1
m=audio 4000 RTP/AVP 0 96 101
a=rtpmap:96 opus/48000/2
a=fmtp:96 useinbandfec=1
a=rtpmap:101 telephone-event/8000
a=rtcp:4009 IN IP4 192.0.2.9
a=rtcp-mux
a=rtcp-fb:* nack
a=ice-ufrag:abcd
a=candidate:1 1 UDP 1 192.0.2.1 4000 typ host
m=video 4002 RTP/SAVP 96
i=camera
c=IN IP6 2001:db8::1
a=rtpmap:96 H264/90000
a=sendonly
m=message 4004 TCP/MSRP *
m=audio 0 RTP/AVP 8
"""  # noqa: W291
TWO_STREAMS = """m=audio 5004 RTP/AVP 96 97 101
a=rtpmap:96 L16/48000/2
a=rtpmap:97 L16/16000
a=rtpmap:101 telephone-event/48000
m=audio 5006 RTP/AVP 96 101
a=rtpmap:96 L24/96000
a=rtpmap:101 telephone-event/96000
"""
STEREO = PayloadType("L16", 48000, 2)


def test_each_section_has_its_own_address_port_protocol_and_types():
    audio, video, chat, declined = media_sections(OFFER)
    assert (audio.address, audio.port, audio.protocol) == ("192.0.2.1", 4000, "RTP/AVP")
    assert (audio.rtcp_address, audio.rtcp_port) == ("192.0.2.9", 4009)
    assert [str(each) for each in audio.payload_types.values()] == [
        "PCMU/8000",
        "opus/48000/2",
        "telephone-event/8000",
    ]
    assert (video.address, video.direction, video.is_srtp) == ("2001:db8::1", "sendonly", True)
    assert video.payload_types == {96: PayloadType("H264", 90000)}
    assert [each.is_udp for each in (audio, video, chat, declined)] == [True, True, False, False]


@pytest.mark.parametrize(
    "unused",
    [
        "a=rtpmap:97 L16/192000",
        "a=rtpmap:72 L16/8000",
        "a=rtpmap:98 nonsense",
        "m=audio 5006 RTP/SAVP 96\na=rtpmap:96 L24/96000",
        "m=video 5006 RTP/AVP 96\na=rtpmap:96 VP8/90000",
        "m=audio what\na=rtpmap",
    ],
)
def test_an_entry_that_is_not_used_does_not_spoil_the_file(unused):
    text = f"m=audio 5004 RTP/AVP 96\na=rtpmap:96 L16/48000/2\n{unused}\n"
    assert parse_sdp(text, "call.sdp") == {96: STEREO}


def test_the_port_chooses_among_sections_and_without_it_nothing_is_guessed(tmp_path):
    path = tmp_path / "two.sdp"
    path.write_text(TWO_STREAMS)
    assert named_payloads([], str(path), 5004)[96] == STEREO
    assert named_payloads([], str(path), 5006) == {
        96: PayloadType("L24", 96000),
        101: PayloadType("telephone-event", 96000),
    }
    assert set(named_payloads([], str(path), 9)) == {97, 101}
    path.write_text(TWO_STREAMS.replace("a=rtpmap:97 L16/16000", ""))
    with pytest.raises(TransportError, match="96 two meanings"):
        named_payloads([], str(path))
    assert named_payloads(["96=L16/48000/2"], str(path))[96] == STEREO


def test_the_port_of_an_encrypted_section_is_refused():
    with pytest.raises(TransportError, match="SRTP"):
        parse_sdp("m=audio 5004 RTP/AVP 0\nm=audio 5006 RTP/SAVP 0", "call.sdp", 5006)


def test_ffmpeg_reads_our_stereo_as_stereo(tmp_path):
    port, audio = free_port(), np.random.default_rng(0).bytes(3000 * 960)
    types = {96: STEREO, 101: PayloadType("telephone-event", 48000)}
    (tmp_path / "ours.sdp").write_text(write_sdp("127.0.0.1", port, types))
    command = [need_program("ffmpeg"), "-v", "error", "-protocol_whitelist", "file,udp,rtp"]
    command += ["-localaddr", "127.0.0.1", "-analyzeduration", "1", "-i", tmp_path / "ours.sdp"]
    command += ["-t", "0.1", "-ac", "2", "-f", "s16be", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL) as ffmpeg:
        try:
            wait_for(lambda: is_listening_on_udp(port))
            with Peer() as sender:
                for index in takewhile(lambda _: ffmpeg.poll() is None, range(3000)):
                    packet = RtpPacket(96, index, 240 * index, 1, audio[960 * index :][:960])
                    sender.send(packet, f"rtp://:{port}")
                    time.sleep(0.005)
            assert ffmpeg.communicate(timeout=30)[0][:9600] == audio[:9600]
        finally:
            ffmpeg.kill()


def test_redirecting_changes_addresses_and_removes_only_the_ways_around_the_proxy():
    targets = [("203.0.113.5", 30000), ("203.0.113.5", 30002), None, None]
    assert redirect(OFFER, targets, origin=True).split("\r\n") == [
        "v=0",
        "o=alice 1 2 IN IP4 203.0.113.5",
        "s= ",
        "c=IN IP4 203.0.113.5",
        "t=0 0",
        "m=audio 30000 RTP/AVP 0 96 101",
        "a=rtpmap:96 opus/48000/2",
        "a=fmtp:96 useinbandfec=1",
        "a=rtpmap:101 telephone-event/8000",
        "a=rtcp-mux",
        "a=rtcp-fb:* nack",
        "m=video 30002 RTP/SAVP 96",
        "i=camera",
        "c=IN IP4 203.0.113.5",
        "a=rtpmap:96 H264/90000",
        "a=sendonly",
        "m=message 4004 TCP/MSRP *",
        "c=IN IP4 192.0.2.1",
        "m=audio 0 RTP/AVP 8",
        "c=IN IP4 192.0.2.1",
        "",
    ]
    assert "o=alice 1 2 IN IP4 192.0.2.1" in redirect(OFFER, targets)


def test_the_zero_address_of_a_hold_is_passed_on():
    held = redirect("v=0\nc=IN IP4 0.0.0.0\nm=audio 4000 RTP/AVP 0\n", [("::1", 30000)])
    assert held == "v=0\r\nc=IN IP4 0.0.0.0\r\nm=audio 30000 RTP/AVP 0\r\n"


def test_fuzzed_descriptions_are_redirected_whole():
    redirected = 0
    for data in mutants([OFFER.encode()], 3000):
        text = data.decode(errors="surrogateescape")
        before = media_sections(text)
        targets = [("203.0.113.5", 30000) if each.is_udp else None for each in before]
        after = media_sections(redirect(text, targets, origin=True))
        for old, new, target in zip(before, after, targets, strict=True):
            assert new.payload_types == old.payload_types
            assert not target or (new.address, new.port) == target
            redirected += bool(target)
    assert redirected > 5000
