"""A pair of ZeroMQ sockets on this machine, through which the demos' packets travel."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

from transports.endpoint import LOOPBACK, parse_endpoint
from transports.errors import TransportError
from transports.packet import Message
from transports.zeromq import wire
from transports.zeromq.sockets import Publisher, Subscriber

STREAM_ID = 1
_PATIENCE_S, _POLL_S = 20.0, 0.05
T = TypeVar("T")


class Link(ExitStack):
    """Both ends of one connection. It carries one message at a time, so no queue overflows."""

    def __init__(self) -> None:
        super().__init__()
        self._far = self.enter_context(Subscriber(parse_endpoint(f"tcp://{LOOPBACK}:0")))
        self.url = self._far.url
        self._near = self.enter_context(Publisher(parse_endpoint(self.url)))
        self._far.subscribe([wire.topic(STREAM_ID)])
        self._wait_for(self._is_connected)

    def carry(self, message: Message) -> Message:
        """The message as it comes out of the far socket."""
        self._near.send(wire.serialise(message))
        return wire.parse(self._wait_for(lambda: self._far.receive(_POLL_S))[0])

    def _is_connected(self) -> bool:
        self._far.receive(0)  # a socket takes a new connection only while it is being used
        return self._near.wait_for_subscriber(wire.topic(STREAM_ID), _POLL_S)

    def _wait_for(self, attempt: Callable[[], T]) -> T:
        give_up_s = time.monotonic() + _PATIENCE_S
        while not (result := attempt()):
            if time.monotonic() > give_up_s:
                raise TransportError(f"nothing gets through {self.url}; allow TCP on loopback")
        return result
