"""One call: its streams, one after another, moved to its sink on schedule."""

import math
from collections import deque
from collections.abc import Callable

from plc.playout.playout import Playout
from plc.playout.recorder import Recorder
from plc.playout.stats import ReceiverStats
from plc.playout.switch import STRAGGLERS_S, Switch
from plc.playout.track import Block, Track
from plc.relay.config import RelayConfig
from plc.relay.io.sinks import Sink
from plc.relay.report.ledger import Record
from transports.endpoint import join_host_port
from transports.packet import Message

Clock = Callable[[], float]

_BLOCK_S, _MIN_BLOCK_S = 0.02, 0.0009
# What a fill by the model may take. With less time left than this, the cheap one is used.
_FILL_ALLOWANCE_S = 0.005
# Further behind than this, the schedule starts afresh, so that overload builds no delay.
_MAX_BEHIND_S = 0.2
_IDLE_POLL_S = 0.02
_RECORDED_BLOCKS_A_TURN = 50
_DTMF_KEYS, _KEPT_KEYS = "0123456789*#ABCD", 256


class Leg:
    """One sender's stream within a call."""

    def __init__(self, first: Message, config: RelayConfig) -> None:
        self.first = first
        self.track = Track(*first.format[:2], config.settings, ReceiverStats())
        self.player = (Recorder if config.records else Playout)(self.track, config.limits)
        self.events: deque[Message] = deque(maxlen=_KEPT_KEYS)
        self.blocks_sent = self.missed_deadlines = 0
        self.max_lateness_s = 0.0
        self._keys = ""
        self._key_starts: deque[int] = deque(maxlen=16)
        self._sized = config.packet_ms is not None
        block_s = _BLOCK_S if config.packet_ms is None else config.packet_ms / 1000
        self.block_samples = round(block_s * self.track.rate)

    def receive(self, message: Message) -> None:
        packet = message.packet
        self.player.push(packet, message.arrival_s)
        self.track.finished |= message.last
        if not self._sized and packet.samples:
            self._sized = True
            if packet.samples >= _MIN_BLOCK_S * self.track.rate:
                self.block_samples = min(self.block_samples, packet.samples)
        if message.event is not None:
            self.events.append(message)
            if packet.timestamp not in self._key_starts:
                self._key_starts.append(packet.timestamp)
                key = _DTMF_KEYS[message.event[0] : message.event[0] + 1]
                self._keys = (self._keys + key)[-_KEPT_KEYS:]

    def record(self) -> Record:
        address, form = self.first.address, self.first.format
        return {
            "stream_id": self.first.packet.stream_id,
            "address": address and join_host_port(*address),
            **form._asdict(),
            **vars(self.track.stats),
            "blocks_sent": self.blocks_sent,
            "missed_deadlines": self.missed_deadlines,
            "max_lateness_ms": 1000 * self.max_lateness_s,
            "dtmf": self._keys,
        }


class Call:
    """`due_s` is when `service` should next run."""

    def __init__(self, config: RelayConfig, sink: Sink, retire: Callable[[Record], None]) -> None:
        self._config, self._sink, self._retire = config, sink, retire
        self.switch = Switch(lambda first: Leg(first, config))
        self.due_s = math.inf
        self._playing: Leg | None = None
        self._last_packet_s = -math.inf

    def is_over(self, now_s: float) -> bool:
        return not self.switch.streams and now_s - self._last_packet_s > STRAGGLERS_S

    def push(self, message: Message) -> None:
        self._last_packet_s = message.arrival_s
        self.switch.push(message)
        streams = self.switch.streams
        # A sender may run far ahead of real time, and a recording must not overflow.
        while self._config.records and streams and streams[-1].track.half_full:
            self.service(lambda: message.arrival_s)
        leg = self._playing
        if leg is None or (not leg.track.started and not self._config.records):
            self.due_s = min(self.due_s, message.arrival_s)

    def finish(self) -> None:
        """No more packets will come."""
        self.switch.poll(self.switch.last_arrival_s + STRAGGLERS_S)
        for leg in self.switch.streams:
            leg.track.finished = True

    def service(self, clock: Clock) -> None:
        now_s, streams = clock(), self.switch.streams
        self.switch.poll(now_s)
        if not streams:
            self.due_s = now_s + _IDLE_POLL_S
            return
        if now_s - self.switch.last_arrival_s > self._config.expire_s:
            streams[-1].track.finished = True
        leg = streams[0]
        if leg is not self._playing:
            self._playing = leg
            self._sink.begin(leg.first)
        while leg.events:
            self._sink.event(leg.events.popleft(), now_s)
        if isinstance(leg.player, Recorder):
            self._record(leg, leg.player, clock)
        elif not leg.player.done:
            self._play(leg, leg.player, clock)
        if leg.player.done:
            self._end(streams.popleft())

    def close(self) -> None:
        """Stop now. A recording keeps what is still buffered; a listener does not wait for it."""
        try:
            self.finish()
            while self._config.records and self.switch.streams:
                self.service(lambda: self.due_s if self.due_s < math.inf else 0.0)
            while self.switch.streams:
                self._end(self.switch.streams.popleft())
        finally:
            self._sink.close()

    def _end(self, leg: Leg) -> None:
        self._retire(leg.record())
        if leg is self._playing:
            self._playing = None
            self._sink.end()

    def _play(self, leg: Leg, playout: Playout, clock: Clock) -> None:
        samples, now_s = self._sink.block_samples(leg.block_samples), clock()
        block_s = samples / leg.track.rate
        slack_s = max(block_s, self._sink.slack_s)
        if not leg.track.started:
            start_s = playout.start_s(samples)
            if start_s is None or start_s > now_s:
                self.due_s = min(now_s + _IDLE_POLL_S, math.inf if start_s is None else start_s)
                return
            self.due_s = max(start_s, self.due_s, now_s - _FILL_ALLOWANCE_S / 2)
        elif now_s - self.due_s > _MAX_BEHIND_S + block_s:
            leg.missed_deadlines += int((now_s - self.due_s) / block_s)
            leg.max_lateness_s = max(leg.max_lateness_s, now_s - self.due_s)
            self.due_s = now_s
        hurry = now_s - self.due_s > slack_s - _FILL_ALLOWANCE_S
        block = playout.read(samples, self.due_s, hurry)
        self._write(leg, block, slack_s, clock)
        self.due_s += len(block.audio) / leg.track.rate * self._sink.pace

    def _record(self, leg: Leg, recorder: Recorder, clock: Clock) -> None:
        slack_s = self._sink.slack_s
        for _ in range(_RECORDED_BLOCKS_A_TURN):
            now_s = clock()
            block = recorder.read(now_s, hurry=now_s - self.due_s > slack_s / 2)
            if block is None:
                self.due_s = now_s + _IDLE_POLL_S
                return
            self._write(leg, block, slack_s, clock)
            self.due_s = min(self.due_s + len(block.audio) / leg.track.rate, clock())

    def _write(self, leg: Leg, block: Block, slack_s: float, clock: Clock) -> None:
        if len(block.audio):
            self._sink.write(block, self.due_s)
            late_s = clock() - self.due_s
            leg.blocks_sent += 1
            leg.missed_deadlines += late_s > slack_s
            leg.max_lateness_s = max(leg.max_lateness_s, late_s)
