"""A sender, a network and a listener on a virtual clock."""

import math
from dataclasses import replace

import numpy as np

import plc

RATE, SIZE = 8000, 160
FADE = RATE // 100


def noise(packets, size=SIZE):
    """Audio in which no value comes twice, so that each sample tells its position."""
    return np.random.default_rng(1).uniform(-0.3, 0.3, packets * size)


def tone(packets, hertz=440.0):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(packets * SIZE) / RATE + 0.1)


def vowel(packets):
    time_s = np.arange(packets * SIZE) / RATE
    return sum(0.2 / k * np.sin(2 * np.pi * 125 * k * time_s + k) for k in range(1, 12))


def send(audio, *, lose=(), size=SIZE, sequence=0, timestamp=0, start_s=0.0, end=True, **fields):
    """(arrival time, packet) for `audio` on a perfect network."""
    sent = [
        (
            start_s + at / RATE,
            plc.Packet(
                (sequence + index) % 2**16,
                (timestamp + at) % 2**32,
                audio[at : at + size],
                end=end and at + size >= len(audio),
                **fields,
            ),
        )
        for index, at in enumerate(range(0, len(audio), size))
    ]
    return [each for index, each in enumerate(sent) if index not in lose]


def shifted(arrivals, first, **steps):
    """`arrivals` with `steps` added to the packets' fields from index `first` on."""
    return arrivals[:first] + [
        (time_s, replace(packet, **{name: getattr(packet, name) + n for name, n in steps.items()}))
        for time_s, packet in arrivals[first:]
    ]


class Listener:
    """Pulls at a steady rate, and keeps the audio and the counters after each pull."""

    def __init__(self, arrivals, *, pull=SIZE, from_s=0.0, until_s=None, **options):
        arrivals = sorted(arrivals, key=lambda each: each[0])
        receiver = plc.Receiver(RATE, **options)
        until_s = arrivals[-1][0] + 0.7 if until_s is None else until_s
        blocks, self._history, taken = [], [], 0
        for at in range(round(from_s * RATE), round(until_s * RATE), pull):
            while taken < len(arrivals) and arrivals[taken][0] <= at / RATE + 1e-9:
                receiver.push(arrivals[taken][1], arrivals[taken][0])
                taken += 1
            blocks.append(receiver.pull(pull, at / RATE))
            if pull >= SIZE:
                self._history.append((at / RATE, receiver.stats))
        self.out, self.stats = np.concatenate(blocks), receiver.stats
        self.heard = np.trim_zeros(self.out, "f")

    def at(self, time_s):
        return next(stats for then_s, stats in self._history if then_s >= time_s)

    def delays_ms(self, from_s=0.0):
        return np.array([stats.delay_ms for then_s, stats in self._history if then_s >= from_s])

    def positions(self, audio):
        """The position in `audio`, which `noise` made, of each sample that played unchanged."""
        order = np.argsort(audio)
        found = order[np.minimum(np.searchsorted(audio, self.out, sorter=order), len(audio) - 1)]
        return found[audio[found] == self.out]


def assert_exact(heard, audio, lost=(), size=SIZE):
    """Bit-exact, except in the lost packets and the fade after each."""
    kept = np.ones(len(audio), bool)
    for index in lost:
        kept[index * size : (index + 1) * size + FADE] = False
    np.testing.assert_array_equal(heard[: len(audio)][kept], audio[kept])


def sharpest_bend(audio):
    """A click shows in the second difference, which for a sine is as smooth as the sine."""
    return np.abs(np.diff(audio, 2)).max()


def rms(audio):
    return np.sqrt(np.mean(audio**2))


def through_repairer(repairer, arrivals, fill_s=0.0):
    """What is sent for these timed datagrams, and when. Making packets takes `fill_s`."""
    sent = []

    def send(time_s, datagrams, made):
        time_s = max([time_s + fill_s * made, *(each[0] for each in sent[-1:])])
        sent.extend((time_s, each) for each in datagrams)

    for time_s, datagram in [*arrivals, (math.inf, None)]:
        while (due_s := repairer.due_s) is not None and due_s < time_s:
            send(due_s, repairer.poll(due_s), True)
        if datagram is not None:
            out = repairer.feed(datagram, time_s)
            send(time_s, out, len(out) > 1)
    return sent
