"""The way to rtpengine, and the tasks that wait for it on the proxy's one thread."""

import itertools
import secrets
import time
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from plc.proxy.loop import Loop
from plc.service.ledger import Record
from transports import udp
from transports.endpoint import Endpoint
from transports.packet import Address, BadPacket
from transports.signalling import ng

_REPEAT_S = 0.25  # rtpengine knows a repeat by its cookie
_PATIENCE_S = 2.0  # with our own commands. Less would take a busy rtpengine for a dead one.

Task = Coroutine[Any, Any, None]


class Failure(Exception):
    """rtpengine has not done what it was asked."""


class Silence(Failure):
    """rtpengine has not replied in time."""


@dataclass
class _Exchange:
    task: Task
    datagram: bytes
    repeat_s: float
    give_up_s: float


@types.coroutine
def _suspended(keep: Callable[[Task], object]) -> Generator[Any, Any, Any]:
    """Hands the running task to `keep`, and returns what `Link.run` then wakes it with."""
    return (yield keep)


class Link:
    """The socket to rtpengine. `is_silent` says whether its last exchange had no reply."""

    def __init__(self, where: Endpoint, loop: Loop) -> None:
        self._loop, self.is_silent = loop, False
        # The SIP proxy's replies have a socket of their own, so that they never queue behind ours.
        (self._theirs, self.address), (self._ours, _) = udp.dial(where), udp.dial(where)
        for link in (self._theirs, self._ours):
            link.connect(self.address)
            udp.prepare_to_read(link)
            loop.watch(link, self._on_reply, urgent=True)
        self._exchanges: dict[bytes, _Exchange] = {}
        self._sleepers: dict[Task, float] = {}
        self._prefix, self._cookies = b"plc-%b-" % secrets.token_hex(6).encode(), itertools.count()

    def run(self, task: Task, woken_by: bytes | Failure | None = None) -> None:
        """Run `task` until it has to wait."""
        try:
            keep = task.throw(woken_by) if isinstance(woken_by, Failure) else task.send(woken_by)
        except StopIteration:
            return
        except Exception as error:  # a fault in one call must not end the others
            self._loop.note_failure(error)
            return
        keep(task)

    def tick(self, now_s: float) -> None:
        for cookie, exchange in list(self._exchanges.items()):
            if now_s >= exchange.give_up_s:
                del self._exchanges[cookie]
                self.is_silent = True
                self._loop.notice("upstream", "rtpengine does not reply; check --upstream")
                self.run(exchange.task, Silence("rtpengine does not reply"))
            elif now_s >= exchange.repeat_s:
                exchange.repeat_s = now_s + _REPEAT_S
                self._send(exchange.datagram)
        for task in [task for task, wake_s in self._sleepers.items() if now_s >= wake_s]:
            del self._sleepers[task]
            self.run(task)
            self._loop.serve_urgent(0)

    async def sleep(self, seconds: float) -> None:
        await _suspended(lambda task: self._sleepers.update({task: time.monotonic() + seconds}))

    async def exchange(self, datagram: bytes, patience_s: float = _PATIENCE_S) -> bytes:
        """The reply to a whole command, with its cookie."""

        def keep(task: Task) -> None:
            now_s, cookie = time.monotonic(), ng.split_cookie(datagram)[0]
            self._exchanges[cookie] = _Exchange(
                task, datagram, now_s + _REPEAT_S, now_s + patience_s
            )

        self._send(datagram)
        return await _suspended(keep)

    async def ask(self, message: Record) -> Record:
        """The reply to a command of our own, unless that is an error."""
        datagram = await self.exchange(
            ng.serialise(b"%b%d" % (self._prefix, next(self._cookies)), message)
        )
        try:
            reply = ng.parse(ng.split_cookie(datagram)[1])
        except BadPacket as error:
            raise Silence(f"rtpengine's reply cannot be read: {error}") from None
        if reply.get("result") not in ("ok", "pong"):
            raise Failure(str(reply.get("error-reason") or reply.get("message")))
        return reply

    def _send(self, datagram: bytes) -> None:
        with suppress(OSError):  # it is repeated, and then given up
            (self._ours if datagram.startswith(self._prefix) else self._theirs).send(datagram)

    def _on_reply(self, data: bytes, source: Address, now_s: float, behind: bool) -> None:
        if exchange := self._exchanges.pop(data.partition(b" ")[0], None):
            self.is_silent = False
            self.run(exchange.task, data)


class Turns:
    """A lock for the tasks of a `Link`, which get it in the order that they asked."""

    def __init__(self, link: Link) -> None:
        self._link, self._waiting, self.is_held = link, deque[Task](), False

    async def __aenter__(self) -> None:
        if self.is_held:
            await _suspended(self._waiting.append)
        self.is_held = True

    async def __aexit__(self, *_: object) -> None:
        self.is_held = bool(self._waiting)
        if self._waiting:
            self._link.run(self._waiting.popleft())
