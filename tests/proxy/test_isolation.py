"""No call reaches another call, a control port, or itself."""

import random

import pytest

from tests.proxy.rig import CONTROL, LOOPBACK, describe, free_pair, tone
from transports.signalling import ng
from transports.signalling.sdp import media_sections

DELETE = b" d7:command6:delete7:call-id4:calle"


def port_of(reply):
    return media_sections(reply["sdp"])[0].port


@pytest.mark.parametrize("named", [LOOPBACK, "127.0.0.7"], ids=["directly", "as advertised"])
@pytest.mark.parametrize("answered", [False, True])
def test_an_sdp_that_names_our_port_takes_nothing_from_a_pbx_on_our_host(start, named, answered):
    rig = start(*CONTROL, "--advertise", "127.0.0.7")
    alice, pbx, thief = rig.phone(), rig.phone(), rig.phone("127.0.0.9")
    pbx.to = LOOPBACK, port_of(rig.ng("offer", sdp=alice.sdp()))
    if answered:
        alice.to = LOOPBACK, port_of(rig.ng("answer", "a", "b", sdp=pbx.sdp()))
    thief.to = LOOPBACK, port_of(rig.ng("offer", call_id="2", sdp=describe(named, pbx.to[1])))
    rig.ng("answer", "a", "b", call_id="2", sdp=thief.sdp())
    thief.send(tone(0)), rig.settle()
    assert alice.heard() == [] and rig.loop.dropped == {"stranger": 1}
    alice.to = LOOPBACK, port_of(rig.ng("answer", "a", "b", sdp=pbx.sdp()))
    assert alice.reaches(pbx) and not rig.settle() and thief.heard() == []


@pytest.mark.parametrize("advertised", [LOOPBACK, "127.0.0.7"])
def test_a_real_hairpin_works(start, advertised):
    rig = start(*CONTROL, "--advertise", advertised)
    alice, bob = rig.phone(), rig.phone()
    second = rig.ng("offer", call_id="2", sdp=rig.ng("offer", sdp=alice.sdp())["sdp"])
    back = rig.ng("answer", "a", "b", call_id="2", sdp=bob.sdp())
    bob.to = LOOPBACK, port_of(second)
    alice.to = LOOPBACK, port_of(rig.ng("answer", "a", "b", sdp=back["sdp"]))
    for speaker, listener in ((alice, bob), (bob, alice)):
        for rtcp in (False, True):
            speaker.send(tone(0), rtcp=rtcp), rig.settle()
            assert listener.heard(rtcp) == [tone(0)]


@pytest.mark.parametrize("seed", range(4))
def test_no_choice_of_our_own_ports_makes_a_circle(rig, seed):
    draw, calls = random.Random(seed), {name: rig.call(call_id=name) for name in "12"}
    phones = [phone for pair in calls.values() for phone in pair]
    ours = [phone.to[1] + rtcp for phone in phones for rtcp in (0, 1)]
    for _ in range(300):
        name = draw.choice("12")
        offer, answer = (
            describe(LOOPBACK, draw.choice([*ours, phone.port]), more=f"a=rtcp:{draw.choice(ours)}")
            for phone in calls[name]
        )
        rig.ng("offer", "a", "b", name, sdp=offer)
        rig.ng("answer", "a", "b", name, sdp=answer)
        for dialog in rig.calls._active:  # as if a datagram were in flight on every way out
            for leg in dialog.legs:
                leg._send([tone(0)], leg.pair.rtp, leg.rtp.destination)
                leg._send([tone(1)], leg.pair.rtcp, leg.rtcp.destination)
        assert rig.settle() <= 8 * len(ours)
        rig.wait(0.1)


def test_a_circle_through_another_relay_dies_out(rig):
    alice, bob = rig.call()
    laps, circling = 0, [tone(0), tone(1)]
    while circling and laps < 1000:
        alice.send(*circling)
        circling, laps = bob.heard(), laps + 1
    assert not circling and rig.loop.dropped == {"circling": 2}


@pytest.mark.parametrize(
    "command",
    [
        b"1" + DELETE,
        b"\x80\0\0\1\0\0\0\0ssrc" + DELETE,
        b"\0\1\0\0\x21\x12\xa4\x42" + DELETE,
        b"\x16\xfe\xfd d1:x0:07:COMMAND4:liste",
        b'\x80\0 {\n"\\u0063ommand": "list"}\0\xff',
        b"BYE sip:bob@127.0.0.1 SIP/2.0\r\n\r\n",
    ],
)
@pytest.mark.parametrize("media", ["RTP/AVP 0", "udptl t38"])
def test_no_datagram_becomes_a_neighbours_command(start, command, media):
    neighbour, rig = start(*CONTROL), start(*CONTROL)
    neighbour.call()
    aimed = describe(*neighbour.address, media, f"a=rtcp:{neighbour.address[1]}")
    alice, _ = rig.call(lambda phone: phone.sdp(media), lambda _: aimed)
    alice.send(command), alice.send(command, rtcp=True)
    assert not neighbour.settle() and rig.loop.dropped == {"command": 2}


def test_a_command_cannot_hide_in_redundant_audio(rig):
    alice, bob = rig.call(lambda phone: phone.sdp("RTP/AVP 63 0", "a=rtpmap:63 red/8000"))
    hidden = DELETE.ljust(160, b"\0")
    for index in (*range(10), 11):
        # This block header ends in a space, so the datagram as it came is no command.
        blocks = b"\x80" + (160 << 10 | 160).to_bytes(3), b"\x80" + (320 << 10 | 32).to_bytes(3)
        payload = blocks[1] + blocks[0] + b"\0" + bytes(32) + hidden + tone(index)[12:]
        alice.send(tone(index, number=63)[:12] + payload)
    assert len(bob.heard()) == 11 and rig.loop.dropped == {"command": 1}


def test_audio_fax_and_handshakes_are_not_taken_for_commands():
    draw = random.Random(0)
    noise = [start + draw.randbytes(160) for start in (b" d", b" {", b' {"') for _ in range(5000)]
    quiet = b"\x80\0\0\1\0\0\0\0s {r" + bytes(draw.choices(range(0x70, 0x80), k=160))
    fax, stun = b"\0\x20\1\x02\0\0", b"\0\1\0\x20\x21\x12\xa4\x42" + bytes(44)
    assert not any(map(ng.could_command, [*noise, quiet, fax, stun, b"\x16\xfe\xfd \0"]))


@pytest.mark.parametrize("line", [0, 1], ids=["a first offer", "a new line of a re-INVITE"])
def test_before_the_answer_only_one_source_passes(rig, line):
    alice, bob, stranger = rig.phone(), rig.phone("127.0.0.2"), rig.phone("127.0.0.9")
    offer = alice.sdp()
    if line:
        offer = rig.call()[0].sdp(more=f"m=video {alice.port} RTP/AVP 96")
    bob.take(rig.ng("offer", "a", "b" * line, sdp=offer), line)
    stranger.to = bob.to
    assert bob.reaches(alice) and not stranger.reaches(alice) and bob.reaches(alice)
    stranger.send(b"report", rtcp=True)
    assert alice.heard(rtcp=True) == []


@pytest.mark.parametrize("stray", [b"", b"OPTIONS", tone(0)])
def test_stray_datagrams_use_up_no_calls(start, stray):
    pair = free_pair(LOOPBACK)
    rig = start("--listen", "rtp://:0", "--to", f"rtp://:{pair.port}", "--max-calls", 10)
    server, phones = rig.phone(pair=pair), [rig.phone() for _ in range(11)]
    for phone in phones:
        phone.to = rig.address
    for phone in phones[1:]:
        phone.send(stray)
    rig.wait(1)
    assert len(rig.calls) == 10 * bool(stray) and phones[0].reaches(server)
