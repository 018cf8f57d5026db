"""The ng protocol, and the turns that a SIP call can take."""

import gc
import os
import random
import sys

import pytest

from plc.proxy import control_port
from plc.proxy.config import Interface
from plc.proxy.dialog import _is_reachable
from plc.service import ledger
from tests.proxy.rig import CONTROL, LOOPBACK, describe, free_pair, tone
from tests.transports.test_parsers import mutants
from transports.signalling import ng
from transports.signalling.sdp import media_sections


def talk(alice, bob):
    return alice.reaches(bob) and bob.reaches(alice)


def test_the_example_of_the_protocol(rig):
    assert rig.exchange(b"5323_1 d7:command4:pinge") == b"5323_1 d6:result4:ponge"


def test_a_call_from_offer_to_delete(rig):
    alice, bob = rig.call(replace=["origin", "session connection"], ICE="remove")
    assert talk(alice, bob) and rig.ng("list")["calls"] == ["call"]
    figures = rig.ng("query", from_tag=None)
    assert figures["totals"]["RTP"] == {"packets": 2, "bytes": 24, "errors": 0}
    stream = figures["tags"]["b"]["medias"][0]["streams"][0]
    assert (stream["local port"], stream["endpoint"]["port"]) == (bob.to[1], bob.port)
    assert rig.ng("delete", "b")["totals"] == figures["totals"]
    assert rig.ng("list")["calls"] == [] and len(rig.records) == 1
    assert rig.ng("query") == {"result": "error", "error-reason": "Unknown call-id"}
    assert rig.ng("delete") == {"result": "ok", "warning": "Unknown call-id"}
    assert rig.ng("delete", flags=["fatal"])["result"] == "error"


def test_a_retransmission_gets_the_same_reply_and_does_nothing_twice(rig):
    message = {"command": "offer", "call-id": "call", "from-tag": "a", "sdp": rig.phone().sdp()}
    first = rig.exchange(offer := ng.serialise(b"x", message))
    rig.ng("delete")
    assert rig.exchange(offer) == first and len(rig.calls) == 0
    rig.wait(31)
    assert rig.exchange(offer) != first and len(rig.calls) == 1


def test_the_callees_first_words_pass_before_its_answer(rig):
    alice, bob = rig.phone(), rig.phone()
    bob.take(rig.ng("offer", sdp=alice.sdp()))
    assert bob.reaches(alice)


@pytest.mark.parametrize("tags", ["ab", "ba"], ids=["from the caller", "from the callee"])
def test_a_reinvite_moves_the_phone_once_it_is_answered(rig, tags):
    phones = dict(zip("ab", rig.call(), strict=True))
    mover, other, moved = phones[tags[0]], phones[tags[1]], rig.phone("127.0.0.2")
    assert talk(mover, other)
    port = other.to
    other.take(rig.ng("offer", *tags, sdp=moved.sdp()))
    assert talk(mover, other) and other.to == port
    moved.take(rig.ng("answer", *tags, sdp=other.sdp()))
    assert talk(moved, other) and not mover.reaches(other) and moved.to == mover.to


@pytest.mark.parametrize("zero_address", [False, True])
def test_a_call_on_hold_outlasts_the_time_out_and_resumes(rig, zero_address):
    alice, bob = rig.call()
    held = describe("0.0.0.0", alice.port) if zero_address else alice.sdp(more="a=sendonly")
    [section] = media_sections(rig.ng("offer", "a", "b", sdp=held)["sdp"])
    assert (section.address == "0.0.0.0") != (section.direction == "sendonly")
    rig.ng("answer", "a", "b", sdp=bob.sdp(more="a=recvonly"))
    assert alice.reaches(bob) and bob.reaches(alice) != zero_address
    rig.wait(1800)
    assert talk(*rig.call(phones=(alice, bob)))
    rig.wait(59)
    assert not rig.records
    rig.wait(2)
    assert [record["ended_by"] for record in rig.records] == ["timeout"]


def test_a_call_that_is_never_answered_ends_whatever_comes_to_its_ports(rig):
    stranger = rig.phone()
    stranger.take(rig.ng("offer", sdp=rig.phone().sdp()))
    rig.wait(299)
    stranger.send(tone(0))
    assert not rig.records
    rig.wait(2)
    assert len(rig.records) == 1


@pytest.mark.parametrize("by", ["tag", "branch"])
def test_the_last_fork_to_answer_has_the_call_and_a_failed_one_gives_it_back(rig, by):
    alice, forks = rig.phone(), {"b": rig.phone(), "c": rig.phone()}

    def naming(tag):
        return {"to_tag": tag} if by == "tag" else {"via_branch": f"z9hG4bK{tag}"}

    for tag, fork in forks.items():
        fork.take(rig.ng("offer", sdp=alice.sdp(), via_branch=naming(tag).get("via_branch")))
    rig.ng("offer", sdp=alice.sdp(), via_branch=naming("d").get("via_branch"))
    for tag, fork in forks.items():
        alice.take(rig.ng("answer", sdp=fork.sdp(), **{"to_tag": tag} | naming(tag)))
        assert talk(alice, fork)
    assert not forks["b"].reaches(alice) and talk(alice, forks["c"])
    for failed in "dc":
        rig.ng("delete", **naming(failed))
    assert talk(alice, forks["b"]) and not forks["c"].reaches(alice)
    rig.ng("delete", **naming("b"))
    assert len(rig.records) == 1


def test_a_rejected_reinvite_that_is_deleted_by_branch_leaves_the_call(rig):
    alice, bob = rig.call(via_branch="1")
    rig.ng("offer", "b", "a", sdp=describe(LOOPBACK, 9), via_branch="2")
    rig.ng("delete", "b", "a", via_branch="2")
    assert talk(alice, bob)


def test_another_dialog_under_the_same_call_id_is_a_call_of_its_own(rig):
    alice, bob = rig.call()
    assert rig.ng("delete", "x")["warning"] == "Unknown call-id"
    other = rig.phone()
    other.take(rig.ng("offer", "x", sdp=rig.phone().sdp()))
    rig.ng("delete", "x")
    assert other.to != bob.to and talk(alice, bob) and len(rig.records) == 1


def test_a_call_that_passes_the_sip_proxy_twice_does_not_loop(rig):
    alice, bob = rig.phone(), rig.phone()
    bob.take(rig.ng("offer", sdp=rig.ng("offer", sdp=alice.sdp())["sdp"]))
    alice.take(rig.ng("answer", "a", "b", sdp=rig.ng("answer", "a", "b", sdp=bob.sdp())["sdp"]))
    assert talk(alice, bob)


def test_media_lines_are_added_and_declined_one_by_one(rig):
    alice, bob = rig.call()
    camera, screen = rig.phone(), rig.phone()

    def renegotiate(port):
        offer = alice.sdp(more=f"m=video {camera.port} RTP/AVP 0\nm=message 9 TCP/MSRP *")
        answer = bob.sdp(more=f"m=video {port} RTP/AVP 0\nm=message 7 TCP/MSRP *")
        screen.take(rig.ng("offer", "a", "b", sdp=offer), line=1)
        return rig.ng("answer", "a", "b", sdp=answer)

    camera.take(reply := renegotiate(screen.port), line=1)
    assert media_sections(reply["sdp"])[2].port == 7
    camera.send(*(frames := [tone(index) for index in (*range(9), 10)]))
    assert screen.heard() == frames and talk(alice, bob)
    assert media_sections(renegotiate(0)["sdp"])[1].port == 0
    assert not camera.reaches(screen) and talk(alice, bob)


def test_rtcp_goes_to_the_port_that_the_sdp_names(rig):
    monitor = rig.phone()
    alice, _ = rig.call(answer=lambda bob: bob.sdp(more=f"a=rtcp:{monitor.port}"))
    alice.send(b"report", rtcp=True)
    assert monitor.heard() == [b"report"]


def test_rtcp_mux_is_left_to_the_phones_unless_a_flag_rejects_it(rig):
    offer = rig.phone().sdp(more="a=rtcp-mux")
    assert "a=rtcp-mux" in rig.ng("offer", sdp=offer)["sdp"]
    assert "a=rtcp-mux" not in rig.ng("offer", sdp=offer, rtcp_mux=["demux"])["sdp"]


def test_ipv6_alone_and_bridged_to_ipv4(start):
    rig = start(*CONTROL, "--interface", "::1")
    assert talk(*rig.call(phones=(rig.phone("::1"), rig.phone("::1"))))
    phones = rig.phone("::1"), rig.phone()
    assert talk(*rig.call(phones=phones, call_id="bridged", address_family="IP4"))


def test_phones_are_told_the_advertised_address(start):
    rig = start(*CONTROL, "--advertise", "203.0.113.7")
    reply = rig.ng("offer", sdp=rig.phone().sdp(), replace=["origin"])
    assert reply["sdp"].count("IN IP4 203.0.113.7") == 2 and LOOPBACK not in reply["sdp"]
    assert (
        "c=IN IP4 192.0.2.4"
        in rig.ng("offer", sdp=describe("x", 9), media_address="192.0.2.4")["sdp"]
    )


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0", "224.0.0.1", "::1", "phone.example"])
def test_a_public_proxy_sends_nothing_to_local_or_unusable_addresses(host):
    public = Interface("192.0.2.1", "192.0.2.1")
    assert _is_reachable(("192.0.2.9", 4000), public) and not _is_reachable((host, 4000), public)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"codec": {"transcode": ["PCMA"]}}, "transcoding"),
        ({"flags": ["codec-mask-all"]}, "transcoding"),
        ({"ptime": 40}, "transcoding"),
        ({"ICE": "force"}, "ICE termination"),
        ({"rtpp_flags": "replace-origin ICE=force-relay"}, "ICE termination"),
        ({"DTLS": "passive"}, "DTLS termination"),
        ({"transport protocol": "RTP/SAVP"}, "RTP/AVP into RTP/SAVP"),
        ({"rtpp_flags": "SRTP"}, "SRTP"),
        ({"record call": "yes"}, "recording"),
        ({"flags": ["record-call"]}, "recording"),
        ({"T.38": ["force"]}, "T.38"),
        ({"direction": ["inside", "outside"]}, "--upstream"),
        ({"rtpp_flags": "direction=inside direction=outside"}, "--upstream"),
        ({"flags": ["internal", "external"]}, "--upstream"),
        ({"rtpp_flags": "codec=[transcode=[PCMA]]"}, "codec-transcode-pcma"),
        ({"rtpp_flags": "flags=[record-call]"}, "recording"),
        ({"rtcp-mux": ["require"]}, "rtcp-mux"),
        ({"address family": "IP6"}, "no IP6 address"),
        ({"media address": "here"}, "media-address"),
        ({"sdp": None}, "no sdp"),
        ({"sdp": 7}, "sdp must be a string"),
        ({"sdp": "v=0"}, "0 media lines"),
        ({"sdp": "m=audio 70000 RTP/AVP 0"}, "line 1"),
        ({"sdp": "m=audio 4000 RTP/AVP 0"}, "no c= line"),
        ({"sdp": "c=IN IP4 127.0.0.1\n" + "m=audio 9 RTP/AVP 0\n" * 17}, "1 to 16"),
        ({"sdp": describe(LOOPBACK, 9, more="a=x\n" * 5000)}, "over 16384 bytes"),
        ({"from_tag": None}, "no from-tag"),
        ({"call_id": "x" * 513}, "longer than 512"),
    ],
)
def test_an_offer_that_cannot_be_met_is_refused_by_name_and_takes_no_port(rig, fields, words):
    reply = rig.ng("offer", **{"sdp": describe(LOOPBACK, 9)} | fields)
    assert reply["result"] == "error" and words in reply["error-reason"]
    assert len(rig.calls) == 0 and words in rig.notices[0]


def test_other_commands_are_refused_and_harmless_flags_are_named(rig):
    assert "start recording is not supported" in rig.ng("start recording")["error-reason"]
    assert b"bencod" in rig.exchange(b'1 {"command": "ping"}')
    usual = {"record_call": "no", "DTLS": "off", "transport_protocol": "RTP/AVP"}
    assert "warning" not in rig.ng("offer", sdp=describe(LOOPBACK, 9), **usual)
    reply = rig.ng("offer", sdp=describe(LOOPBACK, 9), flags=["trust address", "pierce NAT"])
    assert (reply["result"], reply["warning"]) == ("ok", "ignored: pierce-nat")


def test_an_ignored_flag_is_logged_once(rig):
    for _ in range(3):
        flags = {"direction": ["pub", "pub"], "flags": ["generate RTCP"]}
        assert rig.ng("offer", sdp=describe(LOOPBACK, 9), **flags)["result"] == "ok"
        rig.wait(100)
    assert [each.split()[3] for each in rig.notices] == ["direction-pub", "generate-rtcp"]


def test_an_answer_is_not_refused_for_a_flag_that_its_offer_passed_with(rig):
    flags = {"rtcp_mux": ["require"], "ptime": 30, "transport_protocol": "RTP/AVP"}
    offer = "a=rtcp-mux\na=ptime:30"
    assert talk(*rig.call(lambda a: a.sdp(more=offer), lambda b: b.sdp("RTP/AVPF 0"), **flags))


def test_the_values_in_rtpp_flags_count(start):
    rig = start(*CONTROL, "--interface", "::1")
    words = "replace=[origin] address-family=IP6 media-address=[::7] via-branch=auto"
    assert rig.ng("offer", sdp=rig.phone().sdp(), rtpp_flags=words)["sdp"].count("IP6 ::7") == 2
    rig.ng("delete", to_tag="unknown", rtpp_flags="delete-delay=0")
    assert rig.ng("answer", "a", "b", sdp=rig.phone().sdp())["error-reason"] == "Unknown call-id"


@pytest.mark.parametrize(("words", "ended"), [("", 1), ("to-tag", 0)])
def test_with_rtpp_flags_a_deletes_to_tag_counts_only_if_they_say_so(rig, words, ended):
    rig.call()
    rig.ng("answer", "a", "c", sdp=rig.phone().sdp())
    rig.ng("delete", "a", "c", rtpp_flags=words)
    assert len(rig.records) == ended


def test_a_later_fork_may_be_in_the_other_family(start):
    rig = start(*CONTROL, "--interface", "::1")
    alice, forks = rig.phone(), {"IP4": rig.phone(), "IP6": rig.phone("::1")}
    for family, fork in forks.items():
        fork.take(rig.ng("offer", sdp=alice.sdp(), address_family=family))
    for family, fork in forks.items():
        alice.take(rig.ng("answer", "a", family, sdp=fork.sdp()))
        assert talk(alice, fork)
    rig.ng("delete", "IP6", "a")
    assert len(rig.calls) == 0


def test_a_deleted_call_is_recorded_at_once_and_forwarded_for_30_seconds(start):
    rig = start(*CONTROL, "--max-calls", 1)
    alice, bob = rig.call()
    rig.ng("delete")
    assert len(rig.records) == 1 and len(rig.calls) == 0 and rig.ng("list")["calls"] == []
    assert talk(*rig.call(call_id="next"))
    rig.wait(29)
    assert talk(alice, bob)
    rig.wait(2)
    assert not rig.calls.ports.is_taken(alice.to) and len(rig.records) == 1


def test_a_revived_call_keeps_its_ports_even_in_a_drain_and_counts_no_packet_twice(rig):
    alice, bob = rig.call()
    ports = alice.to, bob.to
    assert talk(alice, bob)
    rig.ng("delete")
    rig.calls.draining = True
    assert rig.ng("offer", sdp=alice.sdp())["result"] == "error"  # a new attempt, and no re-INVITE
    bob.take(rig.ng("offer", "a", "b", sdp=alice.sdp()))
    rig.wait(40)
    assert alice.reaches(bob) and (alice.to, bob.to) == ports
    rig.ng("delete")
    assert [each["packets_received"] for each in rig.records] == [2, 1]


def test_after_a_delete_a_new_attempt_is_not_sent_to_the_old_callee(rig):
    alice, bob = rig.call()
    rig.ng("delete")
    carol = rig.phone("127.0.0.2")
    carol.take(rig.ng("offer", sdp=alice.sdp()))
    assert carol.reaches(alice) and not alice.reaches(bob)


def test_deleted_calls_give_up_their_ports_to_new_ones(start):
    rig = start(*CONTROL, "--ports", "19000-19019")
    for number in range(20):
        assert talk(*rig.call(call_id=str(number)))
        rig.ng("delete", call_id=str(number))


@pytest.mark.parametrize("host", [LOOPBACK, "127.0.0.2"])
def test_the_fork_that_goes_on_talking_has_the_call_until_a_reinvite_settles_it(rig, host):
    alice, winner = rig.call()
    cancelled = rig.phone(host)
    cancelled.to = winner.to
    rig.ng("answer", "a", "c", sdp=cancelled.sdp())
    assert talk(alice, cancelled)
    rig.wait(0.6)
    assert talk(winner, alice) and not cancelled.reaches(alice)
    rig.ng("offer", "b", "a", sdp=winner.sdp())
    rig.ng("answer", "b", "a", sdp=alice.sdp())
    rig.wait(20)
    assert not cancelled.reaches(alice)
    rig.ng("delete", "a", "b")
    assert len(rig.records) == 1


def test_a_full_or_draining_proxy_sends_the_sip_proxy_to_its_next_node(start):
    rig = start(*CONTROL, "--max-calls", 1)
    phones, offer = rig.call(), {"call_id": "second", "sdp": describe(LOOPBACK, 9)}
    assert rig.ng("offer", **offer)["error-reason"] == "Parallel session limit reached"
    assert "--max-calls" in rig.ng("offer", **offer, supports=["load limit"])["message"]
    rig.calls.draining = True
    assert talk(*rig.call(phones=phones))
    rig.ng("delete")
    assert rig.ng("offer", **offer, supports=["load limit"])["result"] == "load limit"
    assert rig.ng("ping")["result"] == "pong" and rig.calls.report()["calls_refused"] == 3


def test_ports_that_run_out_are_all_given_back(start):
    taken = free_pair(LOOPBACK)
    with taken.rtp, taken.rtcp:
        rig = start(*CONTROL, "--ports", f"{taken.port}-{taken.port + 3}")
        before = len(os.listdir("/proc/self/fd"))
        assert rig.ng("offer", sdp=describe(LOOPBACK, 9))["error-reason"] == "Ran out of ports"
        assert len(os.listdir("/proc/self/fd")) == before and len(rig.calls) == 0


def test_calls_in_churn_leave_nothing_behind(start, monkeypatch):
    monkeypatch.setattr(ledger, "KEPT_RECORDS", 10)
    monkeypatch.setattr(control_port, "_KEPT_REPLIES_BYTES", 10_000)
    rig = start(*CONTROL)
    phones, levels = (rig.phone(), rig.phone()), []
    for batch in range(2):
        for number in range(200):
            alice, bob = rig.call(phones=phones, call_id=f"{batch}-{number}")
            assert talk(alice, bob)
            rig.ng("delete", call_id=f"{batch}-{number}") if number % 2 else rig.wait(61)
        rig.wait(31)
        for remembered in (rig.records, alice.sources, bob.sources):
            remembered.clear()
        gc.collect()
        levels.append((len(os.listdir("/proc/self/fd")), sys.getallocatedblocks()))
    assert levels[1][0] == levels[0][0] and levels[1][1] - levels[0][1] < 150
    assert rig.calls.report()["calls_ended"] == 400


def test_bencoding_keeps_every_byte():
    message = {"z": [1, -2, {"": "\udcff\0é"}], "a": {}}
    assert ng.serialise(b"7", message) == b"7 d1:zli1ei-2ed0:4:\xff\0\xc3\xa9ee1:adee"
    assert ng.parse(ng.serialise(b"7", message)[2:]) == message


def test_fuzzed_requests_each_get_a_reply(rig):
    sdp = describe(LOOPBACK, 9, more="a=rtcp:11 IN IP4 127.0.0.1\nm=video 13 RTP/AVP 96\n")
    fields = {"call-id": "c", "from-tag": "a", "to-tag": "b", "via-branch": "v", "sdp": sdp}
    fields |= {"received-from": ["IP4", LOOPBACK], "flags": ["SIP source address"], "limit": 5}
    commands = ("offer", "answer", "delete", "query", "list")
    seeds = [ng.serialise(b"", fields | {"command": command}) for command in commands]
    results = [
        ng.parse(rig.exchange(b"%d %b" % (number, data)).partition(b" ")[2])["result"]
        for number, data in enumerate(mutants([seed[1:] for seed in seeds] + [b"d" * 900], 4000))
    ]
    assert 800 < results.count("ok") < 3000


def test_requests_in_any_order_and_of_any_type_leave_no_port_open(rig):
    draw, before = random.Random(0), len(os.listdir("/proc/self/fd"))
    lines = ["m=audio 9 RTP/AVP 0", "m=audio 0 RTP/AVP 0", "m=image 9 udptl t38", "m=x 9 TCP y"]
    odd = [7, [], [[]], {"a": 1}, "", ["IP4", 5]]
    for _ in range(2500):
        host = draw.choice([LOOPBACK, "0.0.0.0", "::1", "phone.example"])
        fields = {
            "from_tag": draw.choice("aabc"),
            "to_tag": draw.choice([None, *"abc"]),
            "via_branch": draw.choice([None, "1", "2"]),
            "sdp": "\n".join([f"c=IN IP4 {host}", *draw.choices(lines, k=draw.randint(1, 3))]),
        }
        if draw.random() < 0.2:
            fields[draw.choice([*fields, "flags", "received_from", "limit"])] = draw.choice(odd)
        rig.ng(draw.choice(["offer", "answer"] * 3 + ["delete", "query", "list"]), **fields)
        rig.wait(draw.choice([0, 0, 20]))
    rig.wait(4000), rig.wait(0)
    assert len(rig.records) > 50 and len(os.listdir("/proc/self/fd")) == before
