"""Installed outside the checkout, from a wheel or from git, the demo runs."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, need, need_program


def run(*words, **options):
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """A new virtual environment, which has the core packages alone once the project is in."""
    if not os.environ.get("PLC_TESTS_NEED_ALL"):
        pytest.skip("downloads packages; .ci/run does it")
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_demo_runs(source, environment, tmp_path):
    need_program("git")
    need((ROOT / ".git").exists(), "the git history")
    pip, target = environment / "pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
        copy = shutil.copytree(ROOT, tmp_path / "source", ignore=left_out)
        run(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        target = next(tmp_path.glob("nmf_plc-*.whl"))
    run(pip, "uninstall", "--yes", "nmf-plc")
    run(pip, "install", target)
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    printed = run(environment / "plc", "demo", cwd=tmp_path, env=clean)
    assert "SNR" in printed
    assert {path.suffix for path in (tmp_path / "plc-demo").iterdir()} >= {".wav", ".html"}
