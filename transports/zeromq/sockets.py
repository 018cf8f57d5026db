"""ZeroMQ sockets that carry single-frame messages."""

import errno
import os
import select
import socket
import stat
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from types import SimpleNamespace

import zmq
from zmq.utils.monitor import recv_monitor_message

from transports.endpoint import Endpoint, cannot_listen, join_host_port, resolve, resolve_peer
from transports.errors import TransportError
from transports.zeromq.curve import Keys
from transports.zeromq.wire import MAX_MESSAGE_BYTES

# libzmq hangs up on a peer whose message passes this, so it lies well above what we count and drop.
HANG_UP_BYTES = 4 * MAX_MESSAGE_BYTES
_QUEUE_MESSAGES = 4000
_BATCH = 256
_LINGER_MS = 1000
_REDIAL_S = 0.3
# A peer that vanishes sends no goodbye. One that answers no ping for this long is hung up on.
_PING_MS, _SILENCE_MS = 1000, 3000
_CHECK_S = 0.05
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


def read_ready(source: zmq.Socket, timeout_s: float) -> list[list[bytes]]:
    """The waiting messages, each as its frames. Unlike `poll`, waits to under a millisecond."""
    if timeout_s > 0 and not int(source.getsockopt(zmq.EVENTS)) & zmq.POLLIN:
        select.select([int(source.getsockopt(zmq.FD))], [], [], timeout_s)
    messages: list[list[bytes]] = []
    try:
        while len(messages) < _BATCH:
            messages.append(source.recv_multipart(zmq.NOBLOCK))
    except zmq.Again:
        pass
    return messages


class _Socket(ExitStack):
    """One socket in a context of its own, so that its allow-list guards it alone."""

    def __init__(self, kind: int, endpoint: Endpoint, listen: bool, keys: Keys | None) -> None:
        super().__init__()
        self._context = zmq.Context()
        self.callback(self._context.destroy)
        self._socket = self._context.socket(kind)
        self._socket.linger = 0
        self._socket.maxmsgsize = HANG_UP_BYTES
        self._socket.sndhwm = self._socket.rcvhwm = _QUEUE_MESSAGES
        self._socket.heartbeat_ivl, self._socket.heartbeat_timeout = _PING_MS, _SILENCE_MS
        # Without this, a connecting socket queues stale audio for a peer that is gone.
        self._socket.immediate = kind == zmq.XPUB
        self.dropped: Counter[str] = Counter()
        self._monitor = None if listen else self._socket.get_monitor_socket()
        self.callback(self._stop_monitor)
        try:
            if keys is not None:
                self._secure(keys, listen)
            self.url = self._attach(endpoint, listen)
        except BaseException:
            self.close()
            raise

    def _secure(self, keys: Keys, listen: bool) -> None:
        if not (keys.allowed if listen else keys.server):
            return
        self._socket.curve_publickey, self._socket.curve_secretkey = keys.public, keys.secret
        if not listen:
            self._socket.curve_serverkey = keys.server
            return
        from zmq.auth.thread import ThreadAuthenticator

        # Without an authenticator, CURVE admits every client that knows our public key.
        authenticator = ThreadAuthenticator(self._context)
        authenticator.start()
        self.callback(authenticator.stop)
        self.callback(self._socket.close)
        allow_list = SimpleNamespace(callback=lambda _domain, key: key in keys.allowed)
        authenticator.configure_curve_callback("*", allow_list)
        self._socket.curve_server = True

    def _attach(self, endpoint: Endpoint, listen: bool) -> str:
        url = endpoint.text
        if endpoint.host:
            found = resolve(endpoint.host, endpoint.port) if listen else resolve_peer(endpoint)
            self._socket.ipv6 = found[0] == socket.AF_INET6
            url = f"tcp://{join_host_port(*found[1])}"
        elif listen:
            _check_ipc_path_is_free(endpoint)
        try:
            (self._socket.bind if listen else self._socket.connect)(url)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            if listen:
                raise cannot_listen(endpoint, error.errno, cause) from None
            raise TransportError(f"cannot connect to {endpoint} ({cause}); check it") from None
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT) if listen else url

    def _connection_events(self) -> Iterator[int]:
        while self._monitor is not None and self._monitor.poll(0):
            yield recv_monitor_message(self._monitor)["event"]

    def _stop_monitor(self) -> None:
        if self._monitor is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._monitor = None


def _check_ipc_path_is_free(endpoint: Endpoint) -> None:
    """libzmq deletes whatever is at the path, be it a live socket or the user's file."""
    path = endpoint.text.removeprefix("ipc://")
    if not os.path.exists(path):
        return
    with socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(os.stat(path).st_mode) or probe.connect_ex(path) == 0:
            raise cannot_listen(endpoint, errno.EADDRINUSE, None)


class Publisher(_Socket):
    """Sends without ever blocking. What no subscriber takes is dropped.

    `dropped` counts as "unsent" what a subscriber missed by stalling or going away, and `notify`
    hears of each such spell.
    """

    def __init__(self, endpoint: Endpoint, *, listen: bool = False, keys: Keys | None = None):
        super().__init__(zmq.XPUB, endpoint, listen, keys)
        self._socket.linger = _LINGER_MS
        self._socket.xpub_nodrop = self._socket.xpub_verboser = True
        self.notify: Callable[[str], None] = lambda _: None
        self._subscriptions: Counter[bytes] = Counter()
        self._was_heard = False
        self._trouble, self._trouble_s = "", 0.0
        self._next_check_s = 0.0

    def wait_for_subscriber(
        self, topic: bytes | None, timeout_s: float, stopped: Callable[[], bool] = lambda: False
    ) -> bool:
        """Whether someone subscribed in time: to messages that start with `topic`, or to any."""
        give_up_s = time.monotonic() + timeout_s
        refusals = 0
        while not stopped() and (left_s := give_up_s - time.monotonic()) > 0:
            self._read_subscriptions(min(left_s, _CHECK_S))
            if any(topic is None or topic.startswith(each) for each in self._subscriptions):
                return True
            for event in self._connection_events():
                # A peer that is just shutting down also breaks off one handshake.
                unexplained = event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
                refusals += bool(event & _REFUSED) * (1 if unexplained else 3)
            if refusals >= 3:
                raise TransportError(
                    f"{self.url} refused the connection; check that it is a ZeroMQ subscriber, "
                    "and that --key and --server-key match its --allow and --key"
                )
        return False

    def send(self, data: bytes) -> None:
        if (now_s := time.monotonic()) >= self._next_check_s or not self._subscriptions:
            self._next_check_s = now_s + _CHECK_S
            self._read_subscriptions(0)
        try:
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            self._drop("a subscriber has stopped reading", now_s)
            if self._subscriptions.total() > 1:
                self._send_to_the_others(data)
        else:
            if self._was_heard and not self._subscriptions:
                self._drop("its subscriber has gone", now_s)
        self._stop_monitor()

    def _read_subscriptions(self, timeout_s: float) -> None:
        for frames in read_ready(self._socket, timeout_s):
            change = {b"\0": -1, b"\1": 1}.get(frames[0][:1], 0)
            self._subscriptions += Counter({frames[0][1:]: change})
            self._was_heard |= change > 0

    def _send_to_the_others(self, data: bytes) -> None:
        """From here libzmq passes the stalled one over, unseen, until it reads again."""
        self._socket.xpub_nodrop = False
        self._socket.send(data)
        self._socket.xpub_nodrop = True

    def _drop(self, cause: str, now_s: float) -> None:
        self.dropped["unsent"] += 1
        if cause != self._trouble or now_s - self._trouble_s > _SILENCE_MS / 1000:
            self.notify(f"audio for {self.url} is dropped, as {cause}")
        self._trouble, self._trouble_s = cause, now_s


class Subscriber(_Socket):
    """Receives nothing before `subscribe`. `dropped` counts what was not a single frame."""

    def __init__(self, endpoint: Endpoint, *, listen: bool = True, keys: Keys | None = None):
        super().__init__(zmq.SUB, endpoint, listen, keys)
        self._redial_s: float | None = None
        self._was_connected = False
        self._next_check_s = 0.0

    def subscribe(self, topics: Iterable[bytes] = (b"",)) -> None:
        for topic in topics:
            self._socket.subscribe(topic)

    def receive(self, timeout_s: float) -> list[bytes]:
        messages = read_ready(self._socket, timeout_s)
        if not messages and time.monotonic() >= self._next_check_s:
            self._next_check_s = time.monotonic() + _CHECK_S
            self._redial_if_deaf()
        whole = [frames[0] for frames in messages if len(frames) == 1]
        if len(whole) < len(messages):
            self.dropped["foreign"] += len(messages) - len(whole)
        return whole

    def _redial_if_deaf(self) -> None:
        """After hanging up on an oversized message, libzmq never connects again by itself."""
        for event in self._connection_events():
            if event == zmq.EVENT_DISCONNECTED:
                self._redial_s = time.monotonic() + _REDIAL_S
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._redial_s, self._was_connected = None, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._was_connected = True
        if self._redial_s is not None and time.monotonic() >= self._redial_s:
            self.dropped["oversized"] += self._was_connected
            self._redial_s, self._was_connected = None, False
            self._socket.disconnect(self.url)
            self._socket.connect(self.url)
