"""Faults of real senders and taps, each replayed through the relay to a file."""

import random
import struct
from pathlib import Path

import pytest
import soundfile

from tests.capture import tap
from tests.capture.tap import ALICE, BOB, CAROL, rtp, sdp, setup, voice
from tests.relay.test_captures import relay
from transports.rtp import header

PAYLOADS = voice(4)[0]


def retimed(time_of):
    return [(time_of(at), packet) for at, packet in rtp(PAYLOADS)]


def sent(*packets):
    """Each of `packets` is a type, a timestamp and a payload. They are 20 ms apart."""
    return [
        (k / 50, tap.udp(ALICE, BOB, header.serialise((kind, k, timestamp, 1, payload, False))))
        for k, (kind, timestamp, payload) in enumerate(packets)
    ]


def two_legs():
    onward = rtp(PAYLOADS, BOB, CAROL, 0.005)
    return rtp(PAYLOADS) + [each for k, each in enumerate(onward) if k % 10 != 5]


def long_hold():
    later = rtp(PAYLOADS[100:], start_s=32, first=100)
    return rtp(PAYLOADS[:100]) + later


def wall_clock():
    draw = random.Random(0)
    return sent(*((0, 999 + 160 * k + draw.randint(-40, 40), p) for k, p in enumerate(PAYLOADS)))


def srtp():
    draw = random.Random(0)
    return rtp([draw.randbytes(170) for _ in PAYLOADS])


def key_ends_retimed():
    packets = [(0, 160 * k, payload) for k, payload in enumerate(PAYLOADS)]
    packets[50:53] = [(101, 8000, struct.pack(">BBH", 1, 0, 160 * k)) for k in (1, 2, 3)]
    packets[53:56] = [(101, 160 * k, struct.pack(">BBH", 1, 0x80, 640)) for k in (53, 54, 55)]
    return sent(*packets)


def keys_by_sdp():
    types = "96 telephone-event/8000"
    return setup("a", sdp(ALICE, types), sdp(BOB, types)) + tap.with_key(rtp(PAYLOADS), 50, 7, 96)


def noise_first():
    audio = [(96, 320 * k, payload) for k, payload in enumerate(voice(2, "s16be", 16_000)[0])]
    return sent((13, 0, b"\x50"), *audio[1:])


def aes67():
    packets = rtp([bytes(36)] * 4000, kind=96, ticks=6)
    return [(k / 8000, packet) for k, (_, packet) in enumerate(packets)]


def column(name, values):
    return lambda streams, _: sorted(stream[name] for stream in streams) == values


whole = column("packets_discarded", [0])
# The packets, the flags, the seconds of each file, and a check of the counters and the notices.
FAULTS = {
    "one SSRC both ways": (
        lambda: rtp(PAYLOADS) + rtp(PAYLOADS, BOB, ALICE),
        "--multi",
        [4, 4],
        column("packets_discarded", [0, 0]),
    ),
    "two legs": (two_legs, "--multi", [4, 4], column("packets_lost", [0, 20])),
    "a slow sender": (lambda: retimed(lambda at: 1.25 * at), "", None, whole),
    "a fast sender": (lambda: retimed(lambda at: at / 4), "", [4], whole),
    "no arrival times": (lambda: retimed(lambda _: 0), "", [4], whole),
    "a long hold": (long_hold, "", [34], whole),
    "a wall clock": (wall_clock, "--delay-ms 80", [4], column("concealed_samples", [0])),
    "a wrong rate": (
        lambda: rtp(voice(4, "s16be")[0], kind=11),
        "",
        None,
        lambda _, said: "8000 Hz" in said and "11=L16/8000" in said,
    ),
    "SRTP": (srtp, "", [], lambda streams, said: streams is None and "look encrypted" in said),
    "a key's ends retimed": (key_ends_retimed, "", [4], column("dtmf", ["1"])),
    "keys by the SDP": (keys_by_sdp, "", [4], lambda s, said: s[0]["dtmf"] == "7" and not said),
    "noise first": (
        noise_first,
        "--payload-type 96=L16/16000",
        [2],
        column("sample_rate", [16_000]),
    ),
    "AES67 at 125 us": (aes67, "--payload-type 96=L24/48000/2 --delay-ms 10", [0.5], whole),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_has_its_right_result(name, capfd):
    build, flags, seconds, is_right = FAULTS[name]
    to = "{stream}.wav" if "--multi" in flags else "out.wav"
    stats = relay(tap.write(build()), *flags.split(), to=to)
    assert is_right(stats and stats["streams"], capfd.readouterr().err)
    lengths = [soundfile.info(path).duration for path in Path().glob("*.wav")]
    assert len(lengths) == 1 if seconds is None else lengths == pytest.approx(seconds, abs=0.005)
