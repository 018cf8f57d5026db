"""`plc gst-env`: the shell variables with which a stock GStreamer finds the element `nmfplc`."""

import argparse
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import zlib
from importlib.util import find_spec
from pathlib import Path

from plc.errors import InputError

EXAMPLE = 'eval "$(plc gst-env)" && gst-inspect-1.0 nmfplc'
_PACKAGE = Path(__file__).resolve().parent.parent
_FIND_BINDINGS = (
    "import gi.overrides as o, os; os.stat(o.__path__[0] + '/Gst.py'); print(o.__file__)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(args: argparse.Namespace) -> int:
    launch, inspect = shutil.which("gst-launch-1.0"), shutil.which("gst-inspect-1.0")
    if not (launch and inspect):
        raise InputError("gst-launch-1.0 is not on PATH; install Debian's gstreamer1.0-tools")
    # GStreamer's own Python stands beside it, on Debian as in conda and Homebrew.
    python = shutil.which("python3", path=Path(launch).parent) or sys.executable
    variables = _variables(python)
    Path(variables["GST_REGISTRY_1_0"]).unlink(missing_ok=True)
    loader = _output(
        [inspect, "python"],
        variables,
        "GStreamer has no working loader for Python plugins; "
        "install Debian's gstreamer1.0-python3-plugin-loader",
    )
    _require_same_python(loader)
    trial = [launch, "--no-fault", "fakesrc", "num-buffers=0", "!", "nmfplc", "!", "fakesink"]
    _output(trial, variables, "GStreamer's Python cannot load nmf-plc from this environment")
    for name, value in variables.items():
        print(f"export {name}={shlex.quote(value)}")
    return 0


def _variables(python: str) -> dict[str, str]:
    missing = "GStreamer's Python bindings are missing; install Debian's python3-gst-1.0"
    overrides = Path(_output([python, "-I", "-c", _FIND_BINDINGS], {}, missing).strip())
    loader, numpy = str(_PACKAGE / "integrations/gstreamer/loader"), find_spec("numpy")
    assert numpy and numpy.origin
    packages = [str(_PACKAGE.parent), str(Path(numpy.origin).parents[1]), *site.getsitepackages()]
    # The usual registry remembers a loader that has once failed, and never tries it again.
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    registry = cache / f"nmf-plc/gstreamer-{zlib.crc32(os.fsencode(sys.prefix + loader)):08x}.bin"
    plugins = "GST_PLUGIN_PATH_1_0" if "GST_PLUGIN_PATH_1_0" in os.environ else "GST_PLUGIN_PATH"
    return {
        plugins: _joined([loader, *os.environ.get(plugins, "").split(os.pathsep)]),
        "GST_REGISTRY_1_0": str(registry),
        "PYTHONPATH": _joined([loader, *os.environ.get("PYTHONPATH", "").split(os.pathsep)]),
        "PLC_GST_BINDINGS": str(overrides.parents[2]),
        "PLC_GST_PACKAGES": _joined(packages),
    }


def _joined(folders: list[str]) -> str:
    return os.pathsep.join(dict.fromkeys(filter(None, folders)))


def _require_same_python(loader_details: str) -> None:
    """Compiled modules, numpy's and ours, load only in the Python that they were built for."""
    library = re.search(r"/.*gstpython.*", loader_details)
    linked = library and re.search(rb"libpython(3\.\d+)", Path(library[0]).read_bytes())
    ours = sysconfig.get_python_version()
    if linked and (theirs := linked[1].decode()) != ours:
        raise InputError(
            f"GStreamer embeds Python {theirs}, and this environment has Python {ours}; "
            f"install nmf-plc in an environment made by: python{theirs} -m venv"
        )


def _output(command: list[str], variables: dict[str, str], failure: str) -> str:
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, errors="replace"
    )
    # GStreamer prints a Python exception and carries on.
    raised = re.findall(r"^\w*Error: .*", done.stderr, re.MULTILINE)
    if done.returncode or (raised and "nmfplc" in command):
        cause = raised or done.stderr.strip().splitlines()
        raise InputError(f"{failure} ({cause[-1]})" if cause else failure)
    return done.stdout
