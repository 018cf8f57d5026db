"""Real SIP calls at 10% loss, judged by the packets on the wire and by what the phones played."""

import os
import signal
import time

import numpy as np

from tests.proxy import live, sip_call
from tests.relay.rig import chord, wait_for

CODECS = ("pcmu", "g722", "opus-12k")


def speech(seconds, codec="pcmu"):
    audio = chord(seconds, sip_call.CODECS[codec][2])[:, 0]
    return {"alice": audio, "bob": audio[::-1]}


def the_pages_recipe_carries_a_repaired_call_in_each_codec(tmp_path):
    def call(codec):  # a phone that conceals nothing leaves out what it does not get
        return sip_call.call(tmp_path / codec, speech(4, codec), codec=codec, conceals=False)

    for codec, result in zip(CODECS, live.side_by_side(call, CODECS), strict=True):
        assert (result["alice"]["keys"], result["bob"]["keys"]) == ("9*0", "14#")
        [record], marks = result["call"], result["marks"]
        assert record["ended_by"] == "delete" and result["notice"] == []
        assert sip_call.worst_missing(result, marks["answered"], marks["keys"] - 0.4) < 0.016, codec
        for stream, listener in zip(record["streams"], ("bob", "alice"), strict=True):
            assert stream["codec"].lower().startswith(codec[:4])
            assert 0.07 < stream["packets_lost"] / stream["packets_received"] < 0.16
            heard, size = result[listener]["heard"], sip_call.CODECS[codec][2] // 50
            packets = heard[: len(heard) // size * size].reshape(-1, size)
            assert 195 <= np.sum(packets.std(axis=1) > 0.05) <= 202, codec


def hold_and_glare(folder, seconds, options):
    with sip_call.Setup(folder, **options) as setup:
        alice, bob = setup.phones.values()
        [proxy], kamailio = setup.proxies, setup.kamailio.child.pid
        time.sleep(1.5)
        setup.mark("held")
        alice.do("hold"), time.sleep(0.7), alice.do("resume"), time.sleep(0.7)
        # While Kamailio stands still the two re-INVITEs cross, and each phone answers 491.
        os.killpg(kamailio, signal.SIGSTOP)
        alice.do("reinvite"), bob.do("reinvite"), time.sleep(0.2)
        os.killpg(kamailio, signal.SIGCONT)
        wait_for(lambda: proxy.events("call"))
        setup.mark("refused")
        time.sleep(2)
        bob.do("reinvite"), time.sleep(2)
        return setup.finish() | {"statuses": setup.wire.statuses}


def debians_own_configuration_carries_a_call_from_behind_nat_through_hold_and_491(tmp_path):
    options = {"flow": hold_and_glare, "stock": True, "words": ["--delete-delay", 3]}
    result = sip_call.call(tmp_path, speech(9), **options)
    marks, (first, second) = result["marks"], result["call"]
    assert 491 in result["statuses"] and result["notice"] == []
    assert first["streams"][0]["from"].startswith(sip_call.NAT)
    assert first["call_id"] == second["call_id"] and second["packets_repaired"] > 10
    assert sip_call.worst_missing(result, marks["answered"] + 0.2, marks["held"] - 0.1) < 0.02
    assert sip_call.worst_missing(result, marks["refused"], marks["ended"] - 0.1) < 0.02


def test_kamailio_and_two_baresip_phones_call_through_it(tmp_path):
    checks = [
        the_pages_recipe_carries_a_repaired_call_in_each_codec,
        debians_own_configuration_carries_a_call_from_behind_nat_through_hold_and_491,
    ]
    live.side_by_side(lambda check: check(tmp_path), checks)
