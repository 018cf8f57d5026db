"""Packet-loss concealment for calls and music. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plc.offline.api import fit, inpaint
    from plc.playout.assembler import Assembler
    from plc.playout.receiver import Receiver
    from plc.playout.repairer import Repairer
    from plc.stream.concealer import Concealer, conceal
    from plc.stream.settings import Settings
    from transports.packet import Packet

__version__ = "0.1.0"
__all__ = [
    "Assembler",
    "Concealer",
    "Packet",
    "Receiver",
    "Repairer",
    "Settings",
    "conceal",
    "fit",
    "inpaint",
]

# Loaded on first use, so that `plc --help` does not wait for numba.
_HOMES = {
    "Assembler": "plc.playout.assembler",
    "Concealer": "plc.stream.concealer",
    "Packet": "transports.packet",
    "Receiver": "plc.playout.receiver",
    "Repairer": "plc.playout.repairer",
    "Settings": "plc.stream.settings",
    "conceal": "plc.stream.concealer",
    "fit": "plc.offline.api",
    "inpaint": "plc.offline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'plc' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
