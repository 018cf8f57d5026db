"""The page of `plc calls --out` in a real browser, with no network."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, calls, rtp, sdp, setup, voice
from tests.demo.conftest import browser, visit  # noqa: F401 (fixtures)

TEXT = "<img src=x onerror=alert(1)>\"'</script>{{calls}}&amp;#?%41"
BOX = """shape => {
  const box = shape.getBBox(), width = shape.ownerSVGElement.viewBox.baseVal.width;
  return [box.x / width, (box.x + box.width) / width, box.height];
}"""


def test_the_page_shows_loss_and_jitter_in_time_and_plays(visit):  # noqa: F811
    payloads = voice(10)[0]
    lossy = rtp(payloads)
    del lossy[380:390]
    uneven = [
        (at + 0.018 * (k % 2) * (100 < k < 200), p)
        for k, (at, p) in enumerate(rtp(payloads, BOB, ALICE))
    ]
    packets = setup(TEXT, sdp(ALICE), sdp(BOB), caller=f"{TEXT}<sip:a>") + lossy + uneven
    packets += rtp([bytes(20)] * 50, CAROL, (BOB[0], 7000), 1, kind=18)
    packets += rtp(payloads, (CAROL[0], 6002), (BOB[0], 7002), 2) + setup(f"2{TEXT}", "", "")
    calls(tap.write(packets, path="<b>{{count}}.pcap"), "--out", "out")
    page = visit(Path("out/index.html").resolve(), with_folder=True)

    assert page.title() == "Calls in <b>{{count}}.pcap"
    assert page.locator("#call-1 h2").text_content() == f"Call 1 {TEXT}"
    assert page.locator("main").text_content().count(TEXT) == 5
    assert page.locator("img, b").count() == 0
    assert page.locator("#call-2 audio").count() == 0
    assert "G729" in page.locator("#call-2").inner_text()

    losses, jitters = (page.locator(f"#call-1 path.{kind}") for kind in ("loss", "jitter"))
    start, stop, height = losses.first.evaluate(BOX)
    assert 0.7 < start <= 0.76 and 0.78 <= stop < 0.85 and height > 50
    assert losses.last.evaluate(BOX)[2] == jitters.first.evaluate(BOX)[2] == 0
    assert jitters.last.evaluate(BOX)[2] == pytest.approx(100 * 18 / 20, abs=2)

    chart = page.locator("#call-1 svg").first
    chart.click(position={"x": chart.bounding_box()["width"] / 2 + 2, "y": 20})
    page.wait_for_function("document.querySelector('audio').currentTime > 5.1")
    played = "player => [player.duration, player.played.start(0)]"
    assert page.locator("#call-1 audio").evaluate(played) == pytest.approx([10, 5], abs=0.05)
    assert 49 < float(chart.locator(".playhead").get_attribute("x1").rstrip("%")) <= 101
    page.locator("#call-3 svg").click()
    page.wait_for_function("document.querySelector('audio').paused")

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def opened(visit, packets, width=1200):  # noqa: F811
    calls(tap.write(packets), "--out", "out")
    return visit(Path("out/index.html").resolve(), width, with_folder=True)


def started_s(page):
    page.wait_for_function("document.querySelector('audio').played.length")
    return page.locator("audio").first.evaluate("player => player.played.start(0)")


CLOCKS = {
    "arrivals fall behind": lambda: [(1.04 * at, p) for at, p in rtp(MARKED)],
    "arrivals run ahead": lambda: [(0.7 * at, p) for at, p in rtp(MARKED)],
    "no arrival times": lambda: [(0, p) for _, p in rtp(MARKED)],
    "a stall": lambda: [(max(at, 9) if at > 3 else at, p) for at, p in rtp(MARKED)],
    "a hold with stopped timestamps": lambda: [(at + 4 * (at > 3), p) for at, p in rtp(MARKED)],
    "timestamps run fast": lambda: rtp(MARKED, ticks=163),
    "numbers wrap": lambda: rtp(MARKED, first=2**16 - 200),
}
# Silence, with a loud packet a second before the loss that the test makes.
MARKED = [b"\x80" * 160 if k == 350 else b"\xff" * 160 for k in range(500)]


@pytest.mark.parametrize("clocks", CLOCKS)
def test_a_click_on_a_loss_plays_from_just_before_it(visit, clocks):  # noqa: F811
    packets = CLOCKS[clocks]()
    del packets[400:405]
    page = opened(visit, packets)
    audio, rate = soundfile.read("out/call-001.wav")
    loss_s = np.argmax(np.abs(audio) > 0.9) / rate + 1
    assert float(page.locator("section").get_attribute("data-seconds")) == pytest.approx(
        len(audio) / rate, abs=0.03
    )
    bar = page.locator("path.loss").bounding_box()
    page.mouse.click(bar["x"] + 5, bar["y"] + bar["height"] / 2)
    assert started_s(page) == pytest.approx(loss_s - 0.3, abs=0.03)


def test_a_loss_beside_a_hold_is_small_and_the_keyboard_reaches_it(visit):  # noqa: F811
    packets = [(at + 6 * (k > 110), p) for k, (at, p) in enumerate(rtp(voice(6)[0]))]
    del packets[110]
    page = opened(visit, packets)
    start, stop, height = page.locator("path.loss").evaluate(BOX)
    assert start <= 2.2 / 12 < stop < 2.6 / 12 and height == pytest.approx(40, abs=3)
    page.locator("svg").focus()
    for _ in range(4):
        page.keyboard.press("ArrowRight")
    assert page.locator("output").inner_text().startswith("0:02.2 · 1 lost (4.0%) · jitter 0.0")
    page.keyboard.press("Enter")
    assert started_s(page) == pytest.approx(1.9, abs=0.02)
    page.locator("svg").hover()
    assert page.locator("output").inner_text().endswith("· none lost")


def test_the_list_puts_the_worst_first_and_flags_what_is_not_heard(visit):  # noqa: F811
    packets, payloads = [], voice(4)[0]
    for k, lost in enumerate((1, 30, 0, 5)):
        a, b = (ALICE[0], 4000 + 2 * k), (BOB[0], 5000 + 2 * k)
        out = rtp(payloads, a, b, k + 1)
        del out[50 : 50 + lost]
        packets += setup(f"id{k}", sdp(a), sdp(b), k + 1, caller=f"<sip:{9 - k}@a>") + out
        packets += rtp(payloads[: 5 if k == 2 else 100], b, a, k + 1, ssrc=2)
    noise = [np.random.default_rng(k).bytes(170) for k in range(100)]  # as SRTP, with its tag
    page = opened(visit, packets + rtp(noise, b, a, 6, ssrc=2, first=100), width=360)

    def column(number):
        return page.locator(f"nav td:nth-child({number})").all_inner_texts()

    assert column(2) == ["15.0%", "2.5%", "0.5%", "0.0%"]
    assert column(3) == ["", "100 packets not decoded", "", "one-way audio"]
    assert column(5) == ["<sip:bob@b.example>"] * 4
    grades = page.locator("[class^=grade]")
    colours = grades.evaluate_all("all => all.map(each => getComputedStyle(each).backgroundColor)")
    assert len(set(colours)) == 4
    for figure in (grades.first, page.locator("#call-2 td", has_text="30 (15.0%)")):
        box = figure.bounding_box()
        assert 0 < box["x"] < box["x"] + box["width"] < 360
    for order in ("6789", "9876"):
        page.get_by_role("button", name="From").click()
        assert column(4) == [f"<sip:{digit}@a>" for digit in order]
    plain, encrypted = (each.evaluate(BOX) for each in page.locator("#call-4 path.undecoded").all())
    assert plain[2] == 0 and encrypted == pytest.approx([0.5, 1, 100], abs=0.07)
    assert page.locator("#missing").is_hidden()


def test_a_page_without_its_recordings_says_so(browser):  # noqa: F811
    calls(tap.write(rtp(voice(1)[0])), "--out", "out")
    Path("out/call-001.wav").unlink()
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto(Path("out/index.html").resolve().as_uri())
        page.locator("#missing").wait_for()
        assert "call-001.wav is missing" in page.locator("#call-1").inner_text()


def test_another_captures_recordings_are_named_but_not_on_the_page(capfd):
    for name in ("first", "first", "second"):
        packets = setup(name, sdp(ALICE), sdp(BOB)) + rtp(voice(1)[0])
        calls(tap.write(packets), "--out", "out")
        said = capfd.readouterr().err
        assert ("before you send the folder: call-001-first.wav" in said) == (name == "second")
    assert (
        "call-001-first" not in Path("out/index.html").read_text() + Path("calls.json").read_text()
    )


def test_a_call_id_cannot_steer_the_terminal_from_an_error(capfd):
    path = tap.write(setup("a\x1b[2J\x07", sdp(ALICE), sdp(BOB)), path="b\x1b[2J.pcap")
    assert main(["calls", path]) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert line.isprintable() and "b?[2J.pcap" in line and line.endswith("a?[2J?")


@pytest.mark.parametrize(
    ("back", "is_one_way"),
    [(((BOB[0], 5002), ALICE), False), ((BOB, ALICE), False), (((BOB[0], 5002), CAROL), True)],
    ids=["from another port", "symmetric", "passed on"],
)
def test_one_way_audio_is_told_by_where_the_streams_go(back, is_one_way):
    payloads = voice(1)[0]
    packets = setup("one", sdp(ALICE), sdp(BOB)) + rtp(payloads) + rtp(payloads, *back, ssrc=2)
    calls(tap.write(packets), "--out", "out")
    assert ("one-way audio" in Path("out/index.html").read_text()) == is_one_way
