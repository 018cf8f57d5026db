"""One sender's stream within a call: its playout, its keys, its counters and its troubles."""

from collections import deque

from plc.playout.buffer import MAX_BUFFERED_S, JitterBuffer
from plc.playout.paced import PacedPlayout
from plc.playout.stats import ReceiverStats
from plc.playout.unpaced import MAX_GAP_S, UnpacedPlayout
from plc.relay.io.sinks import Sink
from plc.relay.shared import Shared
from plc.service.ledger import Record, is_large_share, stream_title
from transports.endpoint import join_host_port
from transports.packet import Message
from transports.rtp.clock import Pace
from transports.rtp.events import KeyPresses
from transports.rtp.payloads import rate_advice, with_defaults

_BLOCK_S, _MIN_BLOCK_S = 0.02, 0.001
_WAITING_EVENTS = 256
_DIAGNOSIS_EVERY_S = 0.5
_IGNORED_TO_TELL = 25  # packets


class InboundStream:
    """One sender's part of a call."""

    def __init__(self, first: Message, shared: Shared, sink: Sink) -> None:
        self.first = self.latest = first
        self._shared, config = shared, shared.config
        self.buffer = JitterBuffer(
            first.format,
            config.settings,
            ReceiverStats(),
            lambda why: shared.notify(f"{stream_title(first)}: {why}"),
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
        self._pace = Pace(self.buffer.rate)
        self._was_crowded = self._told_of_discards = False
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
            self._diagnose()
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
        self._diagnose()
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

    def _diagnose(self) -> None:
        """Say, once for each kind of trouble, why the stream does not sound as it was sent."""
        shared, stats, limits = self._shared, self.buffer.stats, self._shared.config.limits
        if shared.dropped["other_sender"] >= _IGNORED_TO_TELL and not shared.config.multi:
            shared.notify_once("a second sender was ignored while the first was live; give --multi")
        self._check_rate(self.latest)
        self._was_crowded |= self.buffer.half_full
        discarded, received = stats.packets_discarded, stats.packets_received
        if self._told_of_discards or not is_large_share(discarded, received):
            return
        self._told_of_discards = True
        if self._was_crowded:
            cause = f"the sender is over {MAX_BUFFERED_S:g} s ahead of real time; give --no-pace"
        else:
            flag = "--max-delay-ms" if limits.delay_ms is None else "--delay-ms"
            cause = f"they came too late to play; give a longer {flag}, or --no-pace"
        name = stream_title(self.latest)
        shared.notify(f"{name}: {discarded} of {received} packets were discarded, as {cause}")

    def _check_rate(self, latest: Message) -> None:
        """Peers disagree on the rates of the static types of linear PCM."""
        is_linear_rtp = latest.origin is not None and latest.format.encoding in ("s16be", "s24be")
        if not (is_linear_rtp and latest.samples) or self._pace.wrong_hz:
            return
        self._pace.observe(latest.timestamp, latest.arrival_s)
        if not (rate := self._pace.wrong_hz):
            return
        for number, kind in with_defaults(self._shared.config.payloads).items():
            if kind.format == latest.format:
                self._shared.notify(
                    f"{stream_title(latest)} runs at {rate} Hz, but its payload type is mapped to "
                    f"{kind}; {rate_advice(number, kind, rate)}"
                )
                return
