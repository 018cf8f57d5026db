"""One call: its streams, one after another, moved to its sink on schedule."""

import math
from collections import Counter
from collections.abc import Callable

from plc.playout.block import join
from plc.playout.buffer import BUFFERING, DONE, OPEN
from plc.playout.paced import PacedPlayout
from plc.playout.selector import STRAGGLERS_S, SourceSelector
from plc.playout.unpaced import UnpacedPlayout
from plc.relay.calls.inbound import InboundStream
from plc.relay.io.sinks import Sink
from plc.relay.shared import Shared
from plc.service.ledger import Record, stream_title
from transports.packet import Message

Clock = Callable[[], float]

# What a fill by the model may take. With less time left than this, the cheap one is used.
_FILL_ALLOWANCE_S = 0.005
# Further behind than this, the schedule starts afresh, so that overload builds no delay.
_MAX_BEHIND_S = 0.2
_IDLE_POLL_S = 0.02
# Many live calls start on whole multiples of this, so that one waking serves several of them.
# Longer saves more CPU, and adds half its length to the mean delay.
_SHARED_TICK_S = 0.005
# A file is written this often, and is then up to date on disk.
_FILE_EVERY_S = 0.2


class RelayedCall:
    """`due_s` is when `service` should next run."""

    def __init__(
        self, shared: Shared, sink: Sink, retire: Callable[[Record], None], dropped: Counter[str]
    ) -> None:
        config = shared.config
        self._sink, self._retire = sink, retire
        self.selector = SourceSelector(lambda first: InboundStream(first, shared, sink), dropped)
        self.due_s = math.inf
        self._expire_s, self._virtual = config.expiry_s, config.virtual
        self._shares_ticks = config.multi and not config.virtual
        self._playing: InboundStream | None = None
        self._block_samples = 0
        self._last_packet_s = -math.inf

    def is_over(self, now_s: float) -> bool:
        return not self.selector.streams and now_s - self._last_packet_s > STRAGGLERS_S

    def push(self, message: Message) -> None:
        selector, stream = self.selector, self._playing
        self._last_packet_s = message.arrival_s
        selector.push(message)
        if self._sink.paced:
            # A sender may run far ahead. With no real clock, its call can do the same.
            while self._virtual and selector.streams and selector.streams[-1].buffer.half_full:
                self._run_ahead()
            wakes = stream is None or stream.buffer.activity is BUFFERING
        else:
            while selector.streams and selector.streams[-1].buffer.half_full:
                self.service(lambda: message.arrival_s)
            wakes = stream is None or not self._sink.patient or message.end
        if wakes and message.arrival_s < self.due_s:
            self.due_s = message.arrival_s

    def service(self, clock: Clock) -> None:
        now_s, selector = clock(), self.selector
        selector.poll(now_s)
        streams = selector.streams
        if not streams:
            self.due_s = now_s + _IDLE_POLL_S
            return
        if now_s - selector.last_arrival_s > self._expire_s and streams[-1].buffer.state is OPEN:
            streams[-1].expired = True
            streams[-1].buffer.close()
        stream = streams[0]
        if stream is not self._playing:
            self._playing = stream
            self._sink.begin(stream.first)
        self._sink.caller = stream.latest.address
        while stream.events:
            self._sink.event(stream.events.popleft(), now_s)
        playout = stream.playout
        if isinstance(playout, PacedPlayout):
            self._play(stream, playout, now_s, clock)
            over = stream.buffer.state is DONE and playout.played_out
        else:
            self._pass_on(stream, playout, now_s, clock)
            over = stream.buffer.state is DONE
        if over:
            self._end(streams.popleft())

    def close(self) -> None:
        """Stop now. Without a pace, what is buffered is still written; a listener does not wait."""
        try:
            self.selector.finish()
            while not self._sink.paced and self.selector.streams:
                self._run_ahead()
            while self.selector.streams:
                self._end(self.selector.streams.popleft())
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Write no more, but keep the counters and all that was written."""
        while self.selector.streams:
            self._retire(self.selector.streams.popleft().record())
        self._sink.close()

    def title(self) -> str:
        return stream_title(self._playing.first) if self._playing else "a call"

    def _run_ahead(self) -> None:
        now_s = self.due_s if self.due_s < math.inf else self._last_packet_s
        self.service(lambda: now_s)

    def _end(self, stream: InboundStream) -> None:
        self._retire(stream.retire())
        if stream is self._playing:
            self._sink.end(stream.expired)
            self._playing = None

    def _play(
        self, stream: InboundStream, playout: PacedPlayout, now_s: float, clock: Clock
    ) -> None:
        sink, rate = self._sink, stream.buffer.rate
        if stream.buffer.activity is BUFFERING and not self._start(stream, playout, now_s):
            return
        block_s, behind_s = self._block_samples / rate, now_s - self.due_s
        slack_s = block_s if block_s > sink.slack_s else sink.slack_s
        if behind_s > _MAX_BEHIND_S + block_s:
            stream.missed_deadlines += int(behind_s / block_s)
            stream.max_lateness_s = max(stream.max_lateness_s, behind_s)
            self.due_s, behind_s = now_s, 0.0
        hurry = behind_s > slack_s - _FILL_ALLOWANCE_S
        if block := playout.read(self._block_samples, self.due_s, hurry):
            sink.write(block, self.due_s)
            stream.count_blocks(1, clock() - self.due_s, slack_s)
            self.due_s += block.samples / rate * sink.pace

    def _start(self, stream: InboundStream, playout: PacedPlayout, now_s: float) -> bool:
        """Whether it is time for the first block."""
        self._block_samples = self._sink.choose_size(stream.block_samples)
        start_s = playout.start_s(self._block_samples)
        if start_s is not None:
            start_s = max(start_s, min(self.due_s, now_s), now_s - _SHARED_TICK_S / 2)
            if (
                self._shares_ticks
                and self._block_samples >= 2 * _SHARED_TICK_S * stream.buffer.rate
            ):
                ticks = math.ceil(start_s / _SHARED_TICK_S - 1e-6)
                start_s = ticks * _SHARED_TICK_S
        self.due_s = min(now_s + _IDLE_POLL_S, math.inf if start_s is None else start_s)
        return self.due_s <= now_s

    def _pass_on(
        self, stream: InboundStream, playout: UnpacedPlayout, now_s: float, clock: Clock
    ) -> None:
        sink, self.due_s = self._sink, min(self.due_s, now_s)
        # Only a backlog that keeps growing is worth a worse fill here.
        if blocks := playout.read(now_s, hurry=now_s - self.due_s > sink.slack_s / 2):
            whole = join(blocks)
            if not sink.patient:
                sink.choose_size(stream.block_samples)
            for block in blocks if whole.codec.stateful and sink.passes_payloads else [whole]:
                sink.write(block, self.due_s)
            count = -(-whole.samples // stream.block_samples)
            stream.count_blocks(count, clock() - self.due_s, sink.slack_s)
        if playout.has_more(now_s):
            self.due_s = clock()
        elif sink.patient:
            self.due_s = now_s + _FILE_EVERY_S
        else:
            self.due_s = min(now_s + _FILE_EVERY_S, playout.due_s() or math.inf)
