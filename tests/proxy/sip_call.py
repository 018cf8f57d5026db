"""Real calls: baresip phones, Kamailio with a recipe of docs/proxy.md, and a media proxy.

baresip binds every address, and nftables drops packets on their way to the proxy, so each call
runs in a network namespace of its own.
"""

import json
import os
import re
import signal
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import soundfile

from tests.proxy import live
from tests.proxy.live import HOST
from tests.relay.rig import Process, is_listening_on_udp, wait_for
from tests.support import ROOT, need_program
from transports.impair import loss_flags

PRIVATE, NAT = "192.168.7.5", "192.0.2.20"
# The module, the name in baresip's accounts, and the rate that its decoder puts out.
CODECS = {
    "pcmu": ("g711", "PCMU/8000/1", 8000),
    "pcma": ("g711", "PCMA/8000/1", 8000),
    "gsm": ("gsm", "GSM/8000/1", 8000),
    "g722": ("g722", "G722/16000/1", 16000),
    "opus": ("opus", "opus/48000/1", 48000),
    # At more bits, libopus takes any steady test signal for music, whose mode is not repaired.
    "opus-12k": ("opus", "opus/48000/1", 48000),
}
PHONES = {"alice": 0, "bob": 1}
KEYS = {"alice": "14#", "bob": "9*0"}
_PATTERN_PACKETS = 2000


def call(folder, speech, *, flow=None, **options):
    """Each phone says its `speech`, at the codec's rate, and `flow` or else `talk` runs the call.

    The `options` are those of `Setup`. Returns, for each phone, the audio out of its decoder, the
    keys that it got and the packets on the wire, and the proxy's JSON lines.
    """
    is_alone = options.get("engine", "plc") == "plc"
    for program in ("kamailio", "baresip", "nft", *([] if is_alone else ["rtpengine"])):
        need_program(program)
    rate = CODECS[options.get("codec", "pcmu")][2]
    for name, audio in speech.items():
        (folder / name).mkdir(parents=True)
        # A phone hangs up at the end of its file.
        padded = np.concatenate([audio, np.zeros(30 * rate)])
        soundfile.write(folder / name / "speech.wav", padded, rate, subtype="PCM_16")
    seconds = max(map(len, speech.values())) / rate
    result = live.isolated(flow or talk, folder, seconds, options)
    for name in PHONES:
        result[name]["heard"] = soundfile.read(min((folder / name).glob("*-dec.wav")))[0]
    return result


def kamailio_config(name):
    """The page's whole configuration, with the sockets of its recipe for `name`."""
    page = (ROOT / "docs/proxy.md").read_text()
    [recipe] = re.findall(r"```\n(#!KAMAILIO.*?)```", page, re.S)
    if name == "upstream":
        sockets = re.search(r"modparam.*2224.*\n(modparam.*\n)*", page)[0]
        recipe = re.sub(r'modparam\("rtpengine", "rtpengine_sock".*', sockets, recipe)
    return recipe


class Phone(Process):
    """baresip, driven over its TCP control port."""

    def __init__(self, folder, name, codec, conceals, buffer, host=HOST, account="regint=0"):
        module, codec_name, rate = CODECS[codec]
        index, home = PHONES[name], folder / name
        self.uri = f"sip:{name}@{HOST}" + f":{5070 + 10 * index}" * ("regint=0" in account)
        # In this order, what is recorded has been through the phone's own concealment.
        modules = (module, "aufile", "aubridge", "sndfile", "srtp", *(["plc"] * conceals))
        (home / "config").write_text(
            f"""sip_listen {host}:{5070 + 10 * index}
net_interface {host}
rtp_ports {20000 + 1000 * index}-{20999 + 1000 * index}
audio_source aufile,{home}/speech.wav
audio_player aubridge,nowhere
audio_alert aubridge,nowhere
ausrc_srate {rate}
auplay_srate {rate}
ausrc_channels 1
auplay_channels 1
jitter_buffer_delay {buffer}
opus_bitrate {12_000 if codec == "opus-12k" else 28_000}
opus_application voip
opus_stereo no
opus_sprop_stereo no
snd_path {home}
ctrl_tcp_listen 127.0.0.1:{4444 + index}
module_path /usr/lib/baresip/modules
{"".join(f"module {each}.so{os.linesep}" for each in modules)}
module_tmp account.so
module_app menu.so
module_app ctrl_tcp.so
"""
        )
        options = f'{account};answermode=auto;audio_codecs={codec_name};outbound="sip:{HOST}:5060"'
        (home / "accounts").write_text(f"<{self.uri}>;{options}\n")
        self._port, self._received = 4444 + index, b""
        with open(home / "output.log", "w") as output:
            super().__init__(home / "errors.log", ["baresip", "-4", "-f", home], stdout=output)

    def connect(self):
        def attempt():
            self._link = socket.socket()
            return self._link.connect_ex(("127.0.0.1", self._port)) == 0 or self._link.close()

        wait_for(attempt)

    def do(self, command, params=""):
        text = json.dumps({"command": command, "params": params}).encode()
        self._link.sendall(b"%d:%b," % (len(text), text))

    def happenings(self, kind):
        with suppress(BlockingIOError):
            self._received += self._link.recv(1 << 20, socket.MSG_DONTWAIT)
        events = map(json.loads, re.findall(rb"\d+:(\{.*?\}),(?=\d+:\{|$)", self._received))
        return [event for event in events if event.get("type") == kind]


def nft(table, hook, rules):
    chain = "\n".join([f"type {hook};", *rules])
    script = f"table ip {table} {{\nchain rules {{\n{chain}\n}}\n}}\n"
    subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


def lose_packets(loss, seed, senders):
    """Drop the RTP of each of `senders`, which are matches in nftables' words."""
    rules = []
    for index, sender in enumerate(senders):
        lost = np.flatnonzero(loss_flags(_PATTERN_PACKETS, loss, seed=2 * seed + index))
        if len(lost):
            rules.append(
                f"{sender} @th,64,2 2 @th,72,8 != 192-223 "
                f"numgen inc mod {_PATTERN_PACKETS} {{ {', '.join(map(str, lost))} }} drop"
            )
    nft("lossy", "filter hook input priority 0", rules)


def _hide_behind_nat():
    """Alice's packets leave from NAT, and only replies to them come in."""
    rules = [f"udp sport 5070 snat to {NAT}", f"udp sport 20000-20999 snat to {NAT}:20000-20999"]
    nft("nat", "nat hook postrouting priority 100", rules)
    wall = f"ip daddr {{ {PRIVATE}, {NAT} }} ct state new drop"
    nft("wall", "filter hook input priority 0", [wall])


class Wire:
    """The time and the sequence number of each audio packet that a phone sent, and was sent."""

    def __init__(self):
        self.seen = {name: {"sent": [], "got": []} for name in PHONES}
        self.statuses = []  # of SIP replies
        self._link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x800))
        self._link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        owners = {20 + index: name for name, index in PHONES.items()}
        while True:
            data = self._link.recv(64)
            if data[28:36] == b"SIP/2.0 ":
                self.statuses.append(int(data[36:39]))
            if data[9] != 17 or len(data) < 40 or data[28] >> 6 != 2:
                continue
            source, destination, kind, sequence = struct.unpack(">HH5xBH", data[20:32])
            for port, way in ((source, "sent"), (destination, "got")):
                if port // 1000 in owners and not 192 <= kind <= 223:
                    self.seen[owners[port // 1000]][way].append((time.time(), sequence))


def missing(sent, got, start_s, stop_s):
    """The share of the packets sent between two times whose number never reached the listener."""
    numbers = {sequence for time_s, sequence in sent if start_s <= time_s < stop_s}
    assert len(numbers) > 25 * (stop_s - start_s) > 0
    return len(numbers - {sequence for _, sequence in got}) / len(numbers)


@contextmanager
def running_kamailio(folder, config, *words):
    command = ["kamailio", "-DD", "-E", "-n", 1, "-f", config, "-Y", folder, *words]
    options = {"stdout": subprocess.DEVNULL, "process_group": 0}
    with Process(folder / "kamailio.log", command, **options) as kamailio:
        try:
            wait_for(lambda: is_listening_on_udp(5060))
            yield kamailio
        finally:
            os.killpg(kamailio.child.pid, signal.SIGKILL)


class Setup(ExitStack):
    """An answered call from Alice to Bob.

    `engine` is plc, rtpengine or upstream, which is both. With `stock`, Kamailio has Debian's own
    configuration and Alice is behind NAT. With `sdes` she speaks SRTP, and Bob does not. `buffer`
    is the phones' jitter buffer, in packets.
    """

    def __init__(
        self,
        folder,
        *,
        codec="pcmu",
        loss=0.1,
        seed=0,
        engine="plc",
        conceals=True,
        buffer="5-10",
        stock=False,
        sdes=False,
        words=(),
    ):
        super().__init__()
        self._folder, self._engine, self._words, self.proxies = folder, engine, words, []
        self.marks = {}
        with ExitStack() as stack:
            stack.push(super().__exit__)
            lose_packets(loss, seed, [f"udp sport {n}000-{n}999" for n in (20, 21)])
            if engine != "plc":
                port = live.RTPENGINE_PORT if engine == "upstream" else live.PLC_PORT
                self.enter_context(live.start_rtpengine(folder, port=port))
            if engine != "rtpengine":
                self.start_proxy()
            self.kamailio = self.enter_context(self._kamailio(stock, sdes))
            self.wire = Wire()
            account = "regint=600" if stock else "regint=0"
            alice = (PRIVATE if stock else HOST, account + ";mediaenc=srtp-mand" * sdes)
            self.phones = {
                name: self.enter_context(Phone(folder, name, codec, conceals, buffer, *own))
                for name, own in (("alice", alice), ("bob", (HOST, account)))
            }
            self._dial(stock)
            stack.pop_all()

    def start_proxy(self):
        upstream = self._engine == "upstream"
        proxy = live.start_plc(self._folder, *self._words, upstream=upstream)
        self.proxies.append(self.enter_context(proxy))

    def _kamailio(self, stock, sdes):
        if stock:
            _hide_behind_nat()
            words = ("-A", "WITH_NAT", "-A", "WITH_RTPENGINE", "-l", f"udp:{HOST}:5060")
            return running_kamailio(self._folder, "/etc/kamailio/kamailio.cfg", *words)
        config = kamailio_config(self._engine)
        if sdes:  # the first is the request's, which goes to Bob
            config = config.replace('rtpengine_manage("', 'rtpengine_manage("RTP/AVP ', 1)
        (self._folder / "kamailio.cfg").write_text(config)
        return running_kamailio(self._folder, self._folder / "kamailio.cfg")

    def _dial(self, registers):
        alice, bob = self.phones.values()
        for phone in (alice, bob):
            phone.connect()
        if registers:
            wait_for(lambda: "200 OK" in (self._folder / "bob/output.log").read_text())
        alice.do("dial", bob.uri)
        wait_for(lambda: all(each.happenings("CALL_ESTABLISHED") for each in (alice, bob)))
        self.mark("answered")

    def mark(self, name):
        self.marks[name] = time.time()

    def finish(self):
        self.mark("ended")
        time.sleep(0.1)
        self.phones["alice"].do("hangup")
        wait_for(lambda: self.phones["bob"].happenings("CALL_CLOSED"))
        result = {"marks": self.marks}
        for name, phone in self.phones.items():
            keys = "".join(press["param"] for press in phone.happenings("CALL_DTMF_START"))
            result[name] = {"keys": keys} | self.wire.seen[name]
            phone.stop()
        for proxy in self.proxies[-1:]:
            proxy.stop()
            result |= {event: proxy.events(event) for event in ("call", "notice", "summary")}
        return result


def talk(folder, seconds, options):
    with Setup(folder, **options) as setup:
        time.sleep(seconds + 0.3)
        setup.mark("keys")
        for keys in zip(*KEYS.values(), strict=True):
            for phone, key in zip(setup.phones.values(), keys, strict=True):
                phone.do("sndcode", key)
            time.sleep(0.4)
        return setup.finish()


def worst_missing(result, start_s, stop_s):
    """`missing`, in the worse direction of a call."""
    ways = (("alice", "bob"), ("bob", "alice"))
    return max(missing(result[a]["sent"], result[b]["got"], start_s, stop_s) for a, b in ways)
