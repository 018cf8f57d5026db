"""What the live benchmarks share: a relay in a process of its own."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

PLC = [sys.executable, "-m", "plc"]


class RelayProcess:
    """`url` is where it listens. After the block it has exited, and `stats` is its report."""

    def __init__(self, *words: object, **options) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._stats = Path(self._folder.name) / "stats.json"
        command = [*PLC, "relay", *map(str, words), "--stats", self._stats]
        self._child = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
        line = self._child.stderr.readline()
        if not line.startswith("{"):
            sys.exit(line)
        ready = json.loads(line)
        self.url, self._pids = ready["from"], [self._child.pid, *ready["workers"]]

    def cpu_s(self) -> float:
        """The CPU time of the relay and its workers so far, from Linux's /proc."""
        threads = [each for pid in self._pids for each in Path(f"/proc/{pid}/task").iterdir()]
        return sum(int((each / "schedstat").read_text().split()[0]) for each in threads) / 1e9

    def __enter__(self) -> "RelayProcess":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:
            self._child.terminate()
        self._child.communicate()
        with self._folder:
            self.stats = None if failure else json.loads(self._stats.read_text())


def machine() -> str:
    rows = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((row.partition(": ")[2] for row in rows if "model name" in row), platform.machine())
    return f"{name}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}"
