"""Relays and peers on loopback, and the audio to send through them."""

import json
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import soundfile

from plc.cli import relay as relay_command
from plc.cli.main import build_parser
from plc.relay.io.audio_input import AudioInput
from plc.relay.io.conversion import outgoing_format
from plc.relay.relay import Relay
from plc.relay.sender import Sender
from tests.support import PLC
from transports.endpoint import parse_endpoint
from transports.rtp import header

LOOPBACK = "127.0.0.1"
# Long enough for a first start, which compiles the engine, on a busy machine.
START_S = 180
# A fixed delay that a busy machine does not overrun.
PATIENT = ("--delay-ms", 600)


def chord(seconds, rate=8000, channels=1):
    """16-bit audio that is easy to fill, with enough noise that no stretch comes twice."""
    time_s = np.arange(round(seconds * rate))[:, None] / rate
    audio = sum(0.15 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
    audio = audio + 0.004 * np.random.default_rng(0).standard_normal((len(time_s), channels))
    return np.rint(audio * 32768) / 32768


def clip(path, seconds, rate=8000, channels=1):
    audio = chord(seconds, rate, channels)
    soundfile.write(path, (audio * 32768).astype(np.int16), rate)
    return audio


def read(path):
    return soundfile.read(path, always_2d=True)[0]


def assert_concealed(out, audio, lost, size, rate):
    """As long as `audio`, bit-exact outside fills and fades, and far better than silence inside."""
    assert out.shape == audio.shape
    gaps = np.repeat(lost, size)[: len(audio)]
    touched = np.convolve(gaps, np.ones(rate // 100 + 1))[: len(audio)] > 0
    np.testing.assert_array_equal(out[~touched], audio[~touched])
    if gaps.any():
        assert np.sum((out - audio)[gaps] ** 2) < 0.5 * np.sum(audio[gaps] ** 2)


def wait_for(condition, timeout_s=30.0):
    give_up_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < give_up_s, "timed out"
        time.sleep(0.02)
    return result


def config(*words):
    return relay_command._config(build_parser("relay").parse_args(["relay", *map(str, words)]))


@contextmanager
def relaying(*words):
    """A relay in a thread. One that has a reason to exit is waited for; any other is stopped."""
    stop, settings, notices, failures = threading.Event(), config(*words), [], []

    def run():
        try:
            relay.run(stop)
        except BaseException as error:
            failures.append(error)

    with Relay(settings, notices.append) as relay:
        relay.notices = notices
        relay.prepare(stop)
        thread = threading.Thread(target=run)
        thread.start()
        try:
            yield relay
            if settings.once or settings.idle_exit_s:
                thread.join(30)
                assert not thread.is_alive()
        finally:
            stop.set()
            thread.join()
    assert not failures, failures


def send_file(path, url, size=160, lost=(), *, stream_id=None, codec=None, **options):
    to = parse_endpoint(url)
    with AudioInput(parse_endpoint(str(path)), None) as audio:
        form = outgoing_format(audio.format, to, codec)
        with Sender(to, form, stream_id=stream_id) as sender:
            assert sender.wait_for_receiver(30)
            return sender.send(audio.blocks(size), lost, **options)


class Process:
    """A program whose standard error goes to `log`. It is killed if the test leaves it running."""

    def __init__(self, log, command, **options):
        self._log = log
        with open(log, "w") as errors:
            options.setdefault("stdin", subprocess.DEVNULL)
            self.child = subprocess.Popen(list(map(str, command)), stderr=errors, **options)

    def events(self, name):
        lines = self._log.read_text().split("\n")[:-1]
        return [e for e in (json.loads(x) for x in lines if x[:1] == "{") if e["event"] == name]

    def ready(self):
        wait_for(lambda: self.events("ready") or self.child.poll() is not None, START_S)
        assert self.events("ready"), self._log.read_text()
        return self.events("ready")[0]

    def wait(self, allowed=(0,)):
        assert self.child.wait(START_S) in allowed, self._log.read_text()

    def stop(self, number=signal.SIGINT, allowed=(0,)):
        self.child.send_signal(number)
        self.wait(allowed)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.kill()
        self.child.__exit__(None, None, None)


def plc_process(log, *words, **options):
    return Process(log, [*PLC, *words], **options)


class Peer:
    """A UDP socket that keeps what it receives, and passes it to `each` if that is given."""

    def __init__(self, port=0, each=None):
        self.link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.link.bind((LOOPBACK, port))
        self.link.settimeout(0.05)
        self.port = self.link.getsockname()[1]
        self.url = f"rtp://{LOOPBACK}:{self.port}"
        self.packets, self.sources, self._open = [], set(), True
        self._thread = threading.Thread(target=self._listen, args=(each,))
        self._thread.start()

    def send(self, data, url):
        data = header.serialise(data) if isinstance(data, header.RtpPacket) else data
        self.link.sendto(data, (LOOPBACK, parse_endpoint(url).port))

    def _listen(self, each):
        while True:
            try:
                data, source = self.link.recvfrom(65536)
            except TimeoutError:
                if self._open:
                    continue
                return
            self.sources.add(source)
            self.packets.append(header.parse(data))
            if each:
                each(self, data)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        self.link.close()


def free_port():
    """An even port, free for TCP and UDP, whose neighbour is free for RTCP."""
    while True:
        with ExitStack() as stack:
            stream = stack.enter_context(socket.socket())
            stream.bind((LOOPBACK, 0))
            port = stream.getsockname()[1] & ~1
            try:
                stream.close()
                stack.enter_context(socket.socket()).bind((LOOPBACK, port))
                for each in (port, port + 1):
                    stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(
                        (LOOPBACK, each)
                    )
            except OSError:
                continue
            return port


def is_listening_on_udp(port):
    with open("/proc/net/udp") as v4:
        return any(row.split()[1].endswith(f":{port:04X}") for row in v4)
