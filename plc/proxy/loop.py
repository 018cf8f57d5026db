"""One thread that reads every socket, and hands each datagram to that socket's handler."""

import heapq
import itertools
import select
import socket
import time
from collections import Counter
from collections.abc import Callable

from plc.service.notices import Notices
from transports import udp
from transports.packet import Address
from transports.rtp.header import MAX_DATAGRAM_BYTES

# A datagram that has waited this long for us is forwarded with no repair. Less would skip repairs
# in every burst of loss; more would let one call's repairs delay the others' audio.
BEHIND_S = 0.02
# Waking up costs more than forwarding a packet. So above this many datagrams a second, the loop
# rests whenever it has caught up, which trades that much delay for CPU time.
_BUSY_PER_S, _REST_S = 2000, 0.001
# For this long after the loop has caught up, a datagram is too young to be worth asking its age.
_FRESH_S = 0.002
_ANCIENT_S = 1.0
_URGENT_EVERY_S = 0.0005  # within a round of audio, so that signalling waits for one repair at most
_MOST_UDP_BYTES = 1 << 16
_REPEAT_NOTICE_S = 60.0

# Takes a datagram, its source, when it came, and whether the loop is behind. A datagram past the
# size limit is cut to a byte over it.
Handler = Callable[[bytes, Address, float, bool], None]
Timer = Callable[[float, float], None]  # takes the time that it was set for, and the present


class Loop:
    """The reader of all sockets. `dropped` counts the datagrams not passed on, by reason.

    Of the `handled` datagrams of audio, the `late` ones had waited too long to be repaired.
    """

    def __init__(self, notify: Callable[[str], None]) -> None:
        self.dropped, self.handled, self.late = Counter[str](), 0, 0
        self._urgent: dict[int, tuple[socket.socket, Handler]] = {}
        self._urgent_poller = select.poll()
        self._timers: list[tuple[float, int, Timer]] = []
        self._timer_order = itertools.count()
        self._notices = Notices(notify, _REPEAT_NOTICE_S)
        self.notice_once = Notices(notify).tell
        self._is_busy, self._fresh_until_s = False, 0.0
        self._handlers: dict[int, tuple[socket.socket, Handler]] = {}
        # `selectors` would serve too, at the cost of several more Python calls for each packet.
        self._poller = select.epoll() if hasattr(select, "epoll") else select.poll()
        self._ticks_per_s = 1 if hasattr(select, "epoll") else 1000

    def watch(self, link: socket.socket, handler: Handler, *, urgent: bool = False) -> None:
        """An `urgent` socket is for signalling. It goes first, and its datagrams are never cut."""
        self._poller.register(link, select.POLLIN)
        (self._urgent if urgent else self._handlers)[link.fileno()] = link, handler
        if urgent:
            self._urgent_poller.register(link, select.POLLIN)

    def forget(self, link: socket.socket) -> None:
        if self._handlers.pop(link.fileno(), None):
            self._poller.unregister(link)

    def call_at(self, time_s: float, timer: Timer) -> None:
        heapq.heappush(self._timers, (time_s, next(self._timer_order), timer))

    def run_for(self, seconds: float) -> None:
        """Serve the sockets. Under load, datagrams are left to gather between rounds."""
        stop_s, handled = time.monotonic() + seconds, 0
        while (now_s := time.monotonic()) < stop_s:
            count = self.step(0 if self._is_busy else stop_s - now_s)
            handled += count
            if self._is_busy and not count:
                self._fresh_until_s = now_s + _FRESH_S
                self.serve_urgent(_REST_S)
        self._is_busy = handled > _BUSY_PER_S * seconds

    def step(self, timeout_s: float) -> int:
        """Read once from each socket that is ready, so that a flood on one starves no other."""
        if self._timers:
            timeout_s = min(timeout_s, max(self._timers[0][0] - time.monotonic(), 0))
        ready = self._poller.poll(timeout_s * self._ticks_per_s)
        urgent_s = time.monotonic() + _URGENT_EVERY_S
        for number, _ in ready:
            now_s, age_s = time.monotonic(), 0.0
            if number in self._urgent or now_s > urgent_s:
                self.serve_urgent(0)
                urgent_s = now_s + _URGENT_EVERY_S
            try:
                link, handler = self._handlers[number]
                if now_s < self._fresh_until_s:
                    data, source = link.recvfrom(MAX_DATAGRAM_BYTES + 1)
                else:
                    data, source, age_s = udp.read(link)
                    if not age_s and udp.NOTES_ARRIVALS:  # older than `read` will vouch for
                        age_s = _ANCIENT_S
            except (KeyError, OSError):  # it is urgent, or its call ended earlier in this round
                continue
            self.handled += 1
            self.late += age_s > BEHIND_S
            try:
                handler(data, source[:2], now_s - age_s, age_s > BEHIND_S)
            except Exception as error:  # a fault in one call must not end the others
                self.note_failure(error)
        if self._timers:
            self._run_timers(time.monotonic())
        return len(ready)

    def _run_timers(self, now_s: float) -> None:
        """A timer that is set from here waits for the next round."""
        due = []
        while self._timers and self._timers[0][0] <= now_s:
            due.append(heapq.heappop(self._timers))
        for time_s, _, timer in due:
            try:
                timer(time_s, time.monotonic())
            except Exception as error:
                self.note_failure(error)
            self.serve_urgent(0)

    def serve_urgent(self, timeout_s: float) -> None:
        for number, _ in self._urgent_poller.poll(1000 * timeout_s):
            link, handler = self._urgent[number]
            try:
                data, source = link.recvfrom(_MOST_UDP_BYTES)
            except OSError:  # such as word that a peer's port is closed
                continue
            try:
                handler(data, source[:2], time.monotonic(), False)
            except Exception as error:
                self.note_failure(error)

    def note_failure(self, error: Exception) -> None:
        self.dropped["failed"] += 1
        self.notice("failed", f"a datagram could not be handled: {error!r}")

    def notice(self, kind: str, message: str) -> None:
        """Tell the user, but of each `kind` only once a minute."""
        self._notices.tell(kind, message, time.monotonic())

    def close(self) -> None:
        for link, _ in (self._handlers | self._urgent).values():
            link.close()
        self._handlers.clear()
        if hasattr(self._poller, "close"):
            self._poller.close()
