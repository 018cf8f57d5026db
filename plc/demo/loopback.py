"""A clip sent through ZeroMQ on this machine, into the relay's jitter buffer and the engine.

The sockets and the messages are real. The clock is simulated, so that a run is quick, and gives
the same audio however busy the machine is.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from plc.evaluate.case import Case
from plc.playout.buffer import BUFFERING, DONE, JitterBuffer
from plc.playout.stats import ReceiverStats
from plc.playout.warm_up import warm_up
from plc.relay.io.audio_input import marker, to_messages
from transports.codecs import open_codec
from transports.endpoint import LOOPBACK, parse_endpoint
from transports.errors import TransportError
from transports.impair import Network
from transports.packet import AudioFormat, Message
from transports.zeromq import wire
from transports.zeromq.sockets import Publisher, Subscriber

_STREAM_ID = 1
_PATIENCE_S = 20.0
# Rounding must not make a packet late that arrives exactly on time.
_TIE_S = 1e-9


@dataclass(frozen=True)
class Streamed:
    case: Case  # with the late packets lost too
    late: int
    audio: np.ndarray
    cpu_share: float  # of the jitter buffer and the engine
    url: str


def stream(case: Case, network: Network, delay_ms: float) -> Streamed:
    """Send the packets that `case` does not lose, and play each `delay_ms` after it was sent."""
    rate, delay_s = case.sample_rate, delay_ms / 1000 + _TIE_S
    form = AudioFormat(rate, case.channels, "f32le")
    sent = list(to_messages(np.split(case.clean, len(case.lost)), open_codec(form), _STREAM_ID))
    survivors = [
        (p.timestamp / rate, p) for p, lost in zip(sent, case.lost, strict=True) if not lost
    ]
    arrivals = [
        (arrival_s, packet)
        for arrival_s, packet in network.carry(survivors, case.packet_ms / 1000)
        if arrival_s <= packet.timestamp / rate + delay_s
    ]
    lost = np.ones_like(case.lost)
    lost[[packet.timestamp // case.packet_size for _, packet in arrivals]] = False
    # A header stands in for each missing packet, so that no fill runs on into one that will come.
    arrivals += [(p.timestamp / rate, replace(p, lost=True)) for p in compress(sent, lost)]
    end = marker(len(lost) + 1, len(case.clean), _STREAM_ID, form, end=True)
    arrivals += [
        (0.0, marker(0, 0, _STREAM_ID, form)),
        (case.duration_s - case.packet_ms / 1000, end),
    ]
    arrivals.sort(key=lambda arrival: (arrival[0], arrival[1].sequence))
    with (
        Subscriber(parse_endpoint(f"tcp://{LOOPBACK}:0")) as subscriber,
        Publisher(parse_endpoint(subscriber.url)) as publisher,
    ):
        carried = _carry(publisher, subscriber, [packet for _, packet in arrivals])
        received = [
            replace(packet, arrival_s=when_s)
            for (when_s, _), packet in zip(arrivals, carried, strict=True)
        ]
    audio, cpu_s = _play(case, received, delay_s)
    late = len(survivors) - int(np.count_nonzero(~lost))
    return Streamed(replace(case, lost=lost), late, audio, cpu_s / case.duration_s, subscriber.url)


def _carry(
    publisher: Publisher, subscriber: Subscriber, messages: Sequence[Message]
) -> Iterator[Message]:
    """Each packet as it comes out of the far socket; one at a time, so that no queue overflows."""
    trouble = TransportError(f"nothing gets through {subscriber.url}; allow TCP on loopback")
    subscriber.subscribe([wire.topic(_STREAM_ID)])
    give_up_s = time.monotonic() + _PATIENCE_S
    while not publisher.wait_for_subscriber(wire.topic(_STREAM_ID), 0.05):
        subscriber.receive(0)  # a socket takes a new connection only while it is being used
        if time.monotonic() > give_up_s:
            raise trouble
    for message in messages:
        publisher.send(wire.serialise(message))
        give_up_s = time.monotonic() + _PATIENCE_S
        while not (found := subscriber.receive(0.05)):
            if time.monotonic() > give_up_s:
                raise trouble
        yield wire.parse(found[0])


def _play(case: Case, received: Sequence[Message], delay_s: float) -> tuple[np.ndarray, float]:
    """The audio in line with the clean clip, and the CPU seconds that it took."""
    warm_up(case.sample_rate, case.channels, None)
    buffer = JitterBuffer(received[0].format, None, ReceiverStats())
    coming, blocks, played = deque(received), [], 0
    start_s = time.thread_time()
    while played < len(case.clean) and buffer.state is not DONE:
        now_s = played / case.sample_rate + delay_s
        while coming and coming[0].arrival_s <= now_s:
            buffer.push(coming.popleft())
        if buffer.activity is BUFFERING:
            buffer.start()
        blocks.append(buffer.render(now_s, hurry=False).audio)
        played += len(blocks[-1])
    cpu_s = time.thread_time() - start_s
    return np.concatenate(blocks)[: len(case.clean)].astype(np.float32), cpu_s
