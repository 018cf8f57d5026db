"""Lossy calls through the real frameworks, on loopback, for the tests and the benchmark."""

import asyncio
import base64
import io
import itertools
import json
import struct
import subprocess
from contextlib import redirect_stdout, suppress
from fractions import Fraction
from functools import cache
from unittest.mock import patch

import numpy as np
import soundfile

from plc.cli import gst_env as gst_env_command
from plc.evaluate.case import Case, resample
from plc.evaluate.coded import Coding, payloads_of
from transports.codecs import pcm
from transports.codecs.libopus import Ctl
from transports.rtp import header

RTP_CAPS = "media=audio,clock-rate=8000,encoding-name=PCMU,payload=0"
# As Chrome sends speech: mono at 32 kb/s, and FEC once the receiver has reported loss.
BROWSER = {Ctl.BITRATE: 32_000, Ctl.COMPLEXITY: 9}
BROWSER_FEC = BROWSER | {Ctl.INBAND_FEC: 1, Ctl.EXPECTED_LOSS: 10}


def lossy(audio, rate, seed):
    """A case that loses a tenth of its 20 ms packets, none of them at its very ends."""
    size = rate // 50
    count = len(audio) // size
    lost = np.zeros(count, bool)
    lost[np.random.default_rng(seed).choice(range(3, count - 1), count // 10, replace=False)] = True
    clean = audio[: count * size].reshape(count * size, -1).astype(np.float32)
    return Case(clean, rate, size, lost, speech=True)


def speech(folder, rate, count):
    clips = map(soundfile.read, sorted(folder.glob("*.flac"))[:count])
    return [lossy(resample(a, own, rate), rate, seed) for seed, (a, own) in enumerate(clips)]


def arrived(case, encoding):
    """The number and the payload of each packet that is not lost."""
    payloads = payloads_of(case, Coding(encoding))
    return [(k, payload) for k, payload in enumerate(payloads) if not case.lost[k]]


@cache
def gst_env():
    """The environment of a shell that has evaluated what `plc gst-env` prints."""
    with redirect_stdout(io.StringIO()) as script:
        gst_env_command.run(None)
    done = subprocess.run(
        ["sh", "-c", script.getvalue() + "env -0"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return dict(entry.split("=", 1) for entry in done.stdout.split("\0") if entry)


def datagrams(case):
    return {
        k: header.serialise(header.RtpPacket(0, k, 160 * k, 1, payload))
        for k, payload in arrived(case, "pcmu")
    }


def gst_receiver(source, element, out, mode="slave"):
    chain = f"{source} ! rtpjitterbuffer do-lost=true mode={mode} ! rtppcmudepay ! mulawdec"
    # With no fault handler, a crash ends the program in place of waiting for a debugger.
    return [
        "gst-launch-1.0",
        "--no-fault",
        *f"{chain} ! {element} ! filesink".split(),
        f"location={out}",
    ]


def through_gstreamer(case, element, folder):
    """The RTP comes from a file, so a busy machine makes no packet late."""
    framed = [struct.pack(">H", len(each)) + each for each in datagrams(case).values()]
    (folder / "in.rtp").write_bytes(b"".join(framed))
    source = f"filesrc location=in.rtp ! application/x-rtp-stream,{RTP_CAPS} ! rtpstreamdepay"
    command = gst_receiver(source, element, "out.raw", mode="none")  # there are no arrival times
    done = subprocess.run(command, cwd=folder, env=gst_env(), capture_output=True, timeout=120)
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr
    return pcm.decode((folder / "out.raw").read_bytes(), "s16le", 1)


async def through_aiortc(case, coding, prepare=lambda _: None, then=lambda _: None):
    """The frames of the callee's track. `prepare` gets the callee first, and `then` last."""
    from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection, RTCRtpSender
    from aiortc.mediastreams import MediaStreamError
    from av import Packet

    payloads = enumerate(payloads_of(case, coding))

    class Coded(MediaStreamTrack):
        kind = "audio"

        async def recv(self):
            await asyncio.sleep(0.002)  # neither receiver has a clock, so the call may run fast
            k, payload = next(payloads, (0, None))
            if payload is None:
                raise MediaStreamError
            packet = Packet(payload)
            packet.pts, packet.time_base = k, Fraction(1, 50)
            return packet

    caller, callee = (RTCPeerConnection(RTCConfiguration(iceServers=[])) for _ in range(2))
    line, count = caller.addTransceiver(Coded(), "sendonly"), itertools.count()
    codecs = RTCRtpSender.getCapabilities("audio").codecs
    line.setCodecPreferences([each for each in codecs if each.name.lower() == coding.encoding])
    send = line.sender.transport._send_rtp

    async def send_some(data):
        if 192 <= data[1] <= 208 or not case.lost[next(count)]:  # RTCP always passes
            await send(data)

    async def received(receiver):
        reports = (await receiver.getStats()).values()
        return sum(each.packetsReceived for each in reports if each.type == "inbound-rtp")

    line.sender.transport._send_rtp = send_some
    frames = []
    try:
        prepare(callee)
        with patch("aioice.ice.get_host_addresses", lambda **_: ["127.0.0.1"]):
            await caller.setLocalDescription(await caller.createOffer())
            await callee.setRemoteDescription(caller.localDescription)
            await callee.setLocalDescription(await callee.createAnswer())
        await caller.setRemoteDescription(callee.localDescription)
        (receiver,) = callee.getReceivers()
        async with asyncio.timeout(60):
            while await received(receiver) < np.sum(~case.lost):
                await asyncio.sleep(0.02)
            await receiver.stop()
            with suppress(MediaStreamError):
                while True:
                    frames.append(await receiver.track.recv())
        then(callee)
    finally:
        await asyncio.gather(caller.close(), callee.close())
    return frames


def by_timestamps(frames, case):
    """Mono audio with each frame in its place, and silence where there is none."""
    audio = np.zeros_like(case.clean)
    for frame in frames:
        start = round(frame.pts * frame.time_base * frame.sample_rate)
        mono = frame.to_ndarray().reshape(frame.samples, -1).mean(axis=1) / 32768
        audio[start : start + len(mono), 0] = mono
    return audio


def media(chunk, time_ms, payload, **more):
    fields = {"chunk": str(chunk), "timestamp": str(time_ms), "track": "inbound", **more}
    fields["payload"] = base64.b64encode(payload).decode()
    return json.dumps({"event": "media", "media": fields})


def twilio_messages(case, encoding="pcmu"):
    """The numbers count messages, so the loss shows only in the timestamps."""
    packets = enumerate(arrived(case, encoding), 1)
    return [media(chunk, 20 * k, payload) for chunk, (k, payload) in packets]


def offline(kind, *arguments):
    """A serializer that has no credentials and never hangs up."""
    return kind("stream", *arguments, params=kind.InputParams(auto_hang_up=False))


async def through_serializer(serializer, messages, rate=8000):
    from pipecat.processors.frame_processor import FrameProcessorSetup

    await serializer.setup(FrameProcessorSetup(None, None, None, audio_in_sample_rate=rate))
    frames = [await serializer.deserialize(each) for each in [*messages, '{"event": "stop"}']]
    return pcm.decode(b"".join(frame.audio for frame in frames if frame), "s16le", 1)
