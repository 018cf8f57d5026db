"""Settings for the whole suite."""

import gc
import os
import signal
from pathlib import Path

import pytest

# Tests run side by side, so more BLAS threads would only take each other's cores.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["PLC_CHECK_KERNELS"] = "1"
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


def pytest_collection_finish():
    """What the imports have made lives on, so no test need pay for searching it."""
    gc.freeze()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder to work in, from which a child process still finds the project."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).resolve().parent.parent))
