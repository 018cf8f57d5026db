"""Spreads calls over processes. The front reads the source, and each worker schedules its own."""

import gc
import math
import multiprocessing
import os
import pickle
import signal
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import zmq

from plc.errors import InputError
from plc.playout.selector import STRAGGLERS_S
from plc.relay.calls.call import Clock
from plc.relay.calls.scheduler import Scheduler
from plc.relay.config import RelayConfig
from plc.relay.io.output import open_output
from plc.relay.shared import Shared
from plc.service import signals
from plc.service.ledger import Record
from transports.errors import TransportError
from transports.files.recording import PARTIAL
from transports.packet import Message
from transports.zeromq.sockets import read_ready

_CHECK_S, _NEWS_S = 0.05, 0.5
_QUEUED_BATCHES = 2000
_STOP_WAIT_S = 10.0


class _News(NamedTuple):
    """What a worker tells the front. The first one says that it is ready."""

    active: list[Record]
    ended: list[Record]  # since the last news, as are the next two
    dropped: Counter[str]
    notices: list[str]
    finishing: bool  # it has been told that no more packets will come
    error: str | None


@dataclass(eq=False)
class _Worker:
    process: BaseProcess
    inbox: zmq.Socket
    news: Connection
    latest: _News | None = None
    batch: list[Message] = field(default_factory=list)


class Pool:
    """Stands in for a `Scheduler`. A call stays with its worker, unless that one dies."""

    def __init__(self, shared: Shared) -> None:
        self._shared, self._config = shared, shared.config
        # Only our user can reach sockets in this folder, which makes it safe to unpickle from them.
        self._folder = tempfile.TemporaryDirectory(prefix="plc-")
        self._context = zmq.Context()
        self._spawned = 0
        self._finishing = False
        self._owners: dict[int, _Worker] = {}
        self._expiries_s: dict[int, float] = {}
        self.due_s = 0.0
        self._workers = [self._spawn() for _ in range(shared.config.workers)]

    @property
    def pids(self) -> list[int | None]:
        return [worker.process.pid for worker in self._workers]

    @property
    def is_playing(self) -> bool:
        news = [worker.latest for worker in self._workers]
        return any(each and (each.active or not each.finishing) for each in news)

    def prepare(self) -> None:
        while not self._shared.stopped() and any(each.latest is None for each in self._workers):
            time.sleep(_CHECK_S)
            self._check_workers()

    def active(self) -> list[Record]:
        return [record for each in self._workers if each.latest for record in each.latest.active]

    def push(self, message: Message) -> None:
        key = message.call
        if key not in self._owners:
            if len(self._owners) >= self._config.max_streams:
                self._shared.refuse(message)
                return
            self._assign(key)
        stay_s = STRAGGLERS_S if message.end else self._config.expiry_s
        self._expiries_s[key] = message.arrival_s + stay_s
        self._owners[key].batch.append(message)

    def service(self, clock: Clock) -> None:
        for worker in self._workers:
            if worker.batch:
                try:
                    worker.inbox.send(pickle.dumps(worker.batch), zmq.NOBLOCK)
                except zmq.Again:  # a worker that hangs must not hold up the others
                    self._shared.dropped["worker_busy"] += len(worker.batch)
                worker.batch = []
        if (now_s := clock()) >= self.due_s:
            self.due_s = now_s + _CHECK_S
            self._check_workers()
            for key in [key for key, time_s in self._expiries_s.items() if time_s < now_s]:
                del self._owners[key], self._expiries_s[key]

    def finish(self) -> None:
        self._finishing = True
        self._tell_all("finish")

    def close(self) -> None:
        self._tell_all("stop")
        give_up_s = time.monotonic() + _STOP_WAIT_S
        try:
            with ExitStack() as stack:
                for worker in self._workers:
                    stack.callback(self._see_off, worker, give_up_s)
        finally:
            self._workers = []
            self._context.destroy(linger=0)
            self._folder.cleanup()

    def _assign(self, key: int) -> None:
        """Give a call to the least busy worker of those that are ready."""
        load = Counter(self._owners.values())
        self._owners[key] = min(self._workers, key=lambda each: (each.latest is None, load[each]))

    def _tell_all(self, order: str) -> None:
        for worker in self._workers:
            with suppress(zmq.Again):
                worker.inbox.send(pickle.dumps(order), zmq.NOBLOCK)

    def _spawn(self) -> _Worker:
        self._spawned += 1
        url = f"ipc://{self._folder.name}/{self._spawned}"
        inbox = self._context.socket(zmq.PUSH)
        inbox.sndhwm, inbox.linger, inbox.reconnect_ivl = _QUEUED_BATCHES, 0, 10
        inbox.connect(url)
        context = multiprocessing.get_context("spawn")  # ZeroMQ's threads do not survive a fork
        news, outbox = context.Pipe(duplex=False)
        args = (url, outbox, os.getpid(), self._config, self._shared.reply_link)
        process = context.Process(target=_work, args=args)
        resource_tracker.ensure_running()  # its first start would lift the mask
        with signals.blocked(signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            process.start()
        outbox.close()
        return _Worker(process, inbox, news)

    def _read_news(self, worker: _Worker, until_s: float = 0.0) -> bool:
        """Whether the worker is still there."""
        try:
            while worker.news.poll(max(until_s - time.monotonic(), 0)):
                worker.latest = news = worker.news.recv()
                self._shared.dropped.update(news.dropped)
                for record in news.ended:
                    self._shared.retire(record)
                for notice in news.notices:
                    self._shared.notify(notice)
                if news.error:
                    raise TransportError(news.error)
        except (EOFError, OSError):
            return False
        return True

    def _check_workers(self) -> None:
        for index, worker in enumerate(self._workers):
            if self._read_news(worker):
                continue
            if worker.latest is None and self._spawned == len(self._workers):
                raise TransportError("a worker could not start; try again without --workers")
            self._see_off(worker, 0.0)
            self._workers[index] = successor = self._spawn()
            self._shared.dropped["worker_deaths"] += 1
            notice = f"worker {worker.process.pid} died; {successor.process.pid} replaces it"
            if any(sink.kind == "file" for sink in self._config.sinks):
                notice += f", and what it had recorded is kept as {PARTIAL}*"
            self._shared.notify(notice)
            for key in [key for key, owner in self._owners.items() if owner is worker]:
                self._assign(key)
            if self._finishing:
                self.finish()

    def _see_off(self, worker: _Worker, give_up_s: float) -> None:
        try:
            if not self._read_news(worker, give_up_s):
                worker.process.join(max(give_up_s - time.monotonic(), 0))
        finally:
            worker.process.kill()
            worker.process.join()
            worker.inbox.close()
            worker.news.close()
            if worker.latest is not None:
                for record in worker.latest.active:
                    self._shared.retire(record)


def _work(
    url: str,
    outbox: Connection,
    front_pid: int,
    config: RelayConfig,
    reply_link: socket.socket | None,
) -> None:
    ended: list[Record] = []
    notices: list[str] = []
    shared = Shared(config, notices.append, ended.append)
    shared.reply_link, shared.stopped = reply_link, lambda: os.getppid() != front_pid

    def tell(active: list[Record], finishing: bool, error: str | None = None) -> None:
        with suppress(BrokenPipeError):
            outbox.send(_News(active, ended, shared.dropped, notices, finishing, error))
        for told in (ended, shared.dropped, notices):
            told.clear()

    try:
        with zmq.Context() as context, context.socket(zmq.PULL) as inbox, shared:
            calls = Scheduler(shared, [open_output(shared, to) for to in config.sinks])
            shared.callback(calls.close)
            calls.prepare()
            gc.freeze()
            inbox.bind(url)
            _serve(inbox, calls, front_pid, tell)
    except (InputError, TransportError, OSError, zmq.ZMQError) as error:
        tell([], True, str(error))
    else:
        tell([], True)


def _serve(
    inbox: zmq.Socket, calls: Scheduler, front_pid: int, tell: Callable[[list, bool], None]
) -> None:
    news_s, finishing = -math.inf, False
    while True:
        if time.monotonic() >= news_s:
            news_s = time.monotonic() + _NEWS_S
            tell(calls.active(), finishing)
            if os.getppid() != front_pid:
                return
        for frames in read_ready(inbox, min(calls.due_s, news_s) - time.monotonic()):
            item = pickle.loads(frames[0])
            if item == "stop":
                return
            if item == "finish":
                calls.finish()
                finishing = True
                continue
            for message in item:
                calls.push(message)
        calls.service(time.monotonic)
