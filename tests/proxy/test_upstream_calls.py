"""`--upstream` with the real programs: Kamailio, rtpengine, baresip and Chromium."""

import time

from tests.proxy import browser, live, sip_call
from tests.proxy.live import Call, Phone, holes
from tests.proxy.test_kamailio import speech
from tests.proxy.test_upstream import is_taken
from tests.relay.rig import chord, wait_for
from tests.support import need_module, need_program


def taken_and_killed(folder, seconds, options):
    with sip_call.Setup(folder, **options) as setup:
        time.sleep(seconds)
        setup.mark("killed")
        setup.proxies[0].child.kill()
        setup.proxies[0].child.wait()
        setup.start_proxy()
        time.sleep(max(setup.marks["killed"] + 4 - time.time(), 0))
        return setup.finish()


def taken_and_stopped(folder, seconds, options):
    """The call goes on, and for a new one Kamailio falls back to rtpengine itself."""
    with sip_call.Setup(folder, **options) as setup:
        time.sleep(seconds)
        setup.mark("stopped")
        setup.proxies[0].stop(15)
        setup.proxies.clear()
        time.sleep(1)
        setup.mark("again")
        setup.phones["alice"].do("dial", setup.phones["bob"].uri)
        wait_for(lambda: len(Call(live.RTPENGINE_PORT).ng("list")["calls"]) == 2, 15)
        return setup.finish()


CALLS = {
    "plain": {"flow": taken_and_stopped},
    "sdes": {"sdes": True, "flow": taken_and_killed},
    "clean": {"loss": 0},
}


def test_kamailios_lossy_calls_are_taken_and_outlive_us(tmp_path):
    def call(name):
        return sip_call.call(tmp_path / name, speech(10), engine="upstream", **CALLS[name])

    plain, sdes, clean = live.side_by_side(call, CALLS)
    for result, end in ((plain, "stopped"), (sdes, "killed")):
        start_s, stop_s = result["marks"]["answered"], result["marks"][end]
        assert sip_call.worst_missing(result, start_s, start_s + 2) > 0.03
        assert sip_call.worst_missing(result, stop_s - 2, stop_s - 0.1) < 0.02
    assert sip_call.worst_missing(plain, plain["marks"]["stopped"], plain["marks"]["again"]) < 0.25
    assert sip_call.worst_missing(sdes, sdes["marks"]["killed"] + 3, sdes["marks"]["ended"]) < 0.25
    assert (clean["alice"]["keys"], clean["bob"]["keys"]) == ("9*0", "14#")
    assert clean["call"] == [] and clean["summary"][0]["totals"]["packets_received"] == 0


def browser_calls(folder):
    with (
        live.start_rtpengine(folder),
        live.start_plc(folder, upstream=True) as proxy,
        browser.open_page(folder) as page,
    ):
        calls = []
        for codec, flags in (("PCMU", {}), ("opus", {"mask": ["opus"], "transcode": ["PCMU"]})):
            call, caller, phone = Call(), browser.Browser(page, codec), Phone()
            phone.media, phone.more = "RTP/AVP 0 126", "a=rtpmap:126 telephone-event/8000\n"
            call.connect(caller, phone, answer=browser.TO_BROWSER, codec=flags, **browser.TO_PHONE)
            if codec == "opus":
                caller.keep_to_silk()
            caller.say(chord(1, browser.RATE)[:, 0])
            calls.append((call, caller, phone.talk()))
        between = Call()  # their feedback shares the port, and hides the loss in its counts
        pair = [browser.Browser(page, "opus", fec=False) for _ in "ab"]
        between.connect(*pair, answer=browser.TO_BROWSER, SDES="off", **browser.TO_BROWSER)
        callers = [pair[0], *(caller for _, caller, _ in calls)]
        sip_call.lose_packets(0.1, 0, [f"udp dport {caller.to[1]}" for caller in callers])

        def hearing():
            """The share of a second's packets that each browser has played."""
            time.sleep(0.3)
            before = [caller.inbound() for _, caller, _ in calls]
            time.sleep(1)
            for first, (_, caller, _) in zip(before, calls, strict=True):
                last = caller.inbound()
                made, played = (
                    last[n] - first[n] for n in ("concealedSamples", "totalSamplesReceived")
                )
                yield 1 - made / played

        wait_for(lambda: all(is_taken(call) for call, _, _ in calls) and is_taken(between), 10)
        result = {"taken": list(hearing()), "holes": holes(calls[0][2].listen(1.5))}
        proxy.stop(15)
        # A browser's figures do not go back to a transcoder's old SSRC, so only PCMU's count.
        result["back"] = next(hearing())
        records = {each["call_id"]: each for each in proxy.events("call")}  # they end in any order
        return result | {
            "ended_by": [each["ended_by"] for each in records.values()],
            "to_phones": [records[call.id] for call, _, _ in calls],
            "after": [holes(phone.listen(0.5)) for _, _, phone in calls],
        }


def test_a_browsers_call_is_repaired_and_given_back(tmp_path):
    for program in ("rtpengine", "chromium", "nft"):
        need_program(program)
    need_module("playwright")
    result = live.isolated(browser_calls, tmp_path)
    assert min(*result["taken"], result["back"]) > 0.7 and max(result["after"]) < 0.4
    assert result["holes"] < 0.02 and result["ended_by"] == ["stop"] * 3
    for record in result["to_phones"]:
        assert record["packets_repaired"] > 5, record
