"""One sender's stream within a call: its playout, its keys and its counters."""

from collections import deque
from collections.abc import Callable

from plc.playout.buffer import JitterBuffer
from plc.playout.paced import PacedPlayout
from plc.playout.stats import ReceiverStats
from plc.playout.unpaced import MAX_GAP_S, UnpacedPlayout
from plc.relay.calls.diagnosis import Diagnosis
from plc.relay.config import RelayConfig
from plc.relay.io.sinks import Sink
from plc.service.ledger import Record, stream_title
from transports.endpoint import join_host_port
from transports.packet import Message
from transports.rtp.events import KeyPresses

_BLOCK_S, _MIN_BLOCK_S = 0.02, 0.001
_WAITING_EVENTS = 256
_DIAGNOSIS_EVERY_S = 0.5


class InboundStream:
    """One sender's part of a call."""

    def __init__(
        self, first: Message, config: RelayConfig, sink: Sink, notify: Callable[[str], None]
    ) -> None:
        self.first = self.latest = first
        self.buffer = JitterBuffer(
            first.format,
            config.settings,
            ReceiverStats(),
            lambda why: notify(f"{stream_title(first)}: {why}"),
        )
        if config.virtual:  # no listener has to wait through it
            self.buffer.timeline.longest_loss_s = MAX_GAP_S
        self.playout: PacedPlayout | UnpacedPlayout
        if sink.paced:
            self.playout = PacedPlayout(self.buffer, config.limits)
        else:
            wait_s = config.wait_s(sink.patient)
            self.playout = UnpacedPlayout(self.buffer, wait_s, patient=sink.patient)
        self.events: deque[Message] = deque(maxlen=_WAITING_EVENTS)
        self.blocks_sent = self.missed_deadlines = 0
        self.max_lateness_s = 0.0
        self.expired = False
        self._presses = KeyPresses()
        self._diagnosis = Diagnosis(config, self.buffer.stats, notify)
        self._diagnosis_due_s = first.arrival_s
        self._sized = config.packet_ms is not None
        block_s = _BLOCK_S if config.packet_ms is None else config.packet_ms / 1000
        self.block_samples = round(block_s * self.buffer.rate)

    def push(self, message: Message) -> None:
        self.latest = message
        self.playout.push(message)
        if message.last:
            self.buffer.close()
        if message.event is not None:
            self.events.extend(self._presses.read(message))
        elif message.samples and message.arrival_s >= self._diagnosis_due_s:
            self._diagnosis_due_s = message.arrival_s + _DIAGNOSIS_EVERY_S
            self._diagnosis.look(message, self.buffer.half_full)
            if not self._sized:
                shortest = round(_MIN_BLOCK_S * self.buffer.rate)
                size = message.samples if message.samples >= 0.9 * shortest else shortest
                longest = size if message.format.has_state else self.block_samples
                self._sized, self.block_samples = True, min(longest, size)

    def count_blocks(self, blocks: int, late_s: float, slack_s: float) -> None:
        self.blocks_sent += blocks
        self.missed_deadlines += late_s > slack_s
        if late_s > self.max_lateness_s:
            self.max_lateness_s = late_s

    def retire(self) -> Record:
        self._diagnosis.look(self.latest, self.buffer.half_full)
        return self.record()

    def record(self) -> Record:
        address, origin = self.latest.address, self.first.origin
        destination = origin and origin.destination
        return {
            "stream_id": self.first.stream_id,
            "address": address and join_host_port(*address),
            "destination": destination and join_host_port(*destination),
            **self.first.format._asdict(),
            **vars(self.buffer.stats),
            "blocks_sent": self.blocks_sent,
            "missed_deadlines": self.missed_deadlines,
            "max_lateness_ms": 1000 * self.max_lateness_s,
            "dtmf": self._presses.keys,
        }
