"""Settings for the whole suite."""

import gc
import os
from pathlib import Path

import pytest

# Tests run side by side, so more BLAS threads would only take each other's cores.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_collection_finish():
    """What the imports have made lives on, so no test need pay for searching it."""
    gc.freeze()


def pytest_sessionstart(session):
    """Compile the kernels before the workers start, as each of them would else do it again."""
    if session.config.getoption("numprocesses", None) and not hasattr(
        session.config, "workerinput"
    ):
        import plc.offline.api  # noqa: F401
        from plc.playout.warm_up import warm_up_service

        warm_up_service(None)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder to work in, from which a child process still finds the project."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).resolve().parent.parent))
