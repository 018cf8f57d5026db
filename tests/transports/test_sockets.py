import socket
import stat
import sys
import time

import pytest
import zmq
import zmq.auth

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
