"""How kernels reach a stream: built beforehand, and equal to their Python source."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import plc
from plc.model.ar import levinson
from tests.stream.signals import voice
from tests.support import ROOT, need
from transports.kernels import build, built

FILL = """
import sys, numpy as np, plc
audio, lost = np.load(sys.argv[1]), np.arange(10) == 7
np.save(sys.argv[1], plc.conceal(audio, 8000, lost, packet_size=160, lookahead_ms=20))
print(*sorted({"numba", "scipy"} & set(sys.modules)))
"""


@pytest.fixture(autouse=True)
def _built():
    need(built.module(), "the build of the kernels")


def filled_in(tree, scratch, **variables):
    np.save(scratch / "audio.npy", voice(8000, 0.2))
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", FILL, scratch / "audio.npy"],
        env={**os.environ, "PYTHONPATH": str(tree), **variables},
        cwd=tree,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return np.load(scratch / "audio.npy"), done.stdout.split()


def test_a_fill_loads_neither_numba_nor_scipy(tmp_path):
    assert filled_in(ROOT, tmp_path)[1] == []


def test_the_build_holds_every_file_with_a_kernel():
    assert list(json.loads(built.module().sources())) == build.sources()


def test_a_changed_source_replaces_the_build_and_as_plain_python_gives_the_same_fill(tmp_path):
    for package in ("plc", "transports"):
        shutil.copytree(ROOT / package, tmp_path / package)
    with open(tmp_path / "plc/model/bridge.py", "a") as source:
        source.write("# changed\n")
    plain, loaded = filled_in(tmp_path, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "numba" in loaded
    lost = np.arange(10) == 7
    compiled = plc.conceal(voice(8000, 0.2), 8000, lost, packet_size=160, lookahead_ms=20)
    np.testing.assert_allclose(plain, compiled, atol=1e-4)


@pytest.mark.parametrize("wrong", [np.ones(4, np.float32), np.ones((4, 1)), np.ones(8)[::2]])
def test_the_suite_checks_what_kernels_are_given(wrong):
    with pytest.raises(TypeError, match="argument 0 of levinson"):
        levinson(wrong, np.empty(4))
