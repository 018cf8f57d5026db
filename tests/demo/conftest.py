import numpy as np
import pytest
import soundfile

from plc.demo.link import Link
from tests.support import need_module, need_program

QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def link():
    with Link() as link:
        yield link


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """Chromium, whose microphone hears a tone of 440 Hz."""
    need_module("playwright")
    from playwright.sync_api import sync_playwright

    chromium, tone = need_program("chromium"), tmp_path_factory.mktemp("microphone") / "tone.wav"
    soundfile.write(tone, 0.3 * np.sin(2 * np.pi * 440 * np.arange(48_000) / 48_000), 48_000)
    microphone = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    microphone.append(f"--use-file-for-fake-audio-capture={tone}")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_BROWSER + microphone)


@pytest.fixture
def visit(browser):
    """Opens a file or an address. A script error fails the test, as does a request elsewhere."""
    contexts, faults = [], []

    def open_page(place, width=1200, first_script="", with_folder=False):
        is_file = not isinstance(place, str)
        url = place.as_uri() if is_file else place
        own = (f"{place.parent.as_uri()}/" if with_folder else url, "data:", "blob:")
        contexts.append(browser.new_context(offline=is_file))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.set_viewport_size({"width": width, "height": 800})
        page.add_init_script(first_script)

        def on_console(line):
            refusal = not is_file and line.text.startswith("Failed to load resource")
            if line.type == "error" and not refusal:
                faults.append(line.text)

        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", on_console)
        page.on("request", lambda r: r.url.startswith(own) or faults.append(r))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
