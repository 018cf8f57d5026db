"""Builds the kernels as the package is installed. All else is in pyproject.toml."""

import platform
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

# The extension modules, and the CPU that each needs, by LLVM's name.
CPUS = {"transports.kernels._baseline": "generic"}
if platform.machine().lower() in ("x86_64", "amd64"):
    CPUS = {"transports.kernels._baseline": "x86-64", "transports.kernels._avx2": "x86-64-v3"}


class BuildKernels(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = len(CPUS)

    def build_extension(self, extension):
        output = Path(self.get_ext_fullpath(extension.name)).resolve()
        output.parent.mkdir(parents=True, exist_ok=True)
        output.unlink(missing_ok=True)
        command = [sys.executable, "-m", "transports.kernels.build", CPUS[extension.name], output]
        if subprocess.run(command).returncode:
            raise CompileError("the kernels were not built, so their first use will compile them")


setup(
    ext_modules=[Extension(name, sources=[], optional=True) for name in CPUS],
    cmdclass={"build_ext": BuildKernels},
)
