"""Plays one stream with no deadline: every sample position once, as soon as it is settled.

Nothing is spliced or skipped, so a stall, or a sender that runs ahead, costs no audio.
"""

from plc.playout.block import Block
from plc.playout.buffer import BUFFERING, DRAINING, JitterBuffer
from transports.packet import Message

# How long a live consumer waits for a missing packet. Longer rides out deeper reordering.
DEFAULT_WAIT_MS = 100.0
# With no arrival times to show it, a longer pause or loss is not played out.
MAX_GAP_S = 60.0
_MAX_READ_S = 0.5
# Rounding must not make a hole wait for one packet more.
_TIE_S = 1e-9


class UnpacedPlayout:
    """Waits `wait_s` for a missing packet, counted from when it was due.

    If `patient`, it waits as long at the start, in case the first packets come out of order.
    """

    def __init__(self, buffer: JitterBuffer, wait_s: float, *, patient: bool = False) -> None:
        self.buffer = buffer
        self._wait_s, self._patient = wait_s, patient
        buffer.timeline.longest_loss_s = MAX_GAP_S
        buffer.stats.delay_ms = buffer.stats.target_delay_ms = 1000 * wait_s

    def push(self, message: Message) -> None:
        self.buffer.push(message)

    def due_s(self) -> float | None:
        """When the wait for the hole before the next packet is over, if there is such a packet."""
        buffer, head = self.buffer, self.buffer.head
        # The hole was due a packet before the head was.
        packet_s = (buffer.played_samples or buffer.timeline.packet_samples) / buffer.rate
        return head.message.arrival_s - packet_s + self._wait_s - _TIE_S if head else None

    def read(self, now_s: float, hurry: bool = False) -> list[Block]:
        """Up to about half a second of the audio that is settled by `now_s`."""
        buffer, blocks, samples = self.buffer, [], 0
        while samples < _MAX_READ_S * buffer.rate and self.has_more(now_s):
            if buffer.activity is BUFFERING:
                buffer.start()
                continue
            blocks.append(buffer.render(now_s, hurry))
            samples += blocks[-1].samples
        buffer.stats.total_samples_received += samples
        return [block for block in blocks if block.samples]

    def has_more(self, now_s: float) -> bool:
        buffer = self.buffer
        settled = not self._patient if buffer.activity is BUFFERING else buffer.is_settled()
        due_s = self.due_s()
        if due_s is None:
            return False
        return settled or now_s >= due_s or buffer.state is DRAINING or buffer.half_full
