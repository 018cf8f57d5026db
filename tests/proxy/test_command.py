"""`plc proxy` as a process: its lines, its signals, its errors, and a real call through it."""

import json
import re
import signal
import urllib.request

import numpy as np
import pytest

from plc.cli.main import main
from plc.service import status
from tests.proxy import sip_call
from tests.proxy.rig import CONTROL, tone
from tests.relay.rig import Peer, chord, free_port, plc_process, wait_for
from tests.support import ROOT

PAGE = (ROOT / "docs/proxy.md").read_text()


def test_sigterm_drains_and_a_second_one_stops(tmp_path):
    with Peer(free_port()) as server, Peer() as caller, Peer() as latecomer:
        words = ("--listen", "rtp://:0", "--to", server.url, "--stats", tmp_path / "stats.json")
        with plc_process(tmp_path / "log", "proxy", *words, "--metrics", 0) as proxy:
            ready = proxy.ready()
            caller.send(tone(0), ready["from"])
            wait_for(lambda: server.packets)
            proxy.child.terminate()
            wait_for(lambda: proxy.events("notice"))
            latecomer.send(tone(7), ready["from"])
            caller.send(tone(1), ready["from"])
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def page():
                return direct.open(ready["metrics"]).read().decode()

            wait_for(lambda: "plc_packets_received_total 2\n" in page())
            assert "plc_calls_active 1\n" in page() and "plc_calls_refused_total 1\n" in page()
            proxy.stop(signal.SIGTERM)
    assert [packet.sequence for packet in server.packets] == [0, 1]
    stats, [call] = json.loads((tmp_path / "stats.json").read_text()), proxy.events("call")
    assert call["version"] == stats["version"] == 1 and call["ended_by"] == "stop"
    assert stats["calls"][0].items() <= call.items()
    assert proxy.events("summary")[0]["totals"] == stats["totals"]
    fields = (*stats, *stats["calls"][0], *call["streams"][0])
    assert [name for name in fields if f"`{name}`" not in PAGE] == []


def test_a_drained_proxy_exits_by_itself(tmp_path):
    with Peer(free_port()) as server, Peer() as caller:
        words = ("--listen", "rtp://:0", "--to", server.url, "--expire", 0.5)
        with plc_process(tmp_path / "log", "proxy", *words) as proxy:
            caller.send(tone(0), proxy.ready()["from"])
            wait_for(lambda: server.packets)
            proxy.stop(signal.SIGTERM)
    assert [call["ended_by"] for call in proxy.events("call")] == ["timeout"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--listen rtp://:5004", "give --listen and --to"),
        ("--control udp://:0", "needs --interface"),
        ("--control tcp://:0 --interface ::1", "--control udp://HOST:PORT"),
        ("--control :0 --interface 0.0.0.0", "add --advertise"),
        ("--control :0 --interface 192.0.2.77", "choose an address of this machine"),
        ("--control :0 --interface ::1 --advertise 192.0.2.1", "same family"),
        ("--control :0 --interface ::1 --to rtp://:9", "leave out --listen, --to"),
        ("--control :0 --interface ::1 --max-calls 0", "1 or more"),
        ("--control :0 --interface ::1 --longest-gap-ms -1", "longest"),
        ("--control :0 --interface ::1 --stats /nowhere/x", "folder does not exist"),
        ("--listen rtp://:5004 --to rtp://:5005", "back to --listen"),
        ("--listen rtp://:0 --to rtp://*:9", "name one host"),
        ("--listen rtp://:0 --to rtp://:9 --payload-type 96", "96=L16"),
    ],
)
def test_a_mistake_gets_one_line(words, message, capsys):
    assert main(["proxy", *words.split()]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_port_in_use_is_named(capsys):
    with Peer() as other:
        assert main(["proxy", *CONTROL, "--control", f"udp://:{other.port}"]) == 1
    assert "already in use" in capsys.readouterr().err


def test_every_flag_is_documented(capsys):
    with pytest.raises(SystemExit):
        main(["proxy", "--help"])
    flags = set(re.findall(r"--[a-z-]+[a-z](?![\w-])", capsys.readouterr().out)) - {"--help"}
    assert [flag for flag in flags if not re.search(f"`{flag}[ `]", PAGE)] == []


@pytest.mark.parametrize(
    ("every_s", "changes", "seconds"),
    [
        (None, True, [0, 1, 3, 7, 15, 31, 63, 123, 183]),
        (None, False, [0]),
        (50, False, [0, 50, 100, 150]),
    ],
)
def test_status_lines_do_not_flood_a_log(every_s, changes, seconds, capfd, monkeypatch):
    class Clock:
        now_s = 0
        time = monotonic = staticmethod(lambda: Clock.now_s)

    monkeypatch.setattr(status, "time", Clock)
    log = status.Status(every_s=every_s)
    for Clock.now_s in range(200):
        log.show(f"{Clock.now_s * changes} packets")
    log.close()
    assert [json.loads(line)["time"] for line in capfd.readouterr().err.splitlines()] == seconds


@pytest.mark.parametrize("codec", ["pcmu", "g722", "opus-12k"])
def test_kamailio_and_two_baresip_phones_call_through_it_at_10_percent_loss(codec, tmp_path):
    rate = sip_call.CODECS[codec][2]
    speech = {"alice": chord(4, rate)[:, 0], "bob": chord(4, rate)[::-1, 0]}
    # A phone that conceals nothing leaves out what it does not get.
    result = sip_call.call(tmp_path, speech, codec=codec, loss=0.1, conceals=False)
    assert (result["alice"]["keys"], result["bob"]["keys"]) == ("9*0", "14#")
    [call] = result["call"]
    assert call["ended_by"] == "delete" and result["notice"] == []
    for stream, (speaker, listener) in zip(call["streams"], [speech, [*speech][::-1]], strict=True):
        assert stream["codec"].lower().startswith(codec[:4])
        assert 0.05 < stream["packets_lost"] / stream["packets_received"] < 0.2
        # Some holes are lost keys, and a busy machine skips some repairs.
        assert stream["packets_repaired"] + stream["repairs_skipped"] > 0.7 * stream["packets_lost"]
        assert stream["packets_repaired"] > 0.4 * stream["packets_lost"]
        heard, size = result[listener]["heard"], rate // 50
        loud = (
            np.sum(heard[: len(heard) // size * size].reshape(-1, size).std(axis=1) > 0.05) * size
        )
        missing = 1 - loud / len(speech[speaker])
        assert -0.01 < missing < 0.03 + stream["repairs_skipped"] / 200
