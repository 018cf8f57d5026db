"""The page in a real browser, with no network."""

import re

import numpy as np
import pytest
import soundfile

import plc
from plc.cli.main import main
from plc.evaluate.metrics import snr_db
from tests.evaluate.cases import vowel

NAME = "<img src=x onerror=alert(1)> {{data}} & é.wav"
# The player itself, rendered offline, with a switch of version after one second.
RENDER_A_SWITCH = """async ([before, after]) => {
  const offline = new OfflineAudioContext(data.channels, 2 * rate, rate);
  const resume = offline.resume.bind(offline);
  offline.resume = () => {};
  window.AudioContext = function () { return offline; };
  player.choose(before);
  player.play();
  offline.suspend(1).then(() => { player.choose(after); resume(); });
  return Array.from((await offline.startRendering()).getChannelData(1));
}"""
# The points of all the lines and boxes that one switch of version draws.
COUNT_STROKES = """() => {
  let count = 0;
  const pen = CanvasRenderingContext2D.prototype;
  for (const name of ["lineTo", "fillRect"]) {
    const draw = pen[name];
    pen[name] = function (...values) { count++; draw.apply(this, values); };
  }
  chooseVersion(1);
  return count;
}"""
# The share of a canvas's rows, above its axis, that are bright in the middle of its width.
LIT_SHARE = """name => {
  const canvas = document.getElementById(name), rows = canvas.height - 30;
  const {data} = canvas.getContext("2d").getImageData(canvas.width / 2, 14, 200, rows);
  const lit = new Set();
  for (let i = 0; i < data.length; i += 4) {
    if (data[i + 1] > 120 && data[i + 3] > 120) lit.add(Math.floor(i / 800));
  }
  return lit.size / rows;
}"""


def make_page(folder, *words, audio=None):
    audio = vowel(packets=200, channels=2).clean if audio is None else audio
    soundfile.write(folder / NAME, audio, 16_000)
    options = ["--out", str(folder), "--metrics", "snr", *words]
    assert main(["demo", str(folder / NAME), *options]) == 0
    return folder / "demo.html"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    lost = np.isin(np.arange(200), (20, 70, 71, 150))
    np.savetxt(folder / "lost.txt", lost)
    return make_page(folder, "--trace", str(folder / "lost.txt"))


def chosen(page):
    return page.locator("#versions [aria-pressed=true]").inner_text()


def picture(page, name):
    return page.evaluate("name => document.getElementById(name).toDataURL()", name)


def test_a_switch_keeps_the_playing_position_to_the_sample(visit, demo):
    heard = np.array(visit(demo).evaluate(RENDER_A_SWITCH, [1, 5]))[320:]  # it starts 20 ms in
    lossy, concealed = (soundfile.read(demo.parent / f"{n}.wav")[0] for n in ("lossy", "concealed"))
    np.testing.assert_allclose(heard[:15_000], lossy[:15_000, 1], atol=1e-4)
    np.testing.assert_allclose(heard[18_000:], concealed[18_000 : len(heard), 1], atol=1e-4)
    assert not heard[6400:6720].any() and np.abs(heard[22_400:22_720]).max() > 0.02


def test_clicks_and_keys_switch_while_it_plays(visit, demo):
    page = visit(demo)
    assert "buffer's look-ahead" in chosen(page)
    page.click("#play")
    for _ in range(600):
        if page.evaluate("player.position") > 0.1:
            break
        page.wait_for_timeout(100)
    started = page.evaluate("player.startedAt")
    page.keyboard.press("2")
    assert "Silence" in chosen(page) and page.evaluate("player.chosen") == 1
    page.click("#versions button:has-text('Burg')")
    assert "Burg" in chosen(page) and page.evaluate("player.chosen") == 3
    assert page.evaluate("player.startedAt") == started
    page.keyboard.press("Space")
    assert page.inner_text("#play") == "Play" and page.evaluate("player.position") > 0


def test_any_gap_can_be_seen_and_looped(visit, demo):
    page = visit(demo)
    width = page.locator("#tracks").bounding_box()["width"]
    page.click("#tracks", position={"x": 0.36 * width, "y": 30})
    assert page.inner_text("#gap-title") == "Gap 2 of 3: 40 ms at 1.40 s"
    assert "1.40 s" in page.inner_text("#model-title")
    before = {name: picture(page, name) for name in ("zoom", "timeline", "spectrogram", "H")}
    page.keyboard.press("ArrowRight")
    page.keyboard.press("2")
    assert page.inner_text("#gap-title") == "Gap 3 of 3: 20 ms at 3.00 s"
    assert page.inner_text("#gap-score") == "SNR 0.0 dB, level silent"
    assert all(picture(page, name) != image for name, image in before.items())
    page.click("#loop")
    assert page.evaluate("player.range") == pytest.approx([2.5, 3.52])


def test_a_gaps_steps_and_the_level_are_the_engines(visit, demo):
    clean, heard = (soundfile.read(demo.parent / f"{n}.wav")[0] for n in ("clean", "concealed"))
    concealer, gap = plc.Concealer(16_000, 2), slice(6400, 6720)
    concealer.process(clean[: gap.start])
    concealer.fill(320, clean[gap.stop : gap.stop + 640])
    found = concealer.explain()
    fills = (found.guess, *found.iterations, found.mean, heard[gap])
    page = visit(demo)
    page.click("#tracks", position={"x": 100, "y": 30})
    shown = [float(text.split()[0]) for text in page.locator("#steps span").all_inner_texts()[1:]]
    assert shown == pytest.approx([snr_db(clean[gap, 0], fill[:, 0]) for fill in fills], abs=0.2)
    inside = np.mean(np.abs(clean[gap] - found.mean)[:, 0] <= 2 * found.std[:, 0])
    said = re.search(r"holds (\d+)%", page.inner_text("#story"))
    assert int(said[1]) == pytest.approx(100 * inside, abs=3)
    page.keyboard.press("5")
    assert page.locator("#steps b:has-text('AM')").count() == 1
    assert "feed on its own guess" in page.inner_text("#story")
    missing = np.repeat(np.loadtxt(demo.parent / "lost.txt").astype(bool), 320)
    level_db = 20 * np.log10(np.linalg.norm(heard[missing]) / np.linalg.norm(clean[missing]))
    levels = page.locator("#scores td:nth-child(3)").all_inner_texts()
    assert levels[0] == "silent"
    assert float(levels[4].split()[0]) == pytest.approx(level_db, abs=0.06)


def test_the_spectrogram_puts_a_tone_at_its_frequency(visit, demo):
    hertz = visit(demo).evaluate("""() => {
      const tone = Float32Array.from({length: 16000}, (_, i) => Math.sin(2 * Math.PI * i / 16));
      const {rows, columns, shades} = spectrogram([tone], 16000, 60, 4);
      const column = Array.from({length: rows}, (_, row) => shades[row * columns + columns / 2]);
      return 60 * (8000 / 60) ** ((column.indexOf(Math.max(...column)) + 0.5) / rows);
    }""")
    assert hertz == pytest.approx(1000, rel=0.03)


@pytest.mark.parametrize("width", [320, 1200])
def test_it_fits_the_screen_and_a_name_stays_text(visit, demo, width):
    page = visit(demo, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.inner_text("#name") == NAME and page.locator("img").count() == 0
    assert page.locator("#scores tbody tr").count() == 6


@pytest.mark.parametrize(("loss", "title"), [("0", "No packet was lost"), ("1", "Gap 1 of 1")])
def test_no_loss_and_total_loss_both_draw(visit, tmp_path, loss, title):
    page = visit(make_page(tmp_path, "--loss", loss, "--seconds", "0.5"))
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#gap-title").startswith(title)


def test_a_long_gap_is_drawn_by_the_pixel_and_keeps_its_shape(visit, tmp_path):
    page = visit(make_page(tmp_path, "--loss", "1"))
    assert page.evaluate(COUNT_STROKES) < 8000  # the gap has 64,000 samples
    assert page.evaluate(LIT_SHARE, "zoom") > 0.5


def test_the_versions_and_the_zoom_are_on_screen_together(visit, demo):
    page = visit(demo)
    for width, height in ((320, 568), (740, 360), (1200, 600)):
        page.set_viewport_size({"width": width, "height": height})
        page.evaluate("document.getElementById('zoom').scrollIntoView({block: 'end'})")
        versions, zoom = (page.locator(name).bounding_box() for name in ("#versions", "#zoom"))
        assert 0 <= versions["y"] < versions["y"] + versions["height"] <= zoom["y"]
        assert zoom["y"] + zoom["height"] <= height + 1


def test_space_plays_after_a_choice_by_keyboard(visit, demo):
    page = visit(demo)
    for keys, version in (("Tab 5", 4), ("Tab Space", 1), ("Tab ArrowRight", 1)):
        for key in (*keys.split(), "Space"):
            page.keyboard.press(key)
        assert page.evaluate("[player.chosen, player.playing]") == [version, True]
        page.keyboard.press("Space")


def test_arrows_scroll_a_table_that_is_too_wide_and_has_the_focus(visit, demo):
    page = visit(demo, 320)
    page.evaluate("document.getElementById('scores').style.width = '600px'")
    title = page.inner_text("#gap-title")
    page.focus("#steps > :last-child")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    page.wait_for_function("() => document.querySelector('.scroll').scrollLeft > 0")
    assert page.inner_text("#gap-title") == title


def test_a_click_plays_from_there_even_outside_the_loop(visit, demo):
    page = visit(demo)
    width = page.locator("#tracks").bounding_box()["width"]
    for _ in ("paused", "looping"):
        page.click("#tracks", position={"x": 0.55 * width, "y": 30})  # far from every gap
        assert page.inner_text("#play") == "Pause"
        assert page.evaluate("player.offset") == pytest.approx(2.2, abs=0.01)
        page.click("#loop")


def test_scores_that_read_alike_rank_alike(visit, demo):
    page = visit(demo)
    rebuild = """scores => {
      scores.forEach((score, index) => (versions[index + 1].scores.gap_snr_db = score));
      document.getElementById("scores").replaceChildren();
      buildScores();
    }"""
    shown, best = page.locator("#scores td:nth-child(2)"), page.locator("#scores .best")
    page.evaluate(rebuild, [0, -1e-9, 1e-9, 0, 0, 0])
    assert shown.all_inner_texts() == ["0.0"] * 6 and best.count() == 0
    page.evaluate(rebuild, [0, None, 9, 10.01, 10.02, 3])
    assert best.all_inner_texts() == ["10.0", "10.0"]


@pytest.mark.parametrize("gains", [(1, -1), (0, 1)])
def test_stereo_is_drawn_whatever_its_image(visit, tmp_path, gains):
    page = visit(make_page(tmp_path, audio=vowel(packets=50).clean * gains))
    assert page.evaluate(LIT_SHARE, "timeline") > 0.5 and page.evaluate(LIT_SHARE, "zoom") > 0.3
    assert page.evaluate(LIT_SHARE, "spectrogram") > 0.1
