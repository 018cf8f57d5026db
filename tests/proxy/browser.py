"""WebRTC callers in headless Chromium, through rtpengine. They have no STUN server."""

import base64
import re
import shutil
import socket
from contextlib import contextmanager

import numpy as np

from tests.proxy.live import HOST

RATE = 48_000
TO_BROWSER = {"transport_protocol": "UDP/TLS/RTP/SAVPF", "ICE": "force", "rtcp_mux": ["require"]}
TO_PHONE = {"transport_protocol": "RTP/AVP", "ICE": "remove", "rtcp_mux": ["demux"]}
_FLAGS = [
    *("--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream"),
    *("--allow-loopback-in-peer-connection", "--autoplay-policy=no-user-gesture-required"),
    "--disable-features=WebRtcHideLocalIpsWithMdns",
]
_PEER = """async codec => {
    await navigator.mediaDevices.getUserMedia({audio: true});  // else it hides its addresses
    const audio = new AudioContext({sampleRate: 48000, latencyHint: 'playback'});
    const mouth = new MediaStreamAudioDestinationNode(audio, {channelCount: 1});
    const hum = new ConstantSourceNode(audio, {offset: 0}), link = new RTCPeerConnection();
    hum.connect(mouth), hum.start();
    link.addTrack(mouth.stream.getTracks()[0]);
    link.getTransceivers()[0].setCodecPreferences(RTCRtpReceiver.getCapabilities('audio').codecs
        .filter(each => [codec, 'telephone-event'].includes(each.mimeType.slice(6))));
    const ear = audio.createScriptProcessor(16384, 1, 1), heard = [];
    ear.onaudioprocess = event => heard.push(event.inputBuffer.getChannelData(0).slice());
    ear.connect(audio.destination);
    link.ontrack = event => {
        const stream = new MediaStream([event.track]);
        Object.assign(new Audio(), {srcObject: stream}).play();
        audio.createMediaStreamSource(stream).connect(ear);
    };
    return {audio, mouth, link, heard};
}"""
_DESCRIBE = """async ({link}) => {
    await link.setLocalDescription();
    while (link.iceGatheringState != 'complete') await new Promise(go => setTimeout(go, 20));
    return link.localDescription.sdp;
}"""
_SAY = """({audio, mouth, heard}, text) => {
    const samples = new Float32Array(Uint8Array.from(atob(text), c => c.charCodeAt(0)).buffer);
    const buffer = audio.createBuffer(1, samples.length, audio.sampleRate);
    buffer.copyToChannel(samples, 0);
    const source = new AudioBufferSourceNode(audio, {buffer, loop: true});
    source.connect(mouth), source.start();
}"""
_LIMIT = """({link}, maxBitrate) => {
    const [sender] = link.getSenders(), parameters = sender.getParameters();
    parameters.encodings[0].maxBitrate = maxBitrate;
    return sender.setParameters(parameters);
}"""
_HEARD = """async ({heard}) => new Promise(done => {
    const reader = new FileReader();
    reader.onload = () => done(reader.result.split(',')[1]);
    reader.readAsDataURL(new Blob(heard));
})"""
_INBOUND = """async ({link}) => [...(await link.getStats()).values()]
    .filter(each => each.type == 'inbound-rtp')
    .sort((a, b) => b.lastPacketReceivedTimestamp - a.lastPacketReceivedTimestamp)[0]"""


@contextmanager
def open_page(folder):
    from playwright.sync_api import sync_playwright

    (folder / "page.html").write_text("<title>Calls</title>")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_FLAGS
        ).new_page()
        page.goto((folder / "page.html").as_uri())
        yield page


class Browser:
    """One peer connection, which `Call.connect` takes for a phone."""

    def __init__(self, page, codec, fec=True):
        self._peer, self._fec = page.evaluate_handle(_PEER, codec), fec

    def sdp(self):
        return self._peer.evaluate(_DESCRIBE).replace(
            "useinbandfec=1", f"useinbandfec={self._fec:d}"
        )

    def take(self, reply):
        assert reply["result"] == "ok", reply
        self.to = HOST, int(re.search(r"m=audio (\d+)", reply["sdp"])[1])
        self._peer.evaluate(
            """({link}, sdp) => link.setRemoteDescription(
                {sdp, type: link.signalingState == 'stable' ? 'offer' : 'answer'})""",
            reply["sdp"],
        )

    def say(self, audio):
        """Over and over."""
        self._peer.evaluate(_SAY, base64.b64encode(audio.astype(np.float32).tobytes()).decode())

    def keep_to_silk(self):
        """At more bits, libopus may take a test signal for music, whose mode is not repaired."""
        self._peer.evaluate(_LIMIT, 10_000)

    def heard(self):
        return np.frombuffer(base64.b64decode(self._peer.evaluate(_HEARD)), np.float32)

    def inbound(self):
        """The browser's own figures of the stream that it heard last."""
        return self._peer.evaluate(_INBOUND)


class Dialled:
    """A baresip phone that is called with no SIP proxy, and that `Call.connect` takes as callee."""

    def __init__(self, phone):
        self._uri, self._link = phone.uri, socket.socket(type=socket.SOCK_DGRAM)
        self._link.bind((HOST, 5060))
        self._link.settimeout(10)

    def _request(self, method, to, body=""):
        head = [
            f"{method} {self._uri} SIP/2.0",
            f"Via: SIP/2.0/UDP {HOST}:5060;branch=z9hG4bK{method}",
            f"From: <sip:web@{HOST}>;tag=a\r\nTo: {to}\r\nCall-ID: web\r\nCSeq: 1 {method}",
            f"Contact: <sip:web@{HOST}>\r\nMax-Forwards: 9\r\nContent-Type: application/sdp",
            f"Content-Length: {len(body)}\r\n\r\n{body}",
        ]
        self._link.sendto("\r\n".join(head).encode(), (HOST, int(self._uri.rpartition(":")[2])))

    def take(self, reply):
        self._request("INVITE", f"<{self._uri}>", reply["sdp"])

    def sdp(self):
        while not (text := self._link.recv(9000).decode()).startswith("SIP/2.0 200"):
            assert text.startswith("SIP/2.0 1"), text
        self._request("ACK", re.search(r"To: (.*)\r", text)[1])
        return text.partition("\r\n\r\n")[2]
