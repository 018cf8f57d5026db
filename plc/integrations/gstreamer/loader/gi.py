"""Stands in for PyGObject, and hands over to the real one.

GStreamer's embedded Python takes an active virtual environment for its own, and then misses the
system's PyGObject. With the system's packages on PYTHONPATH, they would hide the environment's.
"""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

_others = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
_spec = PathFinder.find_spec("gi", [*_others, os.environ.get("PLC_GST_BINDINGS", "")])
if _spec is None or _spec.loader is None:
    raise ModuleNotFoundError("No module named 'gi'", name="gi")
sys.modules["gi"] = module_from_spec(_spec)
_spec.loader.exec_module(sys.modules["gi"])
