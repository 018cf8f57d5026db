"""The first release, unpacked from git, for benchmarks that compare with it in the same run."""

import os
import subprocess
import tempfile
from pathlib import Path

from tests.support import ROOT

COMMIT = "443ff88"


def released_tree(commit=COMMIT):
    """A folder with the release in it. It is kept, so that its kernels compile only once."""
    folder = Path(tempfile.gettempdir()) / f"nmf-plc-{commit}-{os.getuid()}"
    if not (folder / "transports").exists():
        folder.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def running_in(tree):
    """The options that make a Python subprocess import `plc` from `tree`."""
    return {"cwd": tree, "env": {**os.environ, "PYTHONPATH": str(tree)}}
