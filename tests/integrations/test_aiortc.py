import asyncio
import threading

import numpy as np
import pytest

import plc
from plc.evaluate.coded import Coding, payloads_of
from plc.evaluate.metrics import snr_db
from tests.integrations import rig
from tests.playout.voices import voice
from tests.support import need_module
from transports.codecs.libopus import CELT, Ctl

CODINGS = {
    "pcmu": Coding("pcmu", 8000),
    "pcma": Coding("pcma", 8000),
    "g722": Coding("g722", 16_000),
    "opus": Coding("opus", 48_000, rig.BROWSER),
    "opus-fec": Coding("opus", 48_000, rig.BROWSER_FEC),
    "opus-celt": Coding("opus", 48_000, {Ctl.MODE: CELT}),
}


@pytest.fixture
def adapter():
    need_module("aiortc")
    from plc.integrations import aiortc

    return aiortc


def call(name, prepare, then=lambda _: None):
    coding = CODINGS[name]
    case = rig.lossy(voice(coding.sample_rate), coding.sample_rate, seed=0)
    return case, asyncio.run(rig.through_aiortc(case, coding, prepare, then))


@pytest.mark.parametrize("name", CODINGS)
def test_a_connection_gives_every_frame_in_aiortcs_own_format(adapter, name):
    counted = []
    case, frames = call(
        name, adapter.repair, lambda callee: counted.append(adapter.stats(*callee.getReceivers()))
    )
    shape = (case.sample_rate, case.packet_size, "s16", "stereo" if "opus" in name else "mono")
    assert {(f.sample_rate, f.samples, f.format.name, f.layout.name) for f in frames} == {shape}
    assert [frame.pts * frame.time_base * 50 for frame in frames] == list(range(80))
    assert (counted[0].packets_received, counted[0].packets_lost) == (72, 8)
    heard, missing = rig.by_timestamps(frames, case), case.missing()
    assert heard[missing].std() > 0.5 * case.clean[missing].std()
    if name != "opus-celt":  # which libopus conceals, with no regard for the waveform
        assert snr_db(case.clean[missing], heard[missing]) > 3


def test_a_receiver_is_repaired_from_the_track_event_and_off_the_loop(adapter, monkeypatch):
    push, threads = plc.Assembler.push, set()

    def noting(self, packet):
        if isinstance(packet, bytes):
            threads.add(threading.current_thread().name)
        return push(self, packet)

    def prepare(callee):
        for _ in range(2):  # a second call changes nothing
            callee.on("track", lambda _: adapter.repair(callee.getReceivers()[0]))

    monkeypatch.setattr(plc.Assembler, "push", noting)
    assert len(call("pcmu", prepare)[1]) == 80
    assert threads == {"audio-decoder"}


def test_the_sender_still_learns_of_the_loss_and_a_late_call_is_refused(adapter):
    def check(callee):
        (stream,) = callee.getReceivers()[0]._RTCRtpReceiver__remote_streams.values()
        assert stream.packets_lost == 8

    def too_late(callee):
        with pytest.raises(RuntimeError, match="already flowing"):
            adapter.repair(callee)

    call("pcmu", adapter.repair, check)
    assert len(call("pcmu", lambda _: None, too_late)[1]) < 72


def test_a_change_of_codec_keeps_the_timeline(adapter):
    from aiortc import RTCConfiguration, RTCPeerConnection, RTCRtpCodecParameters
    from aiortc.rtp import RtpPacket

    async def frames():
        connection = RTCPeerConnection(RTCConfiguration(iceServers=[]))
        receiver = connection.addTransceiver("audio").receiver
        video = connection.addTransceiver("video").receiver
        adapter.repair(connection)
        assert adapter._decoder_of(video) is None and adapter.stats(receiver) is None
        receiver._track = type("Track", (), {"_queue": asyncio.Queue()})
        codecs = [
            RTCRtpCodecParameters("audio/PCMU", 8000, 1, 0),
            RTCRtpCodecParameters("audio/G722", 8000, 1, 9),
        ]
        receiver._RTCRtpReceiver__codecs = {codec.payloadType: codec for codec in codecs}
        wide = payloads_of(rig.lossy(voice(16_000), 16_000, 0), CODINGS["g722"])
        for k in range(10):
            kind, payload = (0, b"\xff" * 160) if k < 5 else (9, wide[k])
            await receiver._handle_rtp_packet(RtpPacket(kind, 0, k, 160 * k, 1, payload), 0)
        adapter._decoder_of(receiver).put(None)
        await asyncio.to_thread(adapter._decoder_of(receiver).get)
        made = [receiver.track._queue.get_nowait() for _ in range(10)]
        await connection.close()
        return made

    made = asyncio.run(frames())
    assert [frame.sample_rate for frame in made] == [8000] * 5 + [16_000] * 5
    assert np.allclose([frame.time for frame in made], np.arange(10) / 50)


def test_what_cannot_work_is_refused_at_once(adapter, monkeypatch):
    with pytest.raises(TypeError, match="give an RTCPeerConnection"):
        adapter.repair("track")
    with pytest.raises(ValueError, match="wait_ms"):
        call("pcmu", lambda callee: adapter.repair(callee, wait_ms=-1))
    monkeypatch.setattr("aiortc.__version__", "1.99.0")
    with pytest.raises(RuntimeError, match=r"this is 1\.99\.0; run: pip install"):
        adapter.repair(None)
