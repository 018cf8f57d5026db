"""Runs the commands of docs/voip.md, with free ports in place of the printed ones."""

import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import soundfile

from tests.relay.rig import (
    Peer,
    Process,
    assert_concealed,
    clip,
    free_port,
    is_listening_on_udp,
    read,
    wait_for,
)
from tests.support import PLC, ROOT, need, need_program
from transports.codecs import pcm

PAGE = (ROOT / "docs/voip.md").read_text()
RECIPES = dict(re.findall(r"^## ([^\n]+)\n[^#]*?```sh\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
RTP_RECIPES = {
    "ffmpeg, G.711": (8000, 1, "pcmu"),
    "ffmpeg, L16": (48000, 2, "s16be"),
    "GStreamer, G.711": (8000, 1, "pcma"),
    "GStreamer, L24": (48000, 2, "s24be"),
}


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def started(name, line, ports):
            line = re.sub(r"\b(500[46]|5555)\b", lambda port: str(ports[int(port[0])]), line)
            program, *words = shlex.split(line)
            command = [*(PLC if program == "plc" else [need_program(program)]), *words]
            process = Process(tmp_path / name, command, cwd=tmp_path, stdout=subprocess.DEVNULL)
            return stack.enter_context(process)

        yield started


def test_no_recipe_goes_untested():
    assert set(RECIPES) == {*RTP_RECIPES, "Headerless ZeroMQ"}
    assert PAGE.count("```") == 2 * len(RECIPES)


@pytest.mark.parametrize("title", RTP_RECIPES)
def test_a_real_receiver_hears_a_real_sender_with_the_dropped_packets_filled(
    title, start, tmp_path
):
    need(sys.platform == "linux", "Linux's /proc")
    rate, channels, encoding = RTP_RECIPES[title]
    clip(tmp_path / "talk.wav", 2, rate, channels)
    relay_line, receiver_line, sender_line = RECIPES[title].splitlines()
    ports, dropped = {5004: 0, 5006: free_port()}, []
    # With a fixed delay that a busy machine does not overrun, every sample has its place.
    relay = start("relay.log", f"{relay_line} --delay-ms 800", ports)
    relay_url = relay.ready()["from"]
    receiver = start("receiver.log", receiver_line, ports)
    wait_for(lambda: is_listening_on_udp(ports[5006]))

    def pass_most_on(peer, data):
        if len(peer.packets) in range(25, 95, 10):
            dropped.append(len(peer.packets) - 1)
        else:
            peer.send(data, relay_url)

    with Peer(free_port(), pass_most_on) as network:
        start("sender.log", sender_line, {5004: network.port}).wait()
        time.sleep(1.5)
    receiver.stop(allowed=(0, 255))  # ffmpeg's status after Ctrl-C
    relay.stop()

    totals = relay.events("summary")[0]["totals"]
    assert totals["packets_lost"] == len(dropped) == 7
    assert totals["packets_received"] == len(network.packets) - 7
    heard = read(tmp_path / "heard.wav")
    assert soundfile.info(tmp_path / "heard.wav").samplerate == rate
    sent = [pcm.decode(packet.payload, encoding, channels) for packet in network.packets]
    lost = np.repeat(np.isin(np.arange(len(sent)), dropped), list(map(len, sent)))
    assert_concealed(heard[: 2 * rate], np.concatenate(sent), lost, 1, rate)


def test_ffmpeg_sends_headerless_zeromq(start, tmp_path):
    audio, ports = clip(tmp_path / "talk.wav", 2), {5555: free_port()}
    relay_line, sender_line = RECIPES["Headerless ZeroMQ"].splitlines()
    relay = start("relay.log", relay_line, ports)
    relay.ready()
    start("sender.log", sender_line, ports).wait()
    relay.stop()
    heard = read(tmp_path / "heard.wav")
    # ffmpeg does not wait for its subscriber, so the start is missing.
    assert len(heard) > 4000 and (heard + 0.0).tobytes() in (audio + 0.0).tobytes()
