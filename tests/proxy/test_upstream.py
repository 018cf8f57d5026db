"""`--upstream` beside the real rtpengine, with scripted phones. Flows run side by side."""

import base64
import json
import os
import re
import signal
import time
import traceback
import urllib.request

import numpy as np
import pytest

from plc.evaluate.coded import CODINGS, payloads_of
from plc.proxy.upstream import loss
from tests.playout.voices import case_of
from tests.proxy import live, sip_call
from tests.proxy.live import EVENTS, RTPENGINE_PORT, Call, Phone, holes
from tests.relay.rig import wait_for
from tests.support import need_libopus, need_module, need_program
from transports.impair import loss_flags

SUITE = "AES_CM_128_HMAC_SHA1_80"


class SecretPhone(Phone):
    """It speaks SDES. Its numbers wrap early, so that a lost rollover counter would show."""

    def __init__(self, **options):
        super().__init__(**{"media": "RTP/SAVP 0 101"} | options)
        self._key, self.index = os.urandom(30), 2**16 - 60
        self.more += f"a=crypto:1 {SUITE} inline:{base64.b64encode(self._key).decode()}\n"
        self.protect = self._session(self._key, "OUT").protect
        self._opened = []

    def _session(self, key, way):
        from pylibsrtp import Policy, Session

        return Session(Policy(key=key, ssrc_type=getattr(Policy, f"SSRC_ANY_{way}BOUND")))

    def take(self, reply):
        super().take(reply)
        tag, key = re.search(rf"a=crypto:(\d+) {SUITE} inline:(\S{{40}})", self.told).groups()
        self.more = self.more.replace("crypto:1 ", f"crypto:{tag} ")
        self._their_key = base64.b64decode(key)

    def listen(self, seconds):
        """All that ever came must open under the key in the SDP, and no index may come twice."""
        packets, session = super().listen(seconds), self._session(self._their_key, "IN")
        for _, data in self.heard[:]:
            session.unprotect(data)
        return packets


class Talker(Phone):
    """It loses nothing, but pauses, or presses keys with fewer packets than its audio has."""

    def __init__(self, habit):
        super().__init__()
        self._habit, self._ticks = habit, 0

    def next_packet(self):
        self._ticks += 1
        head, place = self.packet(self.index), self._ticks % 60
        if place < 45:
            return head[:4] + (160 * self._ticks).to_bytes(4) + head[8:]
        if self._habit == "keys" and place % 3 == 0:
            start = 160 * (self._ticks - place + 45)
            return b"\x80\x65" + head[2:4] + start.to_bytes(4) + head[8:12] + b"\1\x0a\0\xa0"
        return None


def is_taken(call):
    """rtpengine itself is asked."""
    tags = call.ng("query", None, port=RTPENGINE_PORT)["tags"]
    return all("nmf" in str(tags[tag]["subscribers"]) for tag in "ab")


def repaired(call, *listeners):
    wait_for(lambda: is_taken(call), 10)
    time.sleep(0.4)
    assert [holes(each.listen(1)) for each in listeners] == [0] * len(listeners)


def lossy(call, alice=None, bob=None, **fields):
    alice, bob = call.connect(alice or Phone(), bob or Phone(), **fields)
    return alice.talk(10), bob.talk(10)


def left_alone(call, alice, bob):
    time.sleep(9)
    assert list(call.ng("query", None, port=RTPENGINE_PORT)["tags"]) == ["a", "b"]
    assert alice.hears(bob) and bob.hears(alice)


def a_plain_call_is_taken_unseen_and_leaves_nothing(call):
    alice, bob = lossy(call)
    repaired(call, alice, bob)
    figures = call.ng("query", "a", "b")
    assert list(figures["tags"]) == ["a", "b"]
    assert "nmf" not in str(figures) and figures["tags"]["a"]["subscribers"][0]["tag"] == "b"
    sent = [tag["medias"][0]["streams"][0]["stats"]["packets"] for tag in figures["tags"].values()]
    assert figures["totals"]["RTP"]["packets"] == sum(sent)
    assert b"nmf" not in live.exchange(
        call.port, b"j1 " + json.dumps({"command": "query", "call-id": call.id}).encode()
    )
    assert "nmf" not in str(call.ng("delete", delete_delay=0))
    assert call.id not in call.ng("list", limit=999, port=RTPENGINE_PORT)["calls"]


def loss_that_begins_later_and_one_way(call):
    alice, bob = (each.talk() for each in call.connect(Phone(), Phone()))
    time.sleep(2)
    bob.lose_every = 15
    repaired(call, alice)


def a_hold_and_a_resume(call):
    alice, bob = lossy(call)
    repaired(call, bob)
    ports = alice.to, bob.to
    alice.more, bob.more = f"{EVENTS}a=sendonly\n", f"{EVENTS}a=recvonly\n"
    call.connect(alice, bob, ("a", "b"))
    assert bob.hears(alice) and not is_taken(call)
    alice.more = bob.more = EVENTS
    call.connect(bob, alice, ("b", "a"))
    repaired(call, alice, bob)
    assert (alice.to, bob.to) == ports


def a_refused_reinvite_and_then_a_transfer(call):
    alice, bob = lossy(call)
    repaired(call, bob)
    call.ng("offer", "a", "b", sdp=alice.sdp())
    call.ng("delete")
    assert alice.hears(bob) and bob.hears(alice)
    bob.hang_up()
    carol, _ = call.connect(Phone("192.0.2.11"), alice, ("b", "a"))
    repaired(call, alice, carol.talk(10))


def an_offer_that_comes_in_the_200(call):
    repaired(call, *lossy(call, tags=("b", "a")))


def forks(call):
    alice, bob, loser = Phone(), Phone(), Phone()
    for tag, fork in (("c", loser), ("b", bob)):
        fork.take(call.ng("offer", sdp=alice.sdp(), via_branch=tag))
    for tag, fork in (("c", loser), ("b", bob)):
        alice.take(call.ng("answer", "a", tag, sdp=fork.sdp(), via_branch=tag))
    call.ng("delete", via_branch="c", delete_delay=0)
    repaired(call, alice.talk(10), bob.talk(10))


def behind_nat_and_between_interfaces(call):
    nat = {"flags": ["SIP-source-address"], "received_from": ["IP4", "192.0.2.20"]}
    alice = Phone("192.0.2.20")
    alice.named = "192.168.7.5", 4000
    alice, bob = lossy(call, alice, answer={}, direction=["default", "inside"], **nat)
    repaired(call, alice, bob)
    assert bob.to[0] == "192.168.7.1"
    call.ng("unblock media", None)
    assert alice.hears(bob) and bob.hears(alice) and not is_taken(call)


def sdes_to_plain(call):
    """The first of her suites is refused, and must not be chosen when we ask again."""
    alice = SecretPhone(more=f"{EVENTS}a=crypto:7 {SUITE[:-2]}32 inline:{'A' * 40}\n")
    flags = {"transport_protocol": "RTP/AVP", "SDES": [f"no-{SUITE[:-2]}32"]}
    alice, bob = lossy(call, alice, answer={}, **flags)
    repaired(call, alice, bob)
    call.ng("unblock media", None)
    assert alice.hears(bob) and bob.hears(alice)


def plain_to_sdes(call):
    flags = {"transport_protocol": "RTP/SAVP"}
    alice, bob = lossy(call, None, SecretPhone(), answer={}, **flags)
    repaired(call, alice, bob)
    call.ng("unblock media", None)
    assert alice.hears(bob) and bob.hears(alice)


def opus_with_fec_before_a_transcoder(call):
    more = "a=rtpmap:111 opus/48000/2\na=rtpmap:110 telephone-event/48000\n"
    alice, bob = Phone(media="RTP/AVP 111 110 101", more=more + EVENTS), Phone()
    alice.ticks = 960
    alice.payloads = payloads_of(case_of("opus-fec", np.zeros(80, bool)), CODINGS["opus-fec"])
    codec = {"mask": ["opus"], "transcode": ["PCMU"]}
    lossy(call, alice, bob, answer={}, codec=codec)
    wait_for(lambda: is_taken(call), 10)
    time.sleep(1)
    for listener, number in ((bob, 0), (alice, 111)):
        packets = listener.listen(2)
        assert holes(packets) < 0.035 and {each[1] & 127 for each in packets} == {number}
    key = b"\5\x8a\x1e\0"
    alice.number, alice.payloads, alice.ticks = 110, [key], 0
    assert any(each[1] & 127 == 101 and each[12] == 5 for each in bob.listen(0.5))


def a_transcoder_goes_on_when_it_is_given_back(call):
    codec = {"mask": ["all"], "transcode": ["G722", "telephone-event"]}
    alice, bob = lossy(call, None, Phone(media="RTP/AVP 9 101"), answer={}, codec=codec)
    wait_for(lambda: is_taken(call), 10)
    time.sleep(0.5)
    assert holes(alice.listen(1)) == holes(bob.listen(1)) == 0
    call.ng("unblock media", None)
    for listener, number in ((alice, 0), (bob, 9)):
        assert {(each[1] & 127, len(each)) for each in listener.listen(0.5)} == {(number, 172)}


def two_sdes_phones_share_their_keys(call):
    alice, bob = lossy(call, SecretPhone(), SecretPhone(), DTLS="off")
    assert base64.b64encode(alice._key).decode() in bob.told
    left_alone(call, alice, bob)
    assert holes(bob.listen(1)) > 0.05


def video(call):
    alice, bob = (Phone(more=f"m=video {port} RTP/AVP 34\n") for port in (5000, 5002))
    left_alone(call, *lossy(call, alice, bob))


def recording(call):
    phones = lossy(call)
    call.ng("start recording", None)
    left_alone(call, *phones)


def an_offer_that_went_round_us(call):
    alice, bob = (each.talk() for each in call.connect(Phone(), Phone()))
    time.sleep(1.2)
    call.port = RTPENGINE_PORT
    call.connect(alice, bob, ("a", "b"))
    alice.lose_every = 10
    left_alone(call, alice, bob)


def a_clean_call(call):
    left_alone(call, *(each.talk() for each in call.connect(Phone(), Phone())))


def pauses_and_key_presses(call):
    left_alone(call, *(each.talk() for each in call.connect(Talker("pauses"), Talker("keys"))))


def any_command_and_its_reply_pass_unchanged(call):
    commands = (b"d7:command4:pinge", b"d7:command5:dancee", b'{"command":"ping"}', b"nonsense")
    for number, body in enumerate(commands):
        replies = [
            live.exchange(port, b"%d-%d %b" % (port, number, body))
            for port in (call.port, RTPENGINE_PORT)
        ]
        assert replies[0][4:] == replies[1][4:]
    large = Phone(more="a=x:" + "y" * 30_000 + "\n")
    assert "y" * 30_000 in call.ng("offer", sdp=large.sdp())["sdp"]
    large.named = "127.0.0.1", call.port
    assert "control port" in call.ng("offer", sdp=large.sdp())["error-reason"]


FLOWS = [
    a_plain_call_is_taken_unseen_and_leaves_nothing,
    loss_that_begins_later_and_one_way,
    a_hold_and_a_resume,
    a_refused_reinvite_and_then_a_transfer,
    an_offer_that_comes_in_the_200,
    forks,
    behind_nat_and_between_interfaces,
    sdes_to_plain,
    plain_to_sdes,
    opus_with_fec_before_a_transcoder,
    a_transcoder_goes_on_when_it_is_given_back,
    two_sdes_phones_share_their_keys,
    video,
    recording,
    an_offer_that_went_round_us,
    a_clean_call,
    pauses_and_key_presses,
    any_command_and_its_reply_pass_unchanged,
]


def fetch(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()


def run_flows(folder):
    def failure(flow):
        try:
            flow(Call())
        except Exception:
            return traceback.format_exc()

    with (
        live.start_rtpengine(folder, "--interface=inside/192.168.7.1"),
        live.start_plc(folder, "--metrics", 0, upstream=True) as proxy,
    ):
        failures = [each for each in live.side_by_side(failure, FLOWS) if each]
        metrics = fetch(proxy.started["metrics"])
        proxy.stop()
        return failures, metrics, proxy.events("call"), proxy.events("summary")[0]


def stopped_killed_and_starved(folder):
    def start():
        return live.start_plc(folder, "--repair-above", 0, upstream=True)

    def alone(call):
        tags = call.ng("query", None, port=RTPENGINE_PORT)["tags"]
        return [each["tag"] for each in tags["a"]["subscribers"]] == ["b"]

    with live.start_rtpengine(folder) as rtpengine:
        with start() as proxy:
            call, moved = Call(), Call()
            alice, bob = lossy(call, SecretPhone(), answer={}, transport_protocol="RTP/AVP")
            dave, replaced = lossy(moved)
            repaired(call, alice, bob), wait_for(lambda: is_taken(moved))
            assert [oct(path.stat().st_mode)[-3:] for path in folder.rglob("*.call")] == ["600"] * 2
        # The SIP proxy falls back to rtpengine itself, and the restart must not undo that.
        moved.port = RTPENGINE_PORT
        replaced.hang_up()
        _, carol = moved.connect(dave, Phone("192.0.2.11"), ("a", "b"))
        assert not bob.hears(alice, 0.1)
        killed_s = time.monotonic()
        with start() as proxy:
            time.sleep(0.1)
            for phone in (alice, bob):
                assert any(0 < time_s - killed_s < 3 for time_s, _ in phone.heard[:])
            repaired(call, alice, bob)
            carol.next_packet = lambda: None  # so that rtpengine has only her SDP to go by
            assert carol.talk().hears(dave) and not is_taken(moved)

            rtpengine.child.send_signal(signal.SIGSTOP)
            started_s = time.monotonic()
            assert "does not reply" in Call().ng("ping")["error-reason"]
            assert time.monotonic() - started_s < 1
            rtpengine.child.send_signal(signal.SIGCONT)

            started_s, heard = time.monotonic(), len(bob.heard)
            proxy.stop(signal.SIGTERM)
            assert time.monotonic() - started_s < 2 and alone(call) and alice.hears(bob)
            assert max(np.diff([time_s for time_s, _ in bob.heard[heard:]])) < 0.2
            assert not list(folder.rglob("*.call"))
        with start() as proxy:
            call = Call()
            alice, bob = lossy(call)
            wait_for(lambda: is_taken(call), 10)
            for _ in range(25):
                proxy.child.send_signal(signal.SIGSTOP), time.sleep(0.06)
                proxy.child.send_signal(signal.SIGCONT), time.sleep(0.01)
            assert alone(call) and bob.hears(alice)
            assert [each["ended_by"] for each in proxy.events("call")] == ["cpu"]


def walled_off(folder):
    """rtpengine is behind 1:1 NAT, and then a firewall comes between it and us."""
    with (
        live.start_rtpengine(folder, host=f"{live.HOST}!198.51.100.1"),
        live.start_plc(folder, "--repair-above", 0, upstream=True) as proxy,
    ):
        call, direct = Call(), {"media_address": live.HOST}
        repaired(call, *lossy(call, **direct))
        call.ng("delete")
        sip_call.nft(
            "wall",
            "filter hook input priority 0",
            ["udp dport 30000-39999 udp sport 40000-49999 ip daddr 192.0.2.1 drop"],
        )
        for _ in range(2):
            _, bob = lossy(Call(), **direct)
            time.sleep(2.5)
            assert max(np.diff([time_s for time_s, _ in bob.heard])) < 1.5 and bob.listen(0.2)
        assert [each["ended_by"] for each in proxy.events("call")] == ["delete", "unreachable"]


def test_calls_are_taken_or_left_alone_and_none_is_the_worse_for_our_trouble(tmp_path):
    need_program("rtpengine"), need_program("nft"), need_module("pylibsrtp"), need_libopus()
    jobs = [run_flows, stopped_killed_and_starved, walled_off]
    results = live.side_by_side(lambda job: live.isolated(job, tmp_path / job.__name__), jobs)
    failures, metrics, records, summary = results[0]
    assert not failures, "\n".join(failures)
    assert summary["left_alone"].pop("command", 0) <= 4  # those that were sent `unblock media`
    assert summary["left_alone"] == {"keys": 1, "video": 1, "recording": 1}
    assert (
        'plc_left_alone_total{reason="keys"} 1\n' in metrics and "failed" not in summary["dropped"]
    )
    assert len(records) == 13 and all(each["packets_repaired"] for each in records)
    assert {each["ended_by"] for each in records} == {"delete", "signalling", "stop"}


def counts_of(arrivals_s, every_s=0.1, in_kernel=False):
    times_s = np.arange(0.013, 6, every_s)
    came = np.searchsorted(np.sort(arrivals_s), np.floor(times_s) if in_kernel else times_s)
    return [loss.Count(t, n, 172 * n, {}, in_kernel) for t, n in zip(times_s, came, strict=True)]


@pytest.mark.parametrize("in_kernel", [False, True])
@pytest.mark.parametrize("packet_s", [0.01, 0.02, 0.03, 0.04])
def test_counts_alone_show_loss_and_not_jitter_whatever_the_packet_length(packet_s, in_kernel):
    sent_s = np.arange(-1, 7, packet_s)
    arrivals_s = sent_s + np.random.default_rng(0).uniform(0, 0.015, len(sent_s))
    clean = loss.by_steady_rate(counts_of(arrivals_s, in_kernel=in_kernel), 50)
    assert clean.lost < clean.doubt + 1.5
    kept = arrivals_s[~loss_flags(len(sent_s), 0.1, seed=1)]
    lossy = loss.by_steady_rate(counts_of(kept, in_kernel=in_kernel), 1 / packet_s)
    assert 0.05 < lossy.lost / lossy.expected < 0.15


def test_a_restart_of_the_numbers_is_no_loss():
    numbers = [(0, 65_500), (90, 64), (190, 30_000), (290, 30_100)]
    counts = [loss.Count(2 * k, each[0], 0, {7: each}, False) for k, each in enumerate(numbers)]
    assert loss.by_numbers(counts)[:2] == (10, 200)
