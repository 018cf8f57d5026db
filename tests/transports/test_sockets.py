import signal
import socket
import stat
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
import zmq
import zmq.auth

from tests.relay.rig import wait_for
from tests.support import ROOT, need, need_program
from transports import udp
from transports.endpoint import parse_endpoint
from transports.errors import TransportError
from transports.zeromq.curve import load_keys, write_key_pair
from transports.zeromq.sockets import HANG_UP_BYTES, Publisher, Subscriber

ANY_PORT = parse_endpoint("tcp://:0")


def gather(subscriber, count, timeout_s=10.0):
    frames, give_up_s = [], time.monotonic() + timeout_s
    while len(frames) < count and time.monotonic() < give_up_s:
        frames += subscriber.receive(0.02)
    return frames


def meet(publisher, subscriber, timeout_s=10.0):
    """A listening subscriber greets a new peer only while it is being read."""
    return publisher.wait_for_subscriber(b"", timeout_s, lambda: bool(subscriber.receive(0)))


def test_no_first_message_is_lost_and_multipart_ones_are_counted():
    with Subscriber(ANY_PORT) as subscriber, Publisher(parse_endpoint(subscriber.url)) as publisher:
        assert subscriber.url.startswith("tcp://127.0.0.1:")
        subscriber.subscribe()
        assert meet(publisher, subscriber)
        publisher._socket.send_multipart([b"two", b"frames"])
        sent = [b"%d" % index for index in range(100)]
        for data in sent:
            publisher.send(data)
        assert gather(subscriber, 100) == sent
        assert subscriber.dropped == {"foreign": 1}


def test_a_connecting_subscriber_hears_again_after_a_huge_message():
    with (
        Publisher(ANY_PORT, listen=True) as publisher,
        Subscriber(parse_endpoint(publisher.url), listen=False) as subscriber,
    ):
        subscriber.subscribe()
        assert meet(publisher, subscriber)
        publisher.send(bytes(HANG_UP_BYTES + 1))
        # Until the subscriber has hung up, the publisher still sees the old subscription.
        assert wait_for(lambda: subscriber.receive(0) or subscriber.dropped, 10) == {"oversized": 1}
        assert meet(publisher, subscriber)
        publisher.send(b"again")
        assert gather(subscriber, 1) == [b"again"]
        assert subscriber.dropped == {"oversized": 1}


def test_a_busy_address_is_refused_and_a_file_is_not_replaced(tmp_path):
    for endpoint in (ANY_PORT, parse_endpoint(f"ipc://{tmp_path}/s")):
        with Subscriber(endpoint) as first, pytest.raises(TransportError, match="already in use"):
            Subscriber(parse_endpoint(first.url))
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(TransportError, match="already in use"):
        Subscriber(parse_endpoint(f"ipc://{tmp_path}/notes"))
    assert (tmp_path / "notes").read_text() == "mine"
    with udp.listen(parse_endpoint("rtp://:0")) as link:
        host, port = link.getsockname()
        assert (host, link.family) == ("127.0.0.1", socket.AF_INET)
        with pytest.raises(TransportError, match="already in use"):
            udp.listen(parse_endpoint(f"rtp://:{port}"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked for arrival times")
def test_a_datagram_keeps_its_arrival_time_when_it_is_read_late():
    with udp.listen(parse_endpoint("rtp://:0")) as link:
        time.sleep(0.05)  # the kernel turns its timestamps on in the background
        before_s = time.monotonic()
        assert udp.send(link, b"early", link.getsockname())
        after_s = time.monotonic()
        time.sleep(0.2)
        [(data, _, arrival_s)] = udp.receive(link, 1.0)
    assert data == b"early" and before_s - 0.05 < arrival_s < after_s + 0.1


@pytest.fixture
def keys(tmp_path):
    for name in ("server", "friend", "stranger"):
        write_key_pair(str(tmp_path / name))

    def load(name):
        if name == "server":
            return load_keys(f"{tmp_path}/server.key_secret", [f"{tmp_path}/friend.key"])
        return name and load_keys(f"{tmp_path}/{name}.key_secret", (), f"{tmp_path}/server.key")

    return load


@pytest.mark.parametrize("client", [None, "stranger"])
def test_a_client_with_no_key_or_the_wrong_one_gets_nothing_in(keys, client):
    with Subscriber(ANY_PORT, keys=keys("server")) as server:
        server.subscribe()
        where = parse_endpoint(server.url)
        with Publisher(where, keys=keys(client)) as outsider:
            with pytest.raises(TransportError, match="refused"):
                meet(outsider, server)
            outsider.send(b"outsider")
            with Publisher(where, keys=keys("friend")) as friend:
                assert meet(friend, server)
                friend.send(b"friend")
                assert gather(server, 2, timeout_s=1.0) == [b"friend"]


@pytest.mark.parametrize("client", [None, "stranger"])
def test_a_client_with_no_key_or_the_wrong_one_gets_nothing_out(keys, client):
    with Publisher(ANY_PORT, listen=True, keys=keys("server")) as server:
        where = parse_endpoint(server.url)
        with Subscriber(where, listen=False, keys=keys(client)) as outsider:
            outsider.subscribe()
            assert not meet(server, outsider, 0.5)
            with Subscriber(where, listen=False, keys=keys("friend")) as friend:
                friend.subscribe()
                assert meet(server, friend)
                server.send(b"private")
                assert gather(friend, 1) == [b"private"]
                assert gather(outsider, 1, timeout_s=0.2) == []


def test_key_files_are_private_never_overwritten_and_shared_with_pyzmq(tmp_path):
    public, secret = write_key_pair(str(tmp_path / "ours"))
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600 and "secret-key" not in public.read_text()
    with pytest.raises(TransportError, match="exists"):
        write_key_pair(str(tmp_path / "ours"))
    theirs, _ = zmq.auth.create_certificates(tmp_path, "theirs")
    keys = load_keys(str(secret), [str(tmp_path)])
    assert (keys.public, keys.secret) == zmq.auth.load_certificate(secret)
    assert keys.allowed == {keys.public, zmq.auth.load_certificate(theirs)[0]}
    with pytest.raises(TransportError, match="no secret key"):
        load_keys(str(public))
    for damaged in ("short", "#" * 40, "é" * 40):
        public.write_text(f'public-key = "{damaged}"')
        with pytest.raises(TransportError, match="damaged"):
            load_keys(str(secret), [str(public)])


def test_a_sender_keeps_no_stale_audio_for_a_receiver_that_has_gone():
    said = []
    with Subscriber(ANY_PORT) as first, Publisher(parse_endpoint(first.url)) as publisher:
        publisher.notify = said.append
        first.subscribe()
        assert meet(publisher, first)
        first.close()
        wait_for(lambda: publisher.send(b"stale") or said)
        for _ in range(500):
            publisher.send(b"stale")
        with Subscriber(parse_endpoint(first.url)) as second:
            second.subscribe()
            assert meet(publisher, second)
            publisher.send(b"fresh")
            assert gather(second, 1) == [b"fresh"]
    assert publisher.dropped == {"unsent": 501} and ["has gone" in each for each in said] == [True]


def test_a_peer_that_vanishes_without_a_goodbye_is_noticed(monkeypatch):
    monkeypatch.setattr("transports.zeromq.sockets._PING_MS", 100)
    monkeypatch.setattr("transports.zeromq.sockets._SILENCE_MS", 500)
    script = "import sys, zmq\ns = zmq.Context().socket(zmq.SUB)\ns.subscribe(b'')\n"
    script += "s.connect(sys.argv[1])\nwhile s.recv(): pass"
    with (
        Publisher(ANY_PORT, listen=True) as publisher,
        subprocess.Popen([sys.executable, "-c", script, publisher.url]) as peer,
    ):
        try:
            assert publisher.wait_for_subscriber(b"", 30)
            peer.send_signal(signal.SIGSTOP)  # its kernel still takes what we send
            wait_for(lambda: publisher.send(b"audio") or publisher.dropped, 10)
        finally:
            peer.kill()


@pytest.mark.parametrize("others", [0, 1])
def test_drops_to_a_stalled_subscriber_are_counted_and_spare_the_others(others, monkeypatch):
    monkeypatch.setattr("transports.zeromq.sockets._QUEUE_MESSAGES", 10)
    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher(ANY_PORT, listen=True))
        where = parse_endpoint(publisher.url)
        stalled, *healthy = [
            stack.enter_context(Subscriber(where, listen=False)) for _ in range(1 + others)
        ]
        for each in (stalled, *healthy):
            each.subscribe()
        wait_for(lambda: meet(publisher, stalled) and publisher._subscriptions.total() > others)
        for _ in range(200):
            time.sleep(0.002)  # libzmq looks for room in its queues only once a millisecond
            publisher.send(bytes(200_000))
            assert all(len(gather(each, 1)) == 1 for each in healthy)
        unsent = publisher.dropped["unsent"]
        taken = len(gather(stalled, 200, timeout_s=0.5))
    assert taken < 200 and (unsent >= 1 if others else unsent == 200 - taken)


MULTICAST = """
import socket, sys
from transports import udp
from transports.endpoint import parse_endpoint
group = parse_endpoint(sys.argv[1])
with udp.listen(group) as one, udp.listen(group) as two:
    sender, address = udp.dial(parse_endpoint("rtp://239.69.1.1:5004"))
    udp.send(sender, b"audio", address)
    print([data for link in (one, two) for data, _, _ in udp.receive(link, 5)])
"""


@pytest.mark.parametrize("host", ["239.69.1.1", "239.69.1.1%lo"])
def test_a_multicast_group_is_joined(host):
    isolated = [need_program("unshare"), "--map-root-user", "--net", "sh", "-ec"]
    need(subprocess.run([*isolated, "true"]).returncode == 0, "a network namespace")
    setup = f"{need_program('ip')} link set lo up multicast on; ip route add 224.0.0.0/4 dev lo"
    command = [*isolated, f'{setup}; exec "$@"', "sh", sys.executable, "-c", MULTICAST]
    heard = subprocess.check_output([*command, f"rtp://{host}:5004"], text=True, cwd=ROOT)
    assert heard == "[b'audio', b'audio']\n"
