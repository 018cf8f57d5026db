"""A receiver's counters. Those that W3C's webrtc-stats defines keep its names and its seconds."""

from dataclasses import dataclass


@dataclass(kw_only=True)
class ReceiverStats:
    """docs/receiver.md says what each one counts."""

    packets_received: int = 0
    packets_lost: int = 0
    packets_discarded: int = 0
    packets_duplicated: int = 0
    packets_reordered: int = 0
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
    jitter: float = 0.0
    delay_ms: float = 0.0
    target_delay_ms: float = 0.0
