"""What a proxy is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from plc.stream.settings import Settings
from transports.endpoint import Endpoint
from transports.rtp.payloads import PayloadMap


class Interface(NamedTuple):
    """The address that media ports are bound to, and the one that phones are told to send to."""

    address: str
    advertised: str


@dataclass(frozen=True, kw_only=True)
class ProxyConfig:
    """Either `control` and `interfaces` are given, or `listen` and `to`."""

    control: Endpoint | None = None
    interfaces: tuple[Interface, ...] = ()
    upstream: Endpoint | None = None
    repair_above: float = 0.01  # the share of loss above which a call is taken from upstream
    state: Path = Path()
    listen: Endpoint | None = None
    to: Endpoint | None = None
    payloads: PayloadMap = field(default_factory=dict)
    ports: range = range(30_000, 40_000)
    max_calls: int = 500
    expire_s: float = 60.0
    delete_delay_s: float = 30.0
    longest_gap_ms: float = 80.0
    deadline_ms: float | None = None
    settings: Settings = field(default_factory=Settings)
