"""`plc demo --web` as a process, with a real browser and a plain HTTP client."""

import http.client
import json
import re
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

import plc
from plc.evaluate.metrics import snr_db
from tests.evaluate.cases import vowel
from tests.support import PLC

RATE, NAME = 16_000, "<img src=x> {{data}} é.wav"
CASE = vowel(packets=200, lost=range(10, 200, 25))
CONTROLS = {"loss": 0, "burst": 1, "jitter_ms": 0, "delay_ms": 40, "packet_ms": 20}
CONTROLS |= {"iterations": 2, "blend": True, "seconds": 0.06}
# An audio clock that the test moves, so that a busy machine changes no sample.
OFFLINE_CLOCK = """
  window.AudioContext = function ({ sampleRate }) {
    window.offline = new OfflineAudioContext(1, 3 * sampleRate, sampleRate);
    window.proceed = offline.resume.bind(offline);
    offline.resume = offline.close = async () => {};
    return offline;
  };
  window.runUntil = async (seconds) => {
    while (offline.currentTime < seconds) {
      while (stream.hungry || unanswered) await new Promise((done) => setTimeout(done, 5));
      const stopped = offline.suspend(offline.currentTime + 0.04);
      if (window.rendered) proceed();
      else window.rendered = offline.startRendering();
      await stopped;
    }
  };
  window.finish = async () => {
    proceed();
    return Array.from((await rendered).getChannelData(0));
  };
"""
# Few frames a second, as software drawing would take most of a test's time.
FEW_FRAMES = "requestAnimationFrame = (draw) => setTimeout(() => draw(performance.now()), 300);"
START = round(0.16 * RATE)  # the silence before the first packet


@contextmanager
def lab_process(*words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*PLC, "demo", "--web", *map(str, words)], **pipes) as process:
        try:
            yield process, re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.kill()


def ask(url, path, body=b"", method="POST", **headers):
    connection = http.client.HTTPConnection(url.split("/")[2], timeout=60)
    headers = {"Origin": url.rstrip("/")} | headers
    connection.request(method, path, body, {name: each for name, each in headers.items() if each})
    return connection.getresponse()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    soundfile.write(folder / NAME, CASE.clean, RATE)
    np.savetxt(folder / "lost.txt", CASE.lost)
    return folder


@pytest.fixture(scope="module")
def served(folder):
    """The lab's address, and a tab that keeps it open."""
    with (
        lab_process(folder / NAME, "--trace", folder / "lost.txt") as (_, url),
        ask(url, "/stay") as staying,
    ):
        yield url, staying.headers["tab"]


@pytest.fixture
def lab(visit, served):
    def open_lab(width=1200, first_script=""):
        page = visit(served[0], width, FEW_FRAMES + first_script)
        page.wait_for_selector("body[data-ready]")
        return page

    return open_lab


def start_offline(lab):
    page = lab(first_script=OFFLINE_CLOCK)
    page.keyboard.press("Space")
    page.wait_for_function("() => stream.playing")
    return page


def test_what_is_heard_is_the_engines_audio_and_a_switch_keeps_its_place(lab, folder):
    page = start_offline(lab)
    for seconds, key in ((1, "2"), (2, "1"), (2.8, "1")):
        page.evaluate("runUntil", seconds)
        page.keyboard.press(key)
    heard = np.array(page.evaluate("finish()"))[START:]
    clean = soundfile.read(folder / NAME, dtype="float32")[0]
    options = {"packet_size": 320, "lookahead_ms": 40, "settings": plc.Settings(iterations=2)}
    ours = plc.conceal(clean, RATE, CASE.lost, **options)
    for start_s, expected in enumerate((ours, clean * ~CASE.missing(), clean)):
        part = slice(start_s * RATE + 1000 * bool(start_s), start_s * RATE + 13_000)
        assert CASE.missing()[part].any()
        np.testing.assert_allclose(heard[part], expected[part], atol=1e-4)


def test_a_change_and_a_dropped_burst_are_heard_within_half_a_second(lab):
    page = start_offline(lab)
    page.keyboard.press("2")
    page.fill("#loss", "0")
    page.evaluate("runUntil", 1)
    page.keyboard.press("b")
    page.evaluate("runUntil", 2)
    page.fill("#delay_ms", "0")
    page.fill("#jitter_ms", "120")
    page.evaluate("runUntil", 2.8)
    heard = np.array(page.evaluate("finish()"))
    silent = ~heard.reshape(-1, 320).any(axis=1)
    dropped = 25 + np.flatnonzero(silent[25:100])
    assert 50 <= dropped[0] < 75 and np.diff(dropped).tolist() == [1] * 3
    assert silent[125:140].all()
    page.wait_for_selector("#figures:has-text('late')")
    assert "too late" in page.inner_text("#advice")


def test_a_gap_shows_each_iteration_and_its_figures_are_right(lab, folder):
    page = lab()
    clean = soundfile.read(folder / NAME, dtype="float32")[0]
    sent, lost = np.tile(clean, 2)[: 250 * 320], np.tile(CASE.lost, 2)[:250]
    options = {"packet_size": 320, "lookahead_ms": 40, "settings": plc.Settings(iterations=2)}
    ours, missing = plc.conceal(sent, RATE, lost, **options), np.repeat(lost, 320)
    shown = float(page.inner_text("#snr-figure").split()[0])
    assert shown == pytest.approx(snr_db(sent[missing], ours[missing]), abs=0.15)
    level_db = 20 * np.log10(np.linalg.norm(ours[missing]) / np.linalg.norm(sent[missing]))
    assert float(page.inner_text("#level-figure").split()[0]) == pytest.approx(level_db, abs=0.1)
    assert page.inner_text("#loss-figure") == "4.0%"
    width = page.locator("#tracks").bounding_box()["width"]
    page.click("#tracks", position={"x": 0.34 * width, "y": 30})
    assert page.inner_text("#gap-title").endswith("20 ms lost at 1.70 s")
    page.keyboard.press("ArrowLeft")
    assert page.inner_text("#gap-title").endswith("at 1.20 s")
    steps = page.locator("#steps b")
    titles = ["Truth", "First guess", "AM 1", "AM 2", "Posterior", "Played"]
    assert steps.all_inner_texts() == titles
    assert "two standard deviations" in page.inner_text("#story")
    page.click("#steps button:has-text('AM 2')")
    assert "Wiener" in page.inner_text("#story")
    assert float(page.inner_text("#gap-score").split()[1]) > 15

    page.focus("#iterations")
    for key in ("ArrowRight", "ArrowRight", "Space"):
        page.keyboard.press(key)
    page.wait_for_selector("#steps b:text('AM 4')")
    page.fill("#delay_ms", "0")
    page.wait_for_selector("#steps b:text('AM 2')", state="detached")
    assert "feed on its own guess" in page.inner_text("#story")


def test_a_file_of_ones_own_plays_and_a_bad_one_leaves_it_playing(lab, tmp_path):
    stereo = vowel(44_100, 882, channels=2).clean
    soundfile.write(tmp_path / "mine.flac", stereo, 44_100)
    (tmp_path / "notes.wav").write_text("no audio")
    page = lab()
    page.set_input_files("#chooser", tmp_path / "mine.flac")
    page.wait_for_function("() => stream.rate === 44100 && stream.heard > 4000")
    right = page.evaluate("Array.from(stream.tape.between(0, 4000).tracks[OURS][1])")
    np.testing.assert_allclose(right, stereo[:4000, 1], atol=1e-4)
    page.set_input_files("#chooser", tmp_path / "notes.wav")
    page.wait_for_selector("#notice:has-text('The file')")
    page.wait_for_function("end => stream.tape.end > end", arg=page.evaluate("stream.tape.end"))
    assert page.inner_text("#name") == "mine.flac"


def test_the_microphone_comes_back_with_its_gaps_filled(lab):
    page = lab()
    page.click("#microphone")
    page.wait_for_function("() => stream.microphone && stream.tape.end > 48000")
    tracks = "stream.tape.between(24000, 48000).tracks.map(([samples]) => Array.from(samples))"
    clean, silence, _, ours = np.array(page.evaluate(tracks))
    assert np.argmax(np.abs(np.fft.rfft(ours))) * 2 == pytest.approx(440, abs=10)
    gap = slice(35 * 960 - 24_000, 36 * 960 - 24_000)
    assert not silence[gap].any() and ours[gap].any()
    np.testing.assert_array_equal(ours[: gap.start], clean[: gap.start])
    page.click("#clip")
    page.wait_for_function("() => !stream.microphone")


def test_a_long_run_keeps_only_its_last_seconds_and_the_gap_that_was_picked(lab):
    page = lab()
    page.keyboard.press("ArrowLeft")
    picked = page.inner_text("#gap-title"), page.inner_text("#gap-score")
    page.evaluate("async () => { for (let n = 0; n < 7; n++) await stream.advance(controls, 5); }")
    page.keyboard.press("4")
    assert (page.inner_text("#gap-title"), page.inner_text("#gap-score")) == picked
    assert page.evaluate("stream.tape.end") == 40 * RATE
    assert page.evaluate("stream.tape.packets.length") <= 1000
    last = page.evaluate("Array.from(stream.tape.between(639_000, 640_000).tracks[0][0])")
    np.testing.assert_allclose(last, CASE.clean[-1000:, 0], atol=1e-4)


def test_it_fits_a_phone_and_a_name_stays_text(lab):
    page = lab(width=320)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.inner_text("#name") == NAME and page.locator("img").count() == 0


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("GET", "/", {"Host": "elsewhere.example"}, 403),
        ("GET", "/web/lab.js", {}, 404),
        ("POST", "/stay", {"Origin": "http://elsewhere.example"}, 403),
        ("POST", "/clip/{}", {"Origin": "http://127.0.0.1:1"}, 403),
        ("POST", "/clip/{}", {"Origin": None}, 403),
        ("POST", "/clip/{}", {"Host": "a.example", "Origin": "http://a.example"}, 403),
        ("POST", "/clip/unknown", {}, 404),
        ("POST", "/file/{}", {"Content-Length": "64000001"}, 413),
        ("POST", "/play/{}", {"Content-Length": "-1"}, 413),
        ("POST", "/file/{}", {}, 400),
        ("POST", "/clip/{}", {}, 200),
    ],
)
def test_it_answers_only_its_own_page(served, method, path, headers, status):
    url, tab = served
    with ask(url, path.format(tab), method=method, **headers) as answer:
        assert answer.status == status


@pytest.mark.parametrize(
    "wrong",
    [{"loss": 2}, {"packet_ms": 0}, {"delay_ms": np.nan}, {"iterations": 99}, {"burst": ""}],
)
def test_a_bad_request_leaves_the_stream_as_it_was(served, wrong):
    url, tab = served
    with ask(url, f"/play/{tab}", json.dumps(CONTROLS | wrong)) as answer:
        assert answer.status == 400
    with ask(url, f"/play/{tab}", json.dumps(CONTROLS)) as answer:
        assert [size for size, *_ in json.load(answer)["packets"]] == [320] * 3


def test_it_outlives_a_reload_and_ends_with_its_last_tab(folder):
    with lab_process(folder / NAME) as (process, url):
        for _ in range(2):
            with ask(url, "/stay") as staying:
                assert staying.read(2) == b"  "
        assert process.wait(60) == 0 and process.stderr.read() == ""


def test_the_page_says_when_the_command_has_ended(visit, folder):
    with lab_process(folder / NAME) as (process, url):
        page = visit(url)
        page.click("#play")
        page.wait_for_function("() => stream?.playing")
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0 and process.stderr.read() == ""
    page.wait_for_selector("#notice:has-text('The lab has stopped')")
    page.evaluate("stream.pause(), stream.play(0), stream.close()")  # as late replies may
    assert page.is_disabled("#play") and not page.evaluate("stream.playing")
