"""The page of `plc calls --out` in a real browser, with no network."""

from pathlib import Path

import pytest

from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, calls, rtp, sdp, setup, voice
from tests.demo.test_page import browser, visit  # noqa: F401 (fixtures)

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
    page = visit(Path("out/index.html").resolve())

    assert page.title() == "Calls in <b>{{count}}.pcap"
    assert page.locator("#call-1 h2").text_content() == f"Call 1 {TEXT}"
    assert page.locator("main").text_content().count(TEXT) == 4
    assert page.locator("img, b").count() == 0
    assert page.locator("nav .bad").all_inner_texts() == ["2.0%"]
    assert page.locator("#call-2 audio").count() == 0
    assert "G729" in page.locator("#call-2").inner_text()

    losses, jitters = (page.locator(f"#call-1 path.{kind}") for kind in ("loss", "jitter"))
    start, stop, height = losses.first.evaluate(BOX)
    assert 0.7 < start <= 0.76 and 0.78 <= stop < 0.85 and height > 50
    assert losses.last.evaluate(BOX)[2] == jitters.first.evaluate(BOX)[2] == 0
    assert jitters.last.evaluate(BOX)[2] == pytest.approx(100 * 18 / 20, abs=2)

    chart = page.locator("#call-1 svg").first
    chart.click(position={"x": chart.bounding_box()["width"] / 2, "y": 20})
    page.wait_for_function("document.querySelector('audio').currentTime > 5.1")
    played = "player => [player.duration, player.played.start(0)]"
    assert page.locator("#call-1 audio").evaluate(played) == pytest.approx([10, 5], abs=0.05)
    assert 49 < float(chart.locator(".playhead").get_attribute("x1").rstrip("%")) <= 101
    page.locator("#call-3 svg").click()
    page.wait_for_function("document.querySelector('audio').paused")

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
