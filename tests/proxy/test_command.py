"""`plc proxy` as a process: its lines, its signals, its errors, and a real call through it."""

import fcntl
import json
import os
import re
import signal
import subprocess
import termios
import urllib.error
import urllib.request

import pytest

from plc.cli.main import main
from plc.service import status
from tests.proxy.rig import CONTROL, tone
from tests.relay.rig import Peer, free_port, is_listening_on_udp, plc_process, wait_for
from tests.support import PLC, ROOT

PAGE = (ROOT / "docs/proxy.md").read_text()


def test_sigterm_drains_and_a_second_one_stops(tmp_path):
    with Peer(free_port()) as server, Peer() as caller, Peer() as latecomer:
        words = ("--listen", "rtp://:0", "--to", server.url, "--stats", tmp_path / "stats.json")
        with plc_process(tmp_path / "log", "proxy", *words, "--metrics", 0) as proxy:
            ready = proxy.ready()
            caller.send(tone(0), ready["from"])
            wait_for(lambda: server.packets)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            health = ready["metrics"].replace("metrics", "health")
            assert direct.open(health).read() == b"ok\n"
            proxy.child.terminate()
            wait_for(lambda: proxy.events("notice"))
            latecomer.send(tone(7), ready["from"])
            caller.send(tone(1), ready["from"])
            with pytest.raises(urllib.error.HTTPError) as refusal:
                direct.open(health)
            with refusal.value:
                assert (refusal.value.code, refusal.value.read()) == (503, b"draining\n")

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
    pages = PAGE + (ROOT / "docs/counters.md").read_text()
    assert [name for name in fields if f"`{name}`" not in pages] == []


@pytest.mark.parametrize("closed", ["terminal", "pipe", "from the start"])
def test_it_outlives_its_terminal_and_its_standard_error(closed, tmp_path):
    ours, theirs = os.openpty() if closed == "terminal" else os.pipe()
    before = {
        "terminal": lambda: fcntl.ioctl(2, termios.TIOCSCTTY, 0),
        "from the start": lambda: os.close(2),
    }
    with Peer(free_port()) as server, Peer() as caller:
        port, stats = free_port(), tmp_path / "stats.json"
        words = ["--listen", f"rtp://:{port}", "--to", server.url, "--stats", stats]
        options = {"stderr": theirs, "start_new_session": True, "preexec_fn": before.get(closed)}
        with subprocess.Popen([*PLC, "proxy", *words, "--expire", "0.3"], **options) as proxy:
            try:
                wait_for(lambda: is_listening_on_udp(port) or proxy.poll() is not None, 180)
                os.close(theirs), os.close(ours)
                for index in range(2):  # the first call's record is written to nowhere
                    caller.send(tone(index), f"rtp://127.0.0.1:{port}")
                    wait_for(lambda index=index: len(server.packets) > index, 10)
                    with pytest.raises(subprocess.TimeoutExpired):
                        proxy.wait(0.1 if index else 1.5)
                proxy.terminate()
                assert proxy.wait(30) == 0
            finally:
                proxy.kill()
    assert json.loads(stats.read_text())["totals"]["packets_received"] == 2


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
        ("--control :0 --interface ::1 --deadline-ms 900", "deadline"),
        ("--control :0 --interface ::1 --upstream :9 --deadline-ms 25", "renumber"),
        ("--control :0 --interface ::1 --repair-above 2", "go with --upstream"),
        ("--control :0 --interface ::1 --upstream :9 --repair-above nan", "0 to 100"),
        ("--control :0 --interface ::1 --upstream :9 --state /dev/null/x", "give --state"),
        ("--control :19222 --interface ::1 --upstream :19222", "--control itself"),
        ("--listen rtp://:0 --to rtp://:9 --upstream :9", "goes with --control"),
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
