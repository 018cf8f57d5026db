"""Packet-loss concealment for calls and music. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Assembler",
    "Concealer",
    "ConcealerStats",
    "Explanation",
    "InputError",
    "Packet",
    "Receiver",
    "ReceiverStats",
    "Repairer",
    "RepairerStats",
    "Settings",
    "conceal",
    "fit",
    "inpaint",
]

if TYPE_CHECKING:
    from plc.errors import InputError
    from plc.offline.api import fit, inpaint
    from plc.playout.assembler import Assembler
    from plc.playout.receiver import Receiver
    from plc.playout.repairer import Repairer
    from plc.playout.stats import ReceiverStats, RepairerStats
    from plc.stream.concealer import Concealer, ConcealerStats, conceal
    from plc.stream.explanation import Explanation
    from plc.stream.settings import Settings
    from transports.packet import Packet
else:
    # Loaded on first use, so that `plc --help` waits for nothing. Type checkers must not see
    # `__getattr__`, or they would accept any misspelt name.
    _HOMES = {
        "Assembler": "plc.playout.assembler",
        "Concealer": "plc.stream.concealer",
        "ConcealerStats": "plc.stream.concealer",
        "Explanation": "plc.stream.explanation",
        "InputError": "plc.errors",
        "Packet": "transports.packet",
        "Receiver": "plc.playout.receiver",
        "ReceiverStats": "plc.playout.stats",
        "Repairer": "plc.playout.repairer",
        "RepairerStats": "plc.playout.stats",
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
