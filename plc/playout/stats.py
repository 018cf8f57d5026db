"""A receiver's counters. Those that W3C's webrtc-stats defines keep its names and its seconds."""

from dataclasses import dataclass, field

from transports.rtp.reception import ReceptionStats


@dataclass(kw_only=True)
class ReceiverStats(ReceptionStats):
    """The counters of a `Receiver` or an `Assembler`. docs/counters.md has their meanings."""

    packets_concealed_upstream: int = 0
    total_samples_received: int = 0
    concealed_samples: int = 0
    concealment_events: int = 0
    model_fills: int = 0
    fallback_fills: int = 0
    inserted_samples_for_deceleration: int = 0
    removed_samples_for_acceleration: int = 0
    jitter_buffer_delay: float = 0.0
    jitter_buffer_emitted_count: int = 0
    delay_ms: float = 0.0
    target_delay_ms: float = 0.0


@dataclass(kw_only=True)
class RepairerStats(ReceptionStats):
    """The counters of a `Repairer`. docs/counters.md says what each one counts."""

    packets_repaired: int = 0
    repairs_skipped: int = 0
    packets_overdue: int = 0
    packets_inserted: int = 0
    codec: str | None = None
    repaired_by_ssrc: dict[int, int] = field(default_factory=dict)
    unrepaired: dict[str, int] = field(default_factory=dict)
