"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.support import ROOT, need_module

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/voice.md"])
def test_the_python_examples_run(page):
    examples = blocks(page, "python")
    assert examples
    exec("\n".join(examples), {})


def test_the_readmes_commands_run(tmp_path):
    """`make` is how this test itself is run, and test_install.py covers pip."""
    lines = "".join(blocks("README.md", "sh")).splitlines()
    script = [line for line in lines if line.startswith(("plc ", "wait"))]
    assert len(script) >= 4
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        [
            "bash",
            "-e",
            "-c",
            "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + "\n".join(script),
        ],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    made = {path.name for path in tmp_path.glob("*.wav")}
    assert made == {"heard.wav", "concealed.wav", "repaired.wav"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_benchmarks_load_as_the_manual_runs_them():
    names = {path.stem for path in (ROOT / "tests/benchmarks").glob("*.py")}
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert set(re.findall(r"-m tests\.benchmarks\.(\w+)", manual)) <= names
    need_module("pesq")
    for name in names - {"recogniser"}:  # which needs the `asr` extra
        import_module(f"tests.benchmarks.{name}")
