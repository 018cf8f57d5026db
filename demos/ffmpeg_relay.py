"""An RTP relay between two ffmpeg processes, with every tenth packet dropped on the way.

    python demos/ffmpeg_relay.py [OUT.wav]

ffmpeg (a tone, as PCMU) -> this script, which drops -> plc relay -> ffmpeg (OUT.wav)
"""

import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

HOST = "127.0.0.1"
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]


def port_pair() -> tuple[socket.socket, socket.socket]:
    """Two sockets on neighbouring ports: ffmpeg uses the second for RTCP."""
    while True:
        pair = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
        try:
            pair[0].bind((HOST, 0))
            pair[1].bind((HOST, pair[0].getsockname()[1] + 1))
            return pair
        except (OSError, OverflowError):
            for link in pair:
                link.close()


def main(out: str, stack: ExitStack) -> None:
    def start(*command: object, **options: object) -> subprocess.Popen:
        process = stack.enter_context(subprocess.Popen(list(map(str, command)), **options))
        stack.callback(process.kill)
        return process

    sdp = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "out.sdp"
    lossy, _ = map(stack.enter_context, port_pair())
    reserved, reserved_rtcp = port_pair()
    with reserved, reserved_rtcp:
        last_hop = f"rtp://{HOST}:{reserved.getsockname()[1]}"

    ends = ["--from", "rtp://:0", "--to", last_hop, "--codec", "pcmu", "--sdp-out", sdp]
    relay = start(sys.executable, "-m", "plc", "relay", *ends, stderr=subprocess.PIPE, text=True)
    ready = relay.stderr.readline()
    if not ready.startswith("{"):
        sys.exit(ready)
    relay_address = (HOST, int(json.loads(ready)["from"].rpartition(":")[2]))

    listen = ["-protocol_whitelist", "file,udp,rtp", "-localaddr", HOST, "-i", sdp]
    receiver = start(*FFMPEG, *listen, "-t", 2, "-y", out)
    time.sleep(1)  # ffmpeg does not say when it is listening
    tone = ["-re", "-f", "lavfi", "-i", "sine=440:sample_rate=8000:samples_per_frame=160"]
    first_hop = f"rtp://{HOST}:{lossy.getsockname()[1]}"
    start(*FFMPEG, *tone, "-c:a", "pcm_mulaw", "-f", "rtp", first_hop, stdout=subprocess.DEVNULL)

    lossy.settimeout(10)
    count = 0
    while receiver.poll() is None:
        datagram, count = lossy.recv(2048), count + 1
        if count % 10:
            lossy.sendto(datagram, relay_address)
    relay.terminate()
    print(f"{out}:", json.loads(relay.stderr.readlines()[-1])["message"])
    sys.exit(receiver.returncode)


if not shutil.which("ffmpeg"):
    sys.exit("this demo needs ffmpeg; install it first")
with ExitStack() as cleanup:
    main(sys.argv[1] if len(sys.argv) > 1 else "relayed.wav", cleanup)
