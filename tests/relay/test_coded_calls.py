"""G.722 and Opus through `plc send` and `plc relay`, with ffmpeg as the other end."""

import subprocess
import time

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate

from plc.cli.main import main
from plc.evaluate.coded import CODINGS, payloads_of
from tests.playout.voices import case_of
from tests.relay.rig import (
    Peer,
    Process,
    chord,
    clip,
    free_port,
    is_listening_on_udp,
    read,
    relaying,
    wait_for,
)
from tests.relay.virtual import HOME, Bench, datagram, steps
from tests.support import need_libopus, need_program

OPUS = ("--payload-type", "111=opus/48000/2")
CODECS = {"g722": ("g722", 9, 160, 16_000), "opus": ("opus-silk", 111, 960, 48_000)}
both = pytest.mark.parametrize("codec", CODECS)


@pytest.fixture(autouse=True)
def _needs(scratch):
    need_libopus()


def likeness(heard, rate):
    """How much of the chord's middle second is in `heard`, from 0 to 1, wherever it lies."""
    wanted = chord(1.5, rate)[rate // 4 : 5 * rate // 4, 0]
    at = correlate(heard[:, 0], wanted, "valid").argmax()
    return np.corrcoef(heard[at : at + rate, 0], wanted)[0, 1]


@both
@pytest.mark.parametrize("flags", [("--delay-ms", 80), ("--no-pace",)], ids=["paced", "unpaced"])
def test_received_payloads_leave_as_they_came_with_stand_ins_between(codec, flags):
    name, number, ticks, _ = CODECS[codec]
    payloads = payloads_of(case_of(name), CODINGS[name])
    sent = [(k / 50, datagram(k, k * ticks, each, number), HOME) for k, each in enumerate(payloads)]
    out = [each for _, each in Bench(*OPUS, *flags).run(sent[:30] + sent[32:]).sent]
    assert [each.payload for each in out[:30] + out[32:]] == payloads[:30] + payloads[32:]
    assert min(len(each.payload) for each in out[30:32]) > 40
    assert steps(out, "timestamp", 32) == {ticks} and {each.payload_type for each in out} == {
        number
    }


@both
def test_after_a_splice_the_relay_encodes_whole_packets_itself(codec):
    name, number, ticks, _ = CODECS[codec]
    payloads = payloads_of(case_of(name), CODINGS[name])
    sent = [
        (k * 0.0205, datagram(k, k * ticks, each, number), HOME) for k, each in enumerate(payloads)
    ]
    bench = Bench(*OPUS).run(sent)
    assert bench.ended[0]["inserted_samples_for_deceleration"] > 0
    assert steps([each for _, each in bench.sent], "timestamp", 32) == {ticks}


@both
def test_ffmpeg_hears_what_plc_send_encodes(codec, tmp_path):
    clip("in.wav", 1.5, 44_100)
    words, port = ["send", "in.wav", "--codec", codec, "--quiet", "--to"], free_port()
    clip("short.wav", 0.02, 44_100)
    assert main([words[0], "short.wav", *words[2:], f"rtp://:{port}", "--sdp-out", "s.sdp"]) == 0
    listen = "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -i s.sdp heard.wav"
    with Process(tmp_path / "log", [need_program("ffmpeg"), *listen.split()]) as ffmpeg:
        wait_for(lambda: is_listening_on_udp(port))
        assert main([*words, f"rtp://:{port}"]) == 0
        time.sleep(0.2)
        with Peer() as peer:  # an RTCP goodbye ends it at once
            peer.send(b"\x81\xcb\0\1" + bytes(4), f"rtp://:{port + 1}")
        ffmpeg.wait()
    rate = CODECS[codec][3]
    assert soundfile.info("heard.wav").samplerate == rate
    assert likeness(read("heard.wav"), rate) > 0.97


@both
def test_the_relay_records_what_ffmpeg_encodes_with_its_gaps_filled(codec):
    rate = CODECS[codec][3]
    clip("in.wav", 1.5, rate)

    def pass_most_on(peer, data):
        if len(peer.packets) % 15:
            peer.send(data, relay.source_url)

    words = ("--from", "rtp://:0", "--to", "out.wav", *OPUS)
    with relaying(*words) as relay, Peer(free_port(), pass_most_on) as network:
        encoder = "-c:a g722" if codec == "g722" else "-c:a libopus -payload_type 111"
        send = f"-v error -i in.wav {encoder} -f rtp {network.url}"
        subprocess.run([need_program("ffmpeg"), *send.split()], check=True, capture_output=True)
        wait_for(lambda: relay.report()["totals"]["packets_received"] >= 70)
    assert relay.report()["totals"]["packets_lost"] >= 4
    assert likeness(read("out.wav"), rate) > 0.85  # ffmpeg sends CELT, which libopus conceals


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("send in.wav --to rtp://:9 --codec opus --packet-ms 30", "--packet-ms 20"),
        ("send in.wav --to tcp://:9 --codec opus", "for RTP"),
        ("relay --from in.wav --to out.wav --codec g722", "for RTP"),
        ("relay --from in.wav --to rtp://:9 --codec g722 --to-rate 8000", "16000 Hz mono"),
    ],
)
def test_a_codec_that_cannot_be_is_refused_in_one_line(command, words, capfd):
    clip("in.wav", 0.1, 16_000)
    assert main(command.split()) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert words in line
