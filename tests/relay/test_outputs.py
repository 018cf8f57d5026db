"""Outputs with no pace, in another format, and several at once."""

import json
import subprocess
from pathlib import Path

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
    plc_process,
    read,
    relaying,
    send_file,
)
from tests.relay.virtual import Bench, call
from transports.codecs import pcm
from transports.zeromq import wire

pytestmark = pytest.mark.usefixtures("scratch")


def test_without_a_pace_audio_leaves_as_it_comes_and_a_hole_waits_a_tenth_of_a_second():
    sent = call(2, lose={50})
    sent[70:] = [(max(time_s, 2.4), *rest) for time_s, *rest in sent[70:]]  # a stall
    bench = Bench("--no-pace").run(sent)
    times_s = np.array([time_s for time_s, _ in bench.sent])
    assert times_s[2:50] == pytest.approx(np.arange(2, 50) / 50)
    assert times_s[50] == pytest.approx(1.1) and times_s[-1] == pytest.approx(2.4)
    assert len(bench.audio()) == 16_000 and bench.ended[0]["packets_discarded"] == 0


def test_a_pipe_with_no_pace_gets_all_of_a_sender_that_runs_far_ahead():
    audio, lost = clip("in.wav", 15), np.isin(np.arange(750), (100, 400))
    words = ("relay", "--from", "tcp://:0", "--to", "-", "--no-pace", "--once")
    with plc_process(Path("log"), *words, stdout=subprocess.PIPE) as relay:
        send_file("in.wav", relay.ready()["from"], lost=lost, paced=False)
        out = pcm.decode(relay.child.stdout.read(), "s16le", 1)
        relay.wait()
    assert_concealed(out, audio, lost, 160, 8000)


def test_zeromq_with_no_pace_gets_whole_packets_on_the_senders_timeline():
    audio = clip("in.wav", 12)
    with zmq.Context() as context, context.socket(zmq.XSUB) as ear:
        port = ear.bind_to_random_port("tcp://127.0.0.1")
        ear.send(b"\1")
        with relaying("--from", "tcp://:0", "--to", f"tcp://:{port}", "--no-pace") as relay:
            ear.poll(200)
            send_file("in.wav", relay.source_url, paced=False)
            heard = [wire.parse(ear.recv()) for _ in range(601) if ear.poll(10_000)]
    assert [each.timestamp for each in heard] == list(range(0, 96_001, 160)) and heard[-1].end
    assert b"".join(each.payload for each in heard) == pcm.encode(audio, "s16le")


def test_every_to_is_served_and_the_counters_are_not_doubled():
    audio, lost = clip("in.wav", 0.6), np.isin(np.arange(30), 20)
    with Peer() as one, Peer() as two:
        words = ("--to", "out.wav", "--to", one.url, "--to", two.url, "--once", *PATIENT)
        with relaying("--from", "tcp://:0", *words) as relay:
            send_file("in.wav", relay.source_url, lost=lost)
    assert_concealed(read("out.wav"), audio, lost, 160, 8000)
    for peer in (one, two):
        assert len(peer.packets) == 30 and peer.packets[0].payload == pcm.encode(
            audio[:160], "pcmu"
        )
    assert relay.report()["totals"]["packets_lost"] == 1


def test_an_output_that_fails_does_not_stop_the_others(capfd):
    audio = clip("in.wav", 0.2, 44_100)
    assert (
        main(["relay", "--from", "in.wav", "--to", "out.opus", "--to", "out.wav", "--quiet"]) == 1
    )
    assert "44100 Hz" in json.loads(capfd.readouterr().err.splitlines()[0])["message"]
    np.testing.assert_array_equal(read("out.wav"), audio)


@pytest.mark.parametrize(("rate", "to_rate"), [(8000, 16_000), (44_100, 16_000), (96_000, 8000)])
def test_resampling_keeps_the_length_and_the_timing_and_lets_nothing_alias(rate, to_rate):

    def tone(hertz, at_rate):
        return 0.3 * np.sin(2 * np.pi * hertz * np.arange(at_rate) / at_rate)

    too_high = tone(0.6 * to_rate, rate) * (rate > to_rate)
    soundfile.write("in.wav", np.c_[2 * tone(1000, rate), too_high], rate, "FLOAT")
    words = f"relay --from in.wav --to out.wav --to-rate {to_rate} --to-channels 1 --quiet"
    assert main(words.split()) == 0
    out, out_rate = soundfile.read("out.wav")
    assert (out.shape, out_rate) == ((to_rate,), to_rate)
    assert np.abs(out - tone(1000, to_rate))[200:-200].max() < 1e-3


def test_resampled_packets_are_even_and_evenly_paced():
    bench = Bench("--to-rate", 16_000, "--payload-type", "96=L16/16000").run(call(1))
    times_s, packets = zip(*bench.sent, strict=True)
    assert {(each.payload_type, len(each.payload)) for each in packets} == {(96, 640)}
    assert len(packets) == 50 and np.diff(times_s[:-1]) == pytest.approx(0.02)


@pytest.mark.parametrize("name", ["in.wav", "in.ogg"])
def test_the_centre_of_five_point_one_stays_the_centre(name):
    audio = np.zeros((4800, 6))
    audio[:, 2 if name == "in.wav" else 1] = chord(0.1, 48_000)[:, 0]  # Ogg has it second
    soundfile.write(name, audio, 48_000)
    with Peer() as peer:
        assert main(["send", name, "--to", peer.url, "--codec", "l16", "--quiet"]) == 0
    sent = pcm.decode(b"".join(each.payload for each in peer.packets), "s16be", 6)
    assert (sent.std(axis=0) > 0.01).tolist() == [False, False, True, False, False, False]
    assert main(["relay", "--from", name, "--to", "two.wav", "--to-channels", "2", "--quiet"]) == 0
    left, right = read("two.wav").T
    assert left.std() > 0.04 and np.abs(left - right).max() < 0.01


@pytest.mark.parametrize("workers", [1, 2])
def test_the_sdp_is_written_before_any_packet_if_the_codec_is_named(workers):
    with Peer() as peer:
        words = ("--from", "rtp://:0", "--to", peer.url, "--multi", "--workers", workers)
        with relaying(*words, "--codec", "pcma", "--sdp-out", "out.sdp"):
            assert f"m=audio {peer.port} RTP/AVP 8" in Path("out.sdp").read_text()


def test_a_pipe_whose_reader_has_gone_ends_the_relay_with_one_line():
    clip("in.wav", 3, 96_000, 8)
    words = ("relay", "--from", "in.wav", "--to", "-")
    with plc_process(Path("log"), *words, stdout=subprocess.PIPE) as relay:
        relay.child.stdout.close()
        relay.wait(allowed=(1,))
    assert Path("log").read_text().splitlines()[-1].endswith("has closed the pipe")
