"""The same call flows through the proxy and through rtpengine, wherever we claim to agree."""

import time

from tests.proxy import live
from tests.proxy.live import Call, Phone
from tests.support import need_program
from transports.signalling.sdp import media_sections

NAT, ELSEWHERE, PRIVATE = "192.0.2.20", "192.0.2.30", "192.168.7.5"
BEHIND_NAT = {"flags": ["SIP-source-address"], "received_from": ["IP4", NAT]}
LEARNT_S = 4.2  # rtpengine takes any source for a while after signalling


def talk(one, other):
    return one.hears(other) and other.hears(one)


def talking(call, alice=None, **fields):
    return [each.talk() for each in call.connect(alice or Phone(), Phone(), answer={}, **fields)]


def a_refused_reinvite(call):
    alice, bob = talking(call)
    ports = alice.to, bob.to
    call.ng("offer", "a", "b", sdp=alice.sdp())
    call.ng("delete", delete_delay=2)
    goes_on = talk(alice, bob)
    call.connect(bob, alice, ("b", "a"))
    time.sleep(3.5)
    return [goes_on, talk(alice, bob), ports == (alice.to, bob.to)]


def a_delete_waits_for_its_delay(call):
    alice, bob = talking(call)
    call.ng("delete", delete_delay=2)
    goes_on = talk(alice, bob)
    time.sleep(3.5)
    return [goes_on, not bob.hears(alice)]


def a_delete_waits_by_default_and_not_when_told(call):
    alice, bob = talking(call)
    call.ng("delete")
    time.sleep(3)
    goes_on = talk(alice, bob)
    call.ng("delete", delete_delay=0)
    return [goes_on, not bob.hears(alice)]


def an_answer_revives_a_call_that_a_failed_fork_deleted(call):
    alice, bob = Phone(), Phone()
    bob.take(call.ng("offer", sdp=alice.sdp()))
    call.ng("delete", delete_delay=2)
    alice.take(call.ng("answer", "a", "b", sdp=bob.sdp()))
    alice.talk(), bob.talk(), time.sleep(4)
    return [talk(alice, bob)]


def media_from_a_third_host(call):
    alice, bob = talking(call, Phone(ELSEWHERE, PRIVATE), **BEHIND_NAT)
    time.sleep(LEARNT_S)
    return [talk(alice, bob)]


def a_nat_keeps_the_port_and_then_changes_it(call):
    alice, bob = talking(call, Phone(NAT, PRIVATE), **BEHIND_NAT)
    time.sleep(LEARNT_S)
    alice.move(NAT), time.sleep(0.7)
    return [bob.hears(alice)]


def moved(call, *flags):
    alice, bob = talking(call, flags=list(flags))
    time.sleep(LEARNT_S)
    alice.move(ELSEWHERE), time.sleep(0.7)
    return alice, bob


def media_handover(call):
    return [talk(*moved(call, "media-handover"))]


def asymmetric(call):
    alice, bob = moved(call, "asymmetric")
    return [bob.hears(alice), not alice.hears(bob)]


def strict_source(call):
    alice, bob = moved(call, "strict-source")
    return [not bob.hears(alice)]


def a_reinvite_learns_again(call):
    alice, bob = talking(call, Phone(NAT, PRIVATE), **BEHIND_NAT)
    time.sleep(LEARNT_S)
    alice.move(ELSEWHERE)
    call.connect(alice, bob, ("a", "b"), answer={}, **BEHIND_NAT)
    time.sleep(1.5)
    return [talk(alice, bob)]


def the_first_fork_wins_with_no_sdp(call):
    alice, winner, cancelled = Phone(), Phone(), Phone(ELSEWHERE)
    winner.take(offer := call.ng("offer", sdp=alice.sdp()))
    cancelled.take(offer)
    for tag, fork in (("b", winner), ("c", cancelled)):
        alice.take(call.ng("answer", "a", tag, sdp=fork.sdp()))
    alice.talk(), winner.talk(), time.sleep(1)
    return [alice.hears(winner)]


def harmless_flags(call):
    alice, bob = Phone(media="RTP/AVPF 0", more="a=ptime:20\n"), Phone()
    flags = {"rtcp_mux": ["offer"], "ptime": 20, "ICE_lite": "none", "flags": ["generate-RTCP"]}
    bob.take(call.ng("offer", sdp=alice.sdp(), transport_protocol="RTP/AVP", **flags))
    alice.take(call.ng("answer", "a", "b", sdp=bob.sdp(), **flags))
    protocols = [media_sections(each.told)[0].protocol for each in (alice, bob)]
    return [talk(alice.talk(), bob.talk()), protocols == ["RTP/AVPF", "RTP/AVP"]]


FLOWS = [
    a_refused_reinvite,
    a_delete_waits_for_its_delay,
    a_delete_waits_by_default_and_not_when_told,
    an_answer_revives_a_call_that_a_failed_fork_deleted,
    media_from_a_third_host,
    a_nat_keeps_the_port_and_then_changes_it,
    media_handover,
    asymmetric,
    strict_source,
    a_reinvite_learns_again,
    the_first_fork_wins_with_no_sdp,
    harmless_flags,
]


def failing_flows(folder):
    ports = {"plc": live.PLC_PORT, "rtpengine": live.RTPENGINE_PORT}
    runs = [(engine, flow) for engine in ports for flow in FLOWS]
    with live.start_rtpengine(folder), live.start_plc(folder):
        seen = live.side_by_side(lambda run: run[1](Call(ports[run[0]])), runs)
    outcomes = zip(runs, seen, strict=True)
    return [[engine, flow.__name__, each] for (engine, flow), each in outcomes if not all(each)]


def test_each_flow_ends_as_it_does_through_rtpengine(tmp_path):
    need_program("rtpengine")
    assert live.isolated(failing_flows, tmp_path) == []
