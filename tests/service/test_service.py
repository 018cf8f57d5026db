"""What the relay and the proxy share: signals, notices, and text that is safe to show."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from plc.cli.main import main
from plc.service.notices import Notices
from tests.proxy.rig import tone
from tests.relay.rig import Peer, free_port, plc_process, wait_for
from tests.support import PLC, ROOT
from transports.recent import Recent
from transports.rtp import header
from transports.signalling.sdp import is_encrypted, media_sections


@pytest.mark.parametrize(
    ("command", "stderr"),
    [("proxy --listen", "hung up"), ("relay --from", "hung up"), ("proxy --listen", "closed")],
)
def test_calls_and_stats_outlive_the_terminal(command, stderr, tmp_path):
    url, (screen, terminal) = f"rtp://127.0.0.1:{free_port() & ~1}", pty.openpty()
    with Peer(free_port()) as server, Peer() as caller:
        words = [*PLC, *command.split(), url, "--to", server.url, "--stats", tmp_path / "stats"]
        redirect = ["sh", "-c", 'exec "$@" 2>&-', "sh"] if stderr == "closed" else []
        child = subprocess.Popen([*redirect, *words], stderr=terminal)
        numbers = iter(range(30_000))

        def passes(packets):
            caller.send(tone(next(numbers)), url)
            return len(server.packets) >= packets or child.poll() is not None

        try:
            wait_for(lambda: passes(2))
            os.close(screen)
            child.send_signal(signal.SIGHUP)
            enough = len(server.packets) + 75  # and so the time for a status line
            wait_for(lambda: passes(enough))
            assert child.poll() is None
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 0
        finally:
            child.kill()
            os.close(terminal)
    assert json.loads((tmp_path / "stats").read_text())["totals"]["packets_received"] > 30


def test_the_librarys_warning_becomes_one_notice_of_the_proxy(tmp_path):
    with Peer(free_port()) as server, Peer() as caller:
        words = ("proxy", "--listen", "rtp://:0", "--to", server.url)
        with plc_process(tmp_path / "log", *words) as proxy:
            url = proxy.ready()["from"]
            for k in range(20):
                caller.send(header.serialise((9, k, 320 * k, 1, bytes(160), False)), url)
            wait_for(lambda: len(server.packets) == 20)
            proxy.stop(signal.SIGINT)
    [notice] = proxy.events("notice")
    assert "timestamps run 2 times as fast" in notice["message"]


def test_no_escape_in_a_name_reaches_the_terminal(capsys):
    assert main(["calls", "a\x1b[2J\nb.pcap"]) == 1
    with pytest.raises(SystemExit):
        main(["keygen", "name", "\x1b[2J"])
    error = capsys.readouterr().err
    assert "\x1b" not in error and "a?[2J?b.pcap" in error and "arguments: ?[2J" in error


def test_a_log_that_is_not_read_loses_lines_but_not_the_summary_and_says_so():
    program = """if True:
        from plc.service import status
        status._QUEUED_BYTES = 1000
        log = status.Status()
        for _ in range(5000):
            log.notice("more than a pipe holds")
        log.say("summary", "the end")
        print(flush=True)
        log.close()
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=ROOT, **pipes) as child:
        child.stdout.readline()
        *kept, summary, last = (json.loads(line)["message"] for line in child.stderr)
    assert summary == "the end" and last.startswith(f"{5000 - len(kept)} lines were lost")


def test_a_notice_repeats_at_its_pace_and_a_flood_is_thinned():
    told = []
    notices = Notices(told.append, repeat_s=60)
    for second in range(130):
        notices.tell("same", second, second)
    assert told == [0, 60, 120]
    for kind in range(1000):
        notices.tell(kind, kind, 1000 + kind / 100)
    assert 29 <= len(told) - 3 <= 31


def test_a_bounded_dictionary_forgets_what_was_used_longest_ago():
    recent = Recent(2)
    assert [recent.put("a", 1), recent.put("b", 2), recent.use("a", int)] == [None, None, 1]
    assert recent.put("c", 3) == 2 and recent == {"a": 1, "c": 3}


@pytest.mark.parametrize(
    ("offer", "answer", "encrypted"),
    [
        ("RTP/SAVP 0", "RTP/AVP 0", True),
        ("RTP/AVP 0\na=crypto:1 x", "RTP/AVP 0", False),
        ("RTP/AVP 0\na=crypto:1 x", "RTP/AVP 0\na=crypto:1 y", True),
        ("RTP/AVP 0\na=fingerprint:x", "RTP/AVP 0\na=fingerprint:y", True),
    ],
)
def test_what_is_srtp(offer, answer, encrypted):
    assert is_encrypted(media_sections(f"m=audio 2 {offer}\nm=audio 4 {answer}")) == encrypted
