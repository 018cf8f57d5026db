"""A real call: two baresip phones, Kamailio with the recipe of docs/proxy.md, and a media proxy.

baresip binds every address, and nftables drops packets on their way to the proxy, so `call` runs
this module in a network namespace of its own.
"""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import soundfile

from tests.relay.rig import Process, is_listening_on_udp, wait_for
from tests.support import PLC, ROOT, need, need_program
from transports.impair import loss_flags

HOST = "192.0.2.1"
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
ENGINES = ("plc", "rtpengine")
PHONES = {"alice": 0, "bob": 1}
KEYS = {"alice": "14#", "bob": "9*0"}
_PATTERN_PACKETS = 2000


def call(
    folder, speech, *, codec="pcmu", loss=0.1, seed=0, engine="plc", conceals=True, buffer="5-10"
):
    """Each phone says its `speech`, at the codec's rate, and presses its KEYS.

    Returns, for each phone, the audio out of its decoder and the keys that it got, and the
    engine's JSON lines. `buffer` is the phones' jitter buffer, in packets.
    """
    for program in ("kamailio", "baresip", "nft", "ip", *(["rtpengine"] * (engine != "plc"))):
        need_program(program)
    isolated = [need_program("unshare"), "--net", *(["--map-root-user"] * (os.getuid() != 0))]
    need(subprocess.run([*isolated, "true"]).returncode == 0, "a right to make network namespaces")
    rate = CODECS[codec][2]
    for name, audio in speech.items():
        (folder / name).mkdir(parents=True)
        # A phone hangs up at the end of its file.
        padded = np.concatenate([audio, np.zeros(20 * rate)])
        soundfile.write(folder / name / "speech.wav", padded, rate, subtype="PCM_16")
    seconds = max(map(len, speech.values())) / rate
    job = json.dumps([str(folder), codec, loss, seed, engine, seconds, [conceals, buffer]])
    done = subprocess.run(
        [*isolated, sys.executable, "-m", __name__, job], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    for name in PHONES:
        result[name]["heard"] = soundfile.read(next((folder / name).glob("*-dec.wav")))[0]
    return result


def engine_command(name, host, control_port):
    if name == "plc":
        return [*PLC, "proxy", "--control", f"udp://:{control_port}", "--interface", host]
    return [
        *("rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--table=-1"),
        *(f"--interface={host}", f"--listen-ng=127.0.0.1:{control_port}", "--num-threads=1"),
        *("--port-min=30000", "--port-max=39999", "--delete-delay=0"),
    ]


def kamailio_config():
    [recipe] = re.findall(r"```\n(#!KAMAILIO.*?)```", (ROOT / "docs/proxy.md").read_text(), re.S)
    return recipe


class Phone(Process):
    """baresip, driven over its TCP control port."""

    def __init__(self, folder, name, codec, conceals, buffer):
        module, codec_name, rate = CODECS[codec]
        index, home = PHONES[name], folder / name
        self.uri = f"sip:{name}@{HOST}:{5070 + 10 * index}"
        # In this order, what is recorded has been through the phone's own concealment.
        modules = (module, "aufile", "aubridge", "sndfile", *(["plc"] * conceals))
        (home / "config").write_text(
            f"""sip_listen {HOST}:{5070 + 10 * index}
net_interface {HOST}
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
        options = f'regint=0;answermode=auto;audio_codecs={codec_name};outbound="sip:{HOST}:5060"'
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


def _lose_packets(loss, seed):
    rules = []
    for index in PHONES.values():
        lost = np.flatnonzero(loss_flags(_PATTERN_PACKETS, loss, seed=2 * seed + index))
        if len(lost):
            rules.append(
                f"udp sport {20000 + 1000 * index}-{20999 + 1000 * index} @th,72,8 != 192-223 "
                f"numgen inc mod {_PATTERN_PACKETS} {{ {', '.join(map(str, lost))} }} drop"
            )
    chain = "\n".join(["type filter hook input priority 0;", *rules])
    script = f"table ip lossy {{\nchain in {{\n{chain}\n}}\n}}\n"
    subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


def _inside(folder, codec, loss, seed, engine, seconds, setup):
    for command in ("link set lo up", f"address add {HOST}/24 dev lo"):
        subprocess.run(["ip", *command.split()], check=True)
    _lose_packets(loss, seed)
    with ExitStack() as stack:
        command = engine_command(engine, HOST, 2223)
        proxy = stack.enter_context(Process(folder / "engine.log", command))
        proxy.ready() if engine == "plc" else wait_for(lambda: is_listening_on_udp(2223))
        (folder / "kamailio.cfg").write_text(kamailio_config())
        command = ["kamailio", "-DD", "-E", "-n", 1, "-f", folder / "kamailio.cfg", "-Y", folder]
        kamailio = Process(folder / "kamailio.log", command, stdout=subprocess.DEVNULL)
        stack.enter_context(kamailio)
        stack.callback(kamailio.stop, 15)  # only then does it end its children
        phones = {name: stack.enter_context(Phone(folder, name, codec, *setup)) for name in PHONES}
        for phone in phones.values():
            phone.connect()
        wait_for(lambda: is_listening_on_udp(5060))
        phones["alice"].do("dial", phones["bob"].uri)
        wait_for(lambda: all(each.happenings("CALL_ESTABLISHED") for each in phones.values()))
        time.sleep(seconds + 0.3)
        for keys in zip(*KEYS.values(), strict=True):
            for phone, key in zip(phones.values(), keys, strict=True):
                phone.do("sndcode", key)
            time.sleep(0.4)
        phones["alice"].do("hangup")
        wait_for(lambda: phones["bob"].happenings("CALL_CLOSED"))
        result = {}
        for name, phone in phones.items():
            presses = phone.happenings("CALL_DTMF_START")
            result[name] = {"keys": "".join(press["param"] for press in presses)}
            phone.stop()
        proxy.stop()
        return result | {event: proxy.events(event) for event in ("call", "notice", "summary")}


if __name__ == "__main__":
    folder, *options = json.loads(sys.argv[1])
    print(json.dumps(_inside(Path(folder), *options)))
