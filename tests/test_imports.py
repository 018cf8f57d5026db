"""The direction of imports, and the size of the public interface."""

import ast
import subprocess
import sys

import pytest

import plc
from plc.cli.main import COMMANDS
from tests.support import ROOT, need_module, run_plc

# What each part may import, beside itself, plc.errors and the kernels' compiler.
MAY_IMPORT = {
    "transports": set(),
    "plc.model": set(),
    "plc.stream": {"plc.model"},
    "plc.offline": {"plc.model"},
    "plc.playout": {"plc.model", "plc.stream", "transports"},
    "plc.service": {"transports"},
    "plc.relay": {"plc.model", "plc.stream", "plc.playout", "plc.service", "transports"},
    "plc.proxy": {"plc.stream", "plc.playout", "plc.service", "transports"},
    "plc.capture": {"plc.playout", "plc.relay", "plc.service", "transports"},
    "plc.integrations": {"plc", *(f"plc.{name}" for name in plc.__all__)},
    "plc.evaluate": {"plc.model", "plc.stream", "plc.playout", "transports"},
    "plc.training": {"plc.stream", "plc.offline", "plc.playout", "transports"},
}
MAY_IMPORT["plc.demo"] = MAY_IMPORT["plc.relay"] | {"plc.relay", "plc.evaluate"}
MAY_IMPORT["plc.cli"] = MAY_IMPORT["plc.demo"] | {
    "plc.demo",
    "plc.offline",
    "plc.proxy",
    "plc.capture",
    "plc.integrations",
}


def imported_parts(folder):
    parts = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *rest in (name.split(".") for name in names):
                if top in ("plc", "transports") and rest[:1] != ["kernels"]:
                    parts.add(".".join([top, *rest[:1]]) if top == "plc" else top)
    return parts


def test_every_package_has_a_rule():
    packages = {f"plc.{path.parent.name}" for path in (ROOT / "plc").glob("*/__init__.py")}
    assert packages | {"transports"} <= set(MAY_IMPORT)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_run_one_way(part):
    anyone_may = {"plc.errors", "plc.__version__"} if part.startswith("plc") else set()
    found = imported_parts(ROOT / part.replace(".", "/"))
    assert found - anyone_may - {part} <= MAY_IMPORT[part]


def test_demos_use_the_public_interface_alone():
    assert imported_parts(ROOT / "demos") <= {"plc", *(f"plc.{name}" for name in plc.__all__)}


def test_the_public_names():
    names = "Assembler Concealer ConcealerStats Explanation InputError Packet Receiver"
    assert (
        plc.__all__
        == f"{names} ReceiverStats Repairer RepairerStats Settings conceal fit inpaint".split()
    )
    assert all(callable(getattr(plc, name)) for name in plc.__all__)


def test_a_type_checker_knows_the_public_names_and_no_others(tmp_path):
    need_module("mypy")
    names = ", ".join(f"plc.{name}" for name in [*plc.__all__, "Concealr"])
    (tmp_path / "use.py").write_text(f"import plc; print({names})")
    words = ["-m", "mypy", "--follow-imports=skip", ROOT / "plc/__init__.py", "use.py"]
    done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True)
    [error] = [line for line in done.stdout.splitlines() if "error:" in line]
    assert 'no attribute "Concealr"' in error


def test_a_type_checker_knows_the_qualities(tmp_path):
    need_module("mypy")
    uses = "".join(f"plc.Settings(quality={each!r})\n" for each in ("high", "hihg"))
    (tmp_path / "use.py").write_text(f"import plc\n{uses}")
    sources = [ROOT / "plc/__init__.py", ROOT / "plc/stream/settings.py", "use.py"]
    words = [sys.executable, "-m", "mypy", "--follow-imports=skip", *sources]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    [error] = [line for line in done.stdout.splitlines() if "error:" in line]
    assert "hihg" in error


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_an_example_and_loads_nothing_heavy(command):
    traced = [sys.executable, "-X", "importtime", "-m", "plc", command, "--help"]
    result = subprocess.run(traced, capture_output=True, text=True, check=True)
    assert f"plc {command}" in result.stdout.partition("example:")[2]
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "zmq"}


def test_the_top_help_has_an_example_of_every_command():
    examples = run_plc("--help").stdout.partition("examples:")[2]
    assert all(f"plc {command}" in examples for command in COMMANDS)
