"""Installed outside the checkout: from a wheel, from git, and with no C compiler."""

import os
import platform
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT, need, need_program

pytestmark = pytest.mark.skipif(
    not os.environ.get("PLC_TESTS_INSTALL"), reason="builds for minutes; .ci/run does it apart"
)
OUTSIDE = {name: value for name, value in os.environ.items() if not name.startswith(("PY", "PLC"))}
FILL = """
import sys, numpy as np, plc
tone = 0.5 * np.sin(np.arange(3200) / 5)
out = plc.conceal(tone, 8000, np.arange(20) == 15, packet_size=160, lookahead_ms=20)
used = [name.split(".")[-1] for name in sys.modules if name.startswith("transports.kernels._")]
print(*used or ["none"], "numba" in sys.modules, *out[2400:2560])
"""


def run(*words, env=OUTSIDE, cwd="/"):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, env=env, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def fill(*python, **options):
    """Which build made a fill, whether numba was loaded, and the lines on standard error."""
    done = run(*python, "-c", FILL, **options)
    build, numba, *samples = done.stdout.split()
    truth = 0.5 * np.sin(np.arange(2400, 2560) / 5)
    np.testing.assert_allclose(np.array(samples, float), truth, atol=0.02)
    return build, numba == "True", done.stderr.splitlines()


def source_in(folder):
    left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "*.so")
    return shutil.copytree(ROOT, folder / "source", ignore=left_out)


def installed(folder, target, **options):
    """The `bin` of a new environment, which has the project and its core packages alone."""
    run(sys.executable, "-m", "venv", folder / "environment")
    run(folder / "environment/bin/pip", "install", target, **options)
    return folder / "environment/bin"


def assert_the_demo_runs_at_once(programs, folder):
    assert fill(programs / "python")[1:] == (False, [])
    done = run(programs / "plc", "demo", cwd=folder)
    assert "SNR" in done.stdout and "compiling" not in done.stderr
    assert {path.suffix for path in (folder / "plc-demo").iterdir()} >= {".wav", ".html"}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, source_in(folder))
    return installed(folder, next(folder.glob("nmf_plc-*.whl")))


def test_a_wheel_starts_at_once(from_wheel, tmp_path):
    assert_the_demo_runs_at_once(from_wheel, tmp_path)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other CPUs have one build")
@pytest.mark.parametrize(("cpu", "build"), [("Nehalem", "_baseline"), ("Haswell", "_avx2")])
def test_a_wheel_runs_on_an_old_cpu_and_uses_avx2_on_a_newer(from_wheel, cpu, build):
    emulated = (need_program("qemu-x86_64"), "-cpu", cpu, from_wheel / "python")
    # A choice of BLAS code that was made for the real CPU would crash numpy on the emulated one.
    env = {name: value for name, value in OUTSIDE.items() if name != "OPENBLAS_CORETYPE"}
    assert fill(*emulated, env=env)[:2] == (build, False)


def test_a_read_only_install_starts_at_once_for_a_user_with_no_home(from_wheel):
    """As in the manual's container. The user may read Python, wherever it is, and write nothing."""
    need(os.geteuid() == 0, "a root user, who can become another")
    reader = ("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search")
    nobody = (need_program("setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups", *reader)
    env = {"HOME": "/nonexistent"}
    refused = subprocess.run([*nobody, "touch", from_wheel / "new"], capture_output=True)
    assert b"denied" in refused.stderr
    assert fill(*nobody, from_wheel / "python", env=env)[1:] == (False, [])


def test_an_install_from_git_starts_at_once(tmp_path):
    need_program("git")
    need((ROOT / ".git").exists(), "the git history")
    assert_the_demo_runs_at_once(installed(tmp_path, f"git+{ROOT.as_uri()}"), tmp_path)


def test_with_no_compiler_the_install_works_and_one_line_names_the_cure(tmp_path):
    without = {**OUTSIDE, "CC": "/nonexistent", "CXX": "/nonexistent"}
    python = installed(tmp_path, source_in(tmp_path), env=without) / "python"
    build, _, [line] = fill(python)
    assert build == "none" and "compiling" in line and "install gcc and g++" in line
    assert fill(python) == ("none", True, [])
