"""What tests need from outside the checkout, and how they skip without it."""

import ctypes.util
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PLC = [sys.executable, "-m", "plc"]


def need(present, what):
    """Skip without `what`. `.ci/run` installs everything, so there its absence is a failure."""
    if present:
        return
    if os.environ.get("PLC_TESTS_NEED_ALL"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def need_program(name):
    path = shutil.which(name)
    need(path, name)
    return path


def need_module(name):
    need(importlib.util.find_spec(name), name)


def need_libopus():
    need(ctypes.util.find_library("opus"), "libopus0")


def shared(relative):
    """A path in the evaluation material, which is licensed apart and lives beside the checkout."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path


def run_plc(*words, timeout=180, **options):
    return subprocess.run(
        [*PLC, *map(str, words)], capture_output=True, text=True, timeout=timeout, **options
    )
