"""Plays one track to a file: every sample position once, in its place.

A file has no deadline. So nothing is spliced or skipped, and a stall costs no audio.
"""

from plc.playout.delay import DelayLimits
from plc.playout.track import Block, Track
from transports.packet import Packet


class Recorder:
    """Waits for a missing packet as long as `limits` allow, counted from when it was due."""

    def __init__(self, track: Track, limits: DelayLimits) -> None:
        self.track = track
        self._wait_s = limits.range_s[1]
        track.stats.delay_ms = track.stats.target_delay_ms = 1000 * self._wait_s

    @property
    def done(self) -> bool:
        return self.track.done

    def push(self, packet: Packet, arrival_s: float) -> None:
        self.track.push(packet, arrival_s)

    def read(self, now_s: float, hurry: bool = False) -> Block | None:
        """The next audio that is settled by `now_s`, if there is any."""
        track = self.track
        ready = track.started and track.is_ready()
        head = track.head
        if head is None:
            return None
        # The hole before the head was due a packet before the head was.
        late_s = now_s - head.arrival_s + track.timeline.packet_samples / track.rate
        if not (ready or late_s >= self._wait_s or track.finished or track.half_full):
            return None
        if not track.started:
            track.start()
        block = track.render(now_s, hurry)
        track.stats.total_samples_received += len(block.audio)
        return block
