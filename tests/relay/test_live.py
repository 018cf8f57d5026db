"""Senders and relays in this process, over real sockets on loopback."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import zmq

from plc.cli.main import main
from tests.relay.rig import (
    PATIENT,
    Peer,
    assert_concealed,
    chord,
    clip,
    free_port,
    read,
    relaying,
    send_file,
    wait_for,
)
from transports.codecs import pcm
from transports.impair import Network
from transports.rtp import header
from transports.zeromq import wire

ZEROMQ, RTP = ("--from", "tcp://:0"), ("--from", "rtp://:0")


pytestmark = pytest.mark.usefixtures("scratch")


def flags(count, *lost):
    return np.isin(np.arange(count), lost)


@pytest.mark.parametrize(
    ("rate", "channels", "size", "options"),
    [
        (16000, 1, 320, {}),
        (44100, 2, 512, {"flag_loss": True}),
        (8000, 1, 160, {"network": Network(jitter_ms=60, reorder=0.1, duplicate=0.1)}),
    ],
    ids=["holes", "flags", "jitter"],
)
def test_the_file_is_the_source_with_its_gaps_filled(rate, channels, size, options):
    audio = clip("in.wav", 0.805, rate, channels)
    count = -(-len(audio) // size)
    lost = flags(count, 0, 12, 20, 21, 30, 35, count - 1)
    with relaying(*ZEROMQ, "--to", "out.wav", "--once") as relay:
        send_file("in.wav", relay.source_url, size, lost, **options)
    assert_concealed(read("out.wav"), audio, lost, size, rate)
    [stream] = relay.report()["streams"]
    assert stream["packets_lost"] == 7
    assert stream["packets_received"] >= count - 7


@pytest.mark.parametrize("subtype", ["PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"])
def test_no_bit_of_any_sample_format_is_lost(subtype, tmp_path):
    soundfile.write("in.wav", 0.7 * chord(0.1), 8000, subtype)
    with relaying("--from", "ipc://socket", "--to", "out.wav", "--once") as relay:
        send_file("in.wav", relay.source_url)
    np.testing.assert_array_equal(read("out.wav"), read("in.wav"))


def test_a_file_keeps_everything_from_a_sender_far_faster_than_real_time():
    audio, lost = clip("in.wav", 15), flags(750, 100, 400)
    with relaying(*ZEROMQ, "--to", "out.wav", "--once") as relay:
        send_file("in.wav", relay.source_url, lost=lost, paced=False)
    assert_concealed(read("out.wav"), audio, lost, 160, 8000)


def test_relays_chain_and_say_what_was_concealed():
    audio, lost = clip("in.wav", 0.8), flags(40, 10, 25)
    with (
        relaying(*ZEROMQ, "--to", "out.wav", "--once") as last,
        relaying(*ZEROMQ, "--to", last.source_url, "--once", *PATIENT) as first,
    ):
        send_file("in.wav", first.source_url, lost=lost, stream_id=77)
    assert_concealed(read("out.wav"), audio, lost, 160, 8000)
    [stream] = last.report()["streams"]
    assert [stream[k] for k in ("stream_id", "packets_lost", "packets_concealed_upstream")] == [
        77,
        0,
        2,
    ]


def test_g711_bytes_and_dtmf_cross_from_rtp_to_zeromq_and_back():
    payload, event = random.Random(0).randbytes(1600), b"\x07\x8a\x01\x40"
    with (
        Peer() as peer,
        relaying(*ZEROMQ, "--to", peer.url, "--once", *PATIENT) as back,
        relaying(*RTP, "--to", back.source_url, "--idle-exit", 0.5, *PATIENT) as there,
    ):
        for k in range(10):
            peer.send(
                header.RtpPacket(0, k, k * 160, 9, payload[k * 160 :][:160]), there.source_url
            )
        peer.send(header.RtpPacket(101, 10, 1600, 9, event), there.source_url)
    assert b"".join(p.payload for p in peer.packets if p.payload_type == 0) == payload
    assert [p.payload for p in peer.packets if p.payload_type == 101] == [event]


@pytest.mark.parametrize(("codec", "name"), [("s16be", "L16"), ("s24be", "L24")])
def test_linear_rtp_is_bit_exact(codec, name):
    audio, lost = clip("in.wav", 0.4, 48000, 2), flags(80, 50)
    mapping = ("--payload-type", f"96={name}/48000/2")
    with relaying(*RTP, "--to", "out.wav", "--idle-exit", 1, *mapping) as relay:
        send_file("in.wav", relay.source_url, 240, lost, codec=codec)
    assert_concealed(read("out.wav"), audio, lost, 240, 48000)


@pytest.mark.parametrize("workers", [1, 2])
def test_each_caller_gets_its_reply_from_the_port_that_it_called(workers):
    words = ("--to", "reply", "--multi", "--idle-exit", 0.5, "--workers", workers, *PATIENT)
    with Peer() as one, Peer() as two, relaying(*RTP, *words) as relay:
        for k in range(10):
            for ssrc, peer in enumerate((one, two)):
                peer.send(
                    header.RtpPacket(8, k, k * 160, ssrc, bytes([ssrc]) * 160), relay.source_url
                )
    for ssrc, peer in enumerate((one, two)):
        assert [p.payload for p in peer.packets] == [bytes([ssrc]) * 160] * 10
        [ours] = {p.ssrc for p in peer.packets}
        assert ours != ssrc  # which the caller would take for a loop
        assert [f"rtp://{host}:{port}" for host, port in peer.sources] == [relay.source_url]
    assert relay.report()["totals"]["blocks_sent"] == 20


def test_bad_messages_are_counted_and_the_stream_is_unharmed():
    audio = clip("in.wav", 0.4)
    with relaying(*ZEROMQ, "--to", "out.wav", "--once") as relay, zmq.Context() as context:
        with context.socket(zmq.XPUB) as stranger:
            stranger.connect(relay.source_url)
            assert stranger.poll(30_000)
            for data in (b"", b"\0\0\0\0NPLC\1", bytes(wire.MAX_MESSAGE_BYTES + 1)):
                stranger.send(data)
        send_file("in.wav", relay.source_url)
    np.testing.assert_array_equal(read("out.wav"), audio)
    assert relay.report()["dropped"] == {"foreign": 1, "malformed": 1, "oversized": 1}


def test_a_sender_may_restart_and_a_new_format_starts_the_next_file():
    audio, stereo = clip("in.wav", 0.2), clip("stereo.wav", 0.2, 16000, 2)
    with relaying(*ZEROMQ, "--to", "out.wav", "--idle-exit", 1.5) as relay:
        for name in ("in.wav", "in.wav", "stereo.wav"):
            send_file(name, relay.source_url, stream_id=5)
    np.testing.assert_array_equal(read("out.wav"), np.r_[audio, audio])
    np.testing.assert_array_equal(read("out.2.wav"), stereo)
    assert "out.2.wav" in relay.notices[0]


def test_the_sender_may_come_first_and_the_relay_may_restart():
    audio, stop = clip("in.wav", 60), threading.Event()
    url = f"tcp://127.0.0.1:{free_port()}"
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send_file, "in.wav", url, stop=stop)
        try:
            time.sleep(0.3)
            for name in ("first.wav", "second.wav"):
                with relaying("--from", url, "--to", name) as relay:
                    wait_for(lambda: relay.report()["totals"]["packets_received"] > 15)
        finally:
            stop.set()
        sending.result()
    first, second = read("first.wav"), read("second.wav")
    np.testing.assert_array_equal(first, audio[: len(first)])
    assert len(second) > 2400 and audio.tobytes().find(second.tobytes()) >= first.nbytes


def test_two_relays_share_the_streams_behind_a_proxy():
    audio, lost = clip("in.wav", 0.5), flags(25, 15)
    context = zmq.Context()
    front, back = context.socket(zmq.XSUB), context.socket(zmq.XPUB)
    urls = [f"tcp://127.0.0.1:{s.bind_to_random_port('tcp://127.0.0.1')}" for s in (front, back)]

    def proxy():
        with front, back, pytest.raises(zmq.ContextTerminated):
            zmq.proxy(front, back)

    words = ("--from", urls[1], "--from-connect", "--multi", "--idle-exit", 1.5)
    with ThreadPoolExecutor(5) as pool:
        pool.submit(proxy)
        try:
            with (
                relaying(*words, "--share", "1/2", "--to", "one-{stream}.wav") as one,
                relaying(*words, "--share", "2/2", "--to", "two-{stream}.wav") as two,
            ):
                list(
                    pool.map(
                        lambda k: send_file("in.wav", urls[0], 160, lost, stream_id=k), range(4)
                    )
                )
        finally:
            context.term()
    for relay, name, ids in ((one, "one", [0, 2]), (two, "two", [1, 3])):
        assert sorted(stream["stream_id"] for stream in relay.report()["streams"]) == ids
        for each in ids:
            assert_concealed(read(f"{name}-0x{each:08x}.wav"), audio, lost, 160, 8000)


def test_headerless_zeromq_goes_in_and_out():
    data = pcm.encode(chord(0.3, channels=2), "f32le")
    raw = ("--from-connect", "--from-raw", "f32le", "--rate", 8000, "--channels", 2)
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as radio,
        context.socket(zmq.SUB) as ear,
    ):
        ear.subscribe(b"")
        source, sink = (s.bind_to_random_port("tcp://127.0.0.1") for s in (radio, ear))
        ends = ("--from", f"tcp://:{source}", "--to", f"tcp://:{sink}", "--to-raw", "f32le")
        with relaying(*ends, *raw, *PATIENT):
            ear.poll(100)
            assert radio.poll(30_000)
            for start in range(0, len(data), 1001):
                radio.send(data[start : start + 1001])
            heard = b""
            while len(heard) < len(data) and ear.poll(30_000):
                heard += ear.recv()
    assert heard[: len(data)] == data


def test_the_commands_carry_audio_under_curve(capfd):
    audio = clip("in.wav", 0.2)
    assert [main(["keygen", name]) for name in ("relay", "friend", "stranger")] == [0, 0, 0]
    guard = ("--key", "relay.key_secret", "--allow", "friend.key")
    with relaying(*ZEROMQ, "--to", "out.wav", "--once", *guard) as relay:
        send = ["send", "in.wav", "--to", relay.source_url]
        assert main(send) == 1
        assert main([*send, "--server-key", "relay.key", "--key", "stranger.key_secret"]) == 1
        assert capfd.readouterr().err.count("refused the connection") == 2
        assert main([*send, "--server-key", "relay.key", "--key", "friend.key_secret"]) == 0
    np.testing.assert_array_equal(read("out.wav"), audio)


def test_a_trace_chooses_the_lost_packets_and_a_short_one_says_that_it_repeats(tmp_path, capfd):
    audio = clip("in.wav", 0.6)
    (tmp_path / "lost.txt").write_text("0\n" * 8 + "1\n0\n")
    with relaying(*ZEROMQ, "--to", "out.wav", "--once") as relay:
        assert main(["send", "in.wav", "--to", relay.source_url, "--trace", "lost.txt"]) == 0
    assert_concealed(read("out.wav"), audio, flags(30, 8, 18, 28), 160, 8000)
    assert "repeats" in capfd.readouterr().err
